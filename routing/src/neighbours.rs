//! The router's neighbours. Each has a port number, which stays while it comes and goes.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use sidestep_planner::interpret::PortState;
use sidestep_planner::ir::MAX_PORTS;
use sidestep_planner::standard;

use crate::kernel::NextHop;

/// A lost neighbour keeps its port this long, so that its return is seen and costs nothing.
const PORT_LIFETIME: Duration = Duration::from_secs(3600);

/// An adjacency that is up.
#[derive(Clone, Debug, PartialEq)]
pub struct Adjacency {
    pub ifindex: u32,
    pub mtu: u32,
    pub neighbour: standard::Neighbour,
}

/// Whether a neighbour switches labels, as our labelled probes show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LabelSupport {
    #[default]
    Unknown,
    Proven,
    Lacking,
}

#[derive(Clone, Debug)]
pub struct Neighbour {
    /// As it was last seen.
    pub adjacency: Adjacency,
    pub lost_at: Option<Instant>,
    /// Whether the database lists its link at both ends.
    pub is_linked: bool,
    /// By its carrier and its probes.
    pub state: PortState,
    pub labels: LabelSupport,
    /// It works again, and the kernel has yet to get the routes back that it lost.
    pub awaits_routes: bool,
}

impl Neighbour {
    /// Whether the IGP has given it up.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.lost_at.is_some() || !self.is_linked
    }

    /// Whether traffic should avoid it, whatever its probes say.
    pub fn is_avoided(&self) -> bool {
        self.is_abandoned() || self.awaits_routes
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.state != PortState::Up || self.is_avoided()
    }

    /// Like [`Self::has_failed`], but a mere doubt does not count.
    pub(crate) fn is_down(&self) -> bool {
        self.state == PortState::Dead || self.is_abandoned()
    }

    /// Its address for a route to this family. IPv4 may go by an IPv6 next hop.
    pub(crate) fn gateway(&self, is_ipv6: bool) -> Option<IpAddr> {
        let addresses = self.adjacency.neighbour.addresses.iter().copied();
        addresses.filter(|it| it.is_ipv6() || !is_ipv6).min_by_key(IpAddr::is_ipv6)
    }

    fn is(&self, other: &Adjacency) -> bool {
        let (old, new) = (&self.adjacency.neighbour, &other.neighbour);
        self.adjacency.ifindex == other.ifindex
            && (!old.is_on_lan || !new.is_on_lan || old.system_id == new.system_id)
    }
}

/// By port number.
#[derive(Default)]
pub(crate) struct Neighbours(Vec<Option<Neighbour>>);

impl Neighbours {
    pub(crate) fn get(&self, port: u8) -> Option<&Neighbour> {
        self.0.get(usize::from(port))?.as_ref()
    }

    pub(crate) fn get_mut(&mut self, port: u8) -> Option<&mut Neighbour> {
        self.0.get_mut(usize::from(port))?.as_mut()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (u8, &Neighbour)> {
        (0..=u8::MAX).zip(&self.0).filter_map(|(port, it)| Some((port, it.as_ref()?)))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (u8, &mut Neighbour)> {
        (0..=u8::MAX).zip(&mut self.0).filter_map(|(port, it)| Some((port, it.as_mut()?)))
    }

    pub(crate) fn has_failed(&self, port: u8) -> bool {
        self.get(port).is_none_or(Neighbour::has_failed)
    }

    pub(crate) fn is_down(&self, port: u8) -> bool {
        self.get(port).is_none_or(Neighbour::is_down)
    }

    pub(crate) fn port_of(&self, hop: &NextHop) -> Option<u8> {
        let gateway = hop.gateway?;
        let is_it = |(_, it): &(u8, &Neighbour)| {
            it.adjacency.ifindex == hop.ifindex
                && it.adjacency.neighbour.addresses.contains(&gateway)
        };
        self.iter().find(is_it).map(|(port, _)| port)
    }

    /// What decides which port a next hop is.
    pub(crate) fn addresses(&self) -> Vec<(u8, u32, Vec<IpAddr>)> {
        let of = |(port, it): (u8, &Neighbour)| {
            (port, it.adjacency.ifindex, it.adjacency.neighbour.addresses.clone())
        };
        self.iter().map(of).collect()
    }

    /// For the planner, in the order of their ports. An unused number has one that matches no link.
    pub(crate) fn for_planner(&self) -> Vec<standard::Neighbour> {
        let of = |it: &Option<Neighbour>| it.as_ref().map(|it| it.adjacency.neighbour.clone());
        self.0.iter().map(|it| of(it).unwrap_or_default()).collect()
    }

    /// Takes all the adjacencies that are up. Those past the last port number go unprotected.
    pub(crate) fn see(&mut self, now: Instant, up: Vec<Adjacency>) {
        for slot in &mut self.0 {
            slot.take_if(|it| it.lost_at.is_some_and(|lost| now >= lost + PORT_LIFETIME));
            slot.iter_mut().for_each(|it| _ = it.lost_at.get_or_insert(now));
        }
        for adjacency in up {
            if let Some(known) = self.0.iter_mut().flatten().find(|known| known.is(&adjacency)) {
                if known.adjacency.neighbour.system_id != adjacency.neighbour.system_id {
                    known.labels = LabelSupport::Unknown;
                }
                (known.adjacency, known.lost_at) = (adjacency, None);
                continue;
            }
            let new = Some(Neighbour {
                adjacency,
                lost_at: None,
                is_linked: false,
                state: PortState::Up,
                labels: LabelSupport::Unknown,
                awaits_routes: false,
            });
            match self.0.iter().position(Option::is_none) {
                Some(free) => self.0[free] = new,
                None if self.0.len() < MAX_PORTS => self.0.push(new),
                None => {}
            }
        }
    }
}
