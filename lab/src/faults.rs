//! Breaks and mends a lab's links and routers. The routers learn of it only through their ports.

use std::fs::File;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sidestep_planner::ids::{LinkIndex, RouterIndex};
use sidestep_planner::topology::{Impairment, LanId, LinkId, RouterId, Topology};

use crate::Lab;
use crate::build::set_host_port;
use crate::wire::Wires;

/// Taking an interface down holds the lock that the kernel needs to announce a lost carrier. A
/// pause after the first keeps our own next step from delaying that news.
const AFTER_FIRST_END: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Part {
    /// A link, seen from one of its routers: the one that loses carrier first, and whose frames a
    /// one-way fault drops.
    Link(LinkIndex, RouterIndex),
    Router(RouterIndex),
    /// The link of the host at this position in the topology, if it has just one.
    Host(usize),
    /// One link of a host that has several.
    Uplink(usize, RouterIndex),
    /// A LAN, seen from one of its members.
    Lan(LanId, RouterIndex),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Fault {
    Carrier,
    /// Frames are lost and the carrier stays up.
    Silent,
    /// Like `Silent`, in one direction.
    OneWay,
}

impl Part {
    pub fn link(link: LinkId, from: RouterId) -> Self {
        Self::Link(LinkIndex::new(link), RouterIndex::new(from))
    }

    pub fn uplink(topology: &Topology, host: usize, router: RouterId) -> Self {
        if topology.hosts[host].is_multihomed() {
            Self::Uplink(host, RouterIndex::new(router))
        } else {
            Self::Host(host)
        }
    }

    /// Whether both name the same thing, from whichever router they see it.
    fn is_same_as(self, other: Self) -> bool {
        match (self, other) {
            (Self::Link(link, _), Self::Link(other, _)) => link == other,
            (Self::Lan(lan, _), Self::Lan(other, _)) => lan == other,
            _ => self == other,
        }
    }
}

type Faults = Vec<(Part, Fault)>;

/// What the faults make of one direction of a wire.
#[derive(Clone, Copy, Default)]
struct State {
    is_cut: bool,
    is_silent: bool,
}

/// Which end of a failed part an interface faces.
#[derive(Clone, Copy, PartialEq)]
enum Side {
    /// It faces the router from which the part is seen. It goes down first, and it receives the
    /// frames that a one-way fault drops.
    First,
    Second,
}

impl Side {
    fn first_if(is_first: bool) -> Self {
        if is_first { Self::First } else { Self::Second }
    }
}

/// A port that a fault can take down: one in the namespace of the wires, facing a router or a host.
struct Breakable {
    ifindex: u32,
    /// It returns `None` for a part that does not touch the interface.
    side_of: Box<dyn Fn(Part) -> Option<Side>>,
}

fn state(side_of: impl Fn(Part) -> Option<Side>, faults: &Faults) -> State {
    let mut state = State::default();
    for &(part, fault) in faults {
        let Some(side) = side_of(part) else { continue };
        match fault {
            Fault::Carrier => state.is_cut = true,
            Fault::Silent => state.is_silent = true,
            Fault::OneWay => state.is_silent |= side == Side::First,
        }
    }
    state
}

impl Lab {
    /// The parts fail in the order given.
    pub fn fail(&self, parts: &[Part], fault: Fault) -> Result<()> {
        self.change_faults(parts, Some(fault))
    }

    /// A link stays down while a fault of its own or of either router remains.
    pub fn restore(&self, parts: &[Part]) -> Result<()> {
        self.change_faults(parts, None)
    }

    /// Replaces whatever impairment these links had.
    pub fn impair(&self, links: &[LinkId], impairment: Impairment) -> Result<()> {
        if !impairment.longest_delay().is_zero() {
            self.start_relay()?;
        }
        let wires = self.wires()?;
        links.iter().for_each(|&link| wires.impair(link, impairment));
        Ok(())
    }

    fn change_faults(&self, parts: &[Part], fault: Option<Fault>) -> Result<()> {
        let lock = File::create(self.folder.join("faults.lock"))?;
        lock.lock()?;
        let path = self.folder.join("faults.json");
        let mut faults: Faults = if path.exists() {
            serde_json::from_slice(&std::fs::read(&path)?)?
        } else {
            Vec::new()
        };
        faults.retain(|&(old, _)| !parts.iter().any(|part| part.is_same_as(old)));
        if let Some(fault) = fault {
            faults.extend(parts.iter().map(|&part| (part, fault)));
        }
        let draft = path.with_extension("new");
        std::fs::write(&draft, serde_json::to_vec(&faults)?)?;
        std::fs::rename(draft, path)?;

        // Whatever the parts touch is set afresh, so an interrupted command can be repeated.
        let wires = self.wires()?;
        set_lan_wires(&self.topology, &wires, &faults);
        set_wire_ports(&self.topology, &wires, parts, &faults)?;
        let hosts = self.topology.hosts.iter().enumerate();
        for (host, entry) in hosts.filter(|(_, host)| !host.is_multihomed()) {
            let causes = [Part::Host(host), Part::Router(RouterIndex::new(entry.router))];
            if causes.iter().any(|part| parts.contains(part)) {
                let is_cut = causes.iter().any(|part| faults.contains(&(*part, Fault::Carrier)));
                set_host_port(self, host, !is_cut)?;
            }
        }
        Ok(())
    }
}

fn set_wire_ports(
    topology: &Topology,
    wires: &Wires,
    parts: &[Part],
    faults: &Faults,
) -> Result<()> {
    let mut ports = breakable_ports(topology, wires);
    ports.retain(|port| parts.iter().any(|&part| (port.side_of)(part).is_some()));
    ports.sort_by_key(|port| {
        let is_first = |&part: &Part| (port.side_of)(part) == Some(Side::First);
        parts.iter().position(is_first).unwrap_or(parts.len())
    });
    let states: Vec<_> = ports.iter().map(|it| (it.ifindex, state(&it.side_of, faults))).collect();

    // Interfaces go down one by one, so the later ones stop carrying frames now.
    for (index, &(ifindex, state)) in states.iter().enumerate() {
        let is_cut_later = state.is_cut && index > 0;
        wires.at(ifindex).is_silent.set((state.is_silent || is_cut_later).into());
    }
    for (index, &(ifindex, state)) in states.iter().enumerate() {
        wires.netlink.set_up(ifindex, !state.is_cut)?;
        if index == 0 && state.is_cut {
            std::thread::sleep(AFTER_FIRST_END);
        }
    }
    Ok(())
}

fn breakable_ports(topology: &Topology, wires: &Wires) -> Vec<Breakable> {
    let mut ports = Vec::new();
    for (id, link) in topology.links.iter().enumerate() {
        for (end, &ifindex) in wires.ports.of_links[id].iter().enumerate() {
            let (routers, lan) = (link.routers(), link.lan);
            let side_of = move |part| match (part, lan) {
                (Part::Lan(failed, from), Some(lan)) if failed == lan => {
                    Some(Side::first_if(from.get() == routers[end]))
                }
                (Part::Router(router), Some(_)) => {
                    (router.get() == routers[end]).then_some(Side::First)
                }
                (_, Some(_)) => None,
                (_, None) => side_of_link(part, id, routers, end),
            };
            ports.push(Breakable { ifindex, side_of: Box::new(side_of) });
        }
    }
    for (&(host, router), pair) in &wires.ports.of_uplinks {
        for (&ifindex, side) in pair.iter().zip([Side::First, Side::Second]) {
            let router = RouterIndex::new(router);
            let causes = [Part::Uplink(host, router), Part::Router(router)];
            let side_of = move |part| causes.contains(&part).then_some(side);
            ports.push(Breakable { ifindex, side_of: Box::new(side_of) });
        }
    }
    ports.sort_by_key(|port| port.ifindex);
    ports.dedup_by_key(|port| port.ifindex);
    ports
}

/// Two members of a LAN have no carrier between them, so any fault there is silent.
fn set_lan_wires(topology: &Topology, wires: &Wires, faults: &Faults) {
    for (id, link) in topology.links.iter().enumerate().filter(|(_, it)| it.lan.is_some()) {
        for end in [0, 1] {
            let state = state(|part| side_of_link(part, id, link.routers(), end), faults);
            wires.leaving(id, end).is_silent.set((state.is_silent || state.is_cut).into());
        }
    }
}

fn side_of_link(part: Part, link: LinkId, routers: [RouterId; 2], end: usize) -> Option<Side> {
    let from = match part {
        Part::Link(id, from) if id.get() == link => from,
        Part::Router(router) if routers.contains(&router.get()) => router,
        _ => return None,
    };
    Some(Side::first_if(from.get() == routers[end]))
}
