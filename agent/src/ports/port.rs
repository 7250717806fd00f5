//! One port: which interface it is, who is behind it, and what has been reported of it.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_api::agent as api;
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::{Netlink, mac_word};
use sidestep_planner::ir;
use sidestep_routing::Protocol;

use super::PortStates;
use super::detector::Doubt;
use super::neighbour::{Neighbour, other_end};
use super::target::UNNUMBERED;
use crate::interfaces::{Choice, Placement};

/// A new port has this long to come up before it is reported as failed.
const START_UP: Duration = Duration::from_secs(2);
/// How often a port that is not up asks for its neighbour's MAC address again.
const ASK_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Port {
    pub wanted: ir::Port,
    /// How the XDP program runs on it. This is absent beside a software switch, and while there is
    /// a problem.
    pub choice: Option<Choice>,
    /// Why it cannot be used at all.
    pub problem: Option<String>,
    /// The interface's addresses. They are kept while it is down, to say which hosts are cut off.
    pub subnets: Vec<IpNet>,
    pub health: Health,
    pub failures: u64,
    /// The IGP that it is an adjacency of, if that is known.
    pub protocol: Option<Protocol>,
    /// Whether a routing daemon should hear of its silence.
    pub reports_to_daemon: bool,
    added: Instant,
    asked_for_peer: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Health {
    Starting,
    Up,
    /// Traffic avoids it, and neither the controller nor the IGP is told.
    Suspect(Doubt),
    /// It is down, and the kernel knows that.
    Down,
    /// It is down although it has a carrier.
    Silent,
}

/// Why a port is not up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause<'a> {
    Problem(&'a str),
    NoCarrier,
    NeighbourUnknown,
    NoAnswer,
    BfdDown,
    NoAdjacency,
    Drill,
    Doubt(Doubt),
}

impl<'a> Cause<'a> {
    pub(crate) fn describe(self) -> &'a str {
        if let Self::Problem(problem) = self { problem } else { self.kind().name() }
    }

    pub(crate) fn kind(self) -> api::Cause {
        match self {
            Self::Problem(_) => api::Cause::Unusable,
            Self::NoCarrier => api::Cause::NoCarrier,
            Self::NeighbourUnknown => api::Cause::NeighbourUnknown,
            Self::NoAnswer => api::Cause::ProbesUnanswered,
            Self::BfdDown => api::Cause::BfdDown,
            Self::NoAdjacency => api::Cause::NoAdjacency,
            Self::Drill => api::Cause::Drill,
            Self::Doubt(Doubt::Late) => api::Cause::ProbesOverdue,
            Self::Doubt(Doubt::HeldDown) => api::Cause::HeldDown,
            Self::Doubt(Doubt::Lossy) => api::Cause::LosesFrames,
            Self::Doubt(Doubt::LosesLargeFrames) => api::Cause::LosesLargeFrames,
        }
    }
}

fn as_ipv4(address: IpAddr) -> Option<Ipv4Addr> {
    if let IpAddr::V4(v4) = address { Some(v4) } else { None }
}

impl Port {
    pub(super) fn new(wanted: ir::Port) -> Self {
        Self {
            wanted,
            choice: None,
            problem: None,
            subnets: Vec::new(),
            health: Health::Starting,
            failures: 0,
            protocol: None,
            reports_to_daemon: true,
            added: Instant::now(),
            asked_for_peer: None,
        }
    }

    pub(crate) fn faces_router(&self) -> bool {
        self.wanted.peer.is_some()
    }

    /// The neighbouring router's address as the rules give it, or else the other address of a /30
    /// or a /31.
    pub(crate) fn peer_address(&self) -> Option<IpAddr> {
        let peer = self.wanted.peer.as_ref()?;
        peer.address.or_else(|| self.subnets.iter().find_map(other_end))
    }

    /// A host is probed only if its traffic has another router to go to.
    pub(super) fn probed_host(&self) -> Option<Ipv4Addr> {
        let host = self.wanted.host.as_ref().filter(|host| host.is_multihomed)?;
        host.addresses.iter().copied().find_map(as_ipv4)
    }

    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.health, Health::Down | Health::Silent)
    }

    /// `None` while it is up.
    pub(crate) fn cause(&self, states: &PortStates, number: u8) -> Option<Cause<'_>> {
        let bits = states.port(number).liveness.get();
        match &self.problem {
            Some(problem) => Some(Cause::Problem(problem)),
            None if bits & liveness::CARRIER == 0 => Some(Cause::NoCarrier),
            None if bits & liveness::READY == 0 => Some(Cause::NeighbourUnknown),
            None if states.probe_status(number).has_bfd_fallen => Some(Cause::BfdDown),
            None if bits & liveness::ANSWERS == 0 => Some(Cause::NoAnswer),
            None if bits == liveness::LIVE | liveness::DRILL => Some(Cause::Drill),
            None if bits & !liveness::DRILL == liveness::LIVE | liveness::NO_ADJACENCY => {
                Some(Cause::NoAdjacency)
            }
            None => (bits != liveness::LIVE).then(|| Cause::Doubt(states.doubt(number))),
        }
    }

    /// Looks at its liveness, and returns what its health was if that has changed.
    pub(super) fn assess(&mut self, states: &PortStates, number: u8) -> Option<Health> {
        let health = match (self.cause(states, number), self.health) {
            (None | Some(Cause::NoAdjacency | Cause::Drill), _) => Health::Up,
            // A link that flaps is not reported as back until its hold-down is over.
            (
                Some(Cause::Doubt(Doubt::Late | Doubt::HeldDown)),
                down @ (Health::Down | Health::Silent),
            ) => down,
            (Some(Cause::Doubt(doubt)), _) => Health::Suspect(doubt),
            (_, Health::Starting) if self.added.elapsed() < START_UP => Health::Starting,
            (Some(Cause::NoCarrier), Health::Up | Health::Suspect(_)) | (_, Health::Starting) => {
                Health::Down
            }
            (_, Health::Up | Health::Suspect(_)) => Health::Silent,
            (_, down @ (Health::Down | Health::Silent)) => down,
        };
        let before = std::mem::replace(&mut self.health, health);
        self.failures += u64::from(before != health && self.has_failed());
        (before != health).then_some(before)
    }

    /// Writes its interface's details into the port table. Returns whether it knows its neighbour,
    /// or has no need to.
    pub(super) fn describe(
        &mut self,
        placement: Placement,
        states: &PortStates,
        netlink: &Netlink,
    ) -> bool {
        let Placement { number, interface, kernel, .. } = placement;
        let own = kernel.addresses_on(interface.index);
        if interface.has_carrier || self.subnets.is_empty() {
            self.subnets.clone_from(&own);
        }
        let entry = states.port(number);
        entry.faces_router.set(self.faces_router().into());
        entry.own_mac.set(mac_word(interface.mac));
        entry.mtu.set(interface.mtu);
        let v4 = own.iter().find_map(|net| as_ipv4(net.addr()));
        let probed = if self.faces_router() { v4.or(Some(UNNUMBERED)) } else { self.probed_host() };
        let details = states.details(number);
        details.probe_address.set(probed.map_or(0, Ipv4Addr::to_bits));
        let switch_port = self.wanted.switch_port;
        let switch_interface = self.wanted.lan().map_or(switch_port, |lan| lan.switch_port);
        details.switch_port.set(switch_port.into());
        details.switch_interface.set(switch_interface.into());
        details.is_tunnel.set(interface.is_tunnel.into());

        let is_kernels_tunnel = interface.is_tunnel && states.kernel_forwards;
        let is_switchs_host = states.has_switch() && self.wanted.host.is_some();
        // XDP asks the kernel for a host's MAC address by itself.
        let needs_peer_mac = !is_kernels_tunnel && (self.faces_router() || is_switchs_host);
        if !needs_peer_mac {
            return true;
        }
        // The last known MAC address is kept: the kernel forgets it whenever the carrier drops.
        let neighbour = Neighbour::of(&self.wanted, interface.index, &own);
        let mac = neighbour.mac(kernel).or(self.wanted.host.as_ref().and_then(|host| host.mac));
        if let Some(mac) = mac {
            entry.peer_mac.set(mac_word(mac));
        }
        // Probes say nothing of a neighbour that has never answered, and it may have been dead from
        // the start. So the kernel's failure to find it counts.
        let is_unwatched = states.kernel_forwards && states.probe_status(number).method.is_none();
        if mac.is_none() && is_unwatched && neighbour.has_failed(netlink) {
            entry.peer_mac.set(0);
        }

        // Unanswered probes may mean that the neighbour has a new address.
        let is_known = entry.peer_mac.get() != 0;
        let is_due = self.asked_for_peer.is_none_or(|asked| asked.elapsed() >= ASK_EVERY);
        if interface.has_carrier && is_due && (!is_known || self.has_failed()) {
            self.asked_for_peer = Some(Instant::now());
            if let Err(error) = neighbour.ask(netlink, states.kernel_forwards) {
                tracing::debug!(interface = interface.name, %error, "cannot ask for the neighbour");
            }
        }
        is_known
    }
}
