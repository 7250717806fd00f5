//! Breaks and mends a lab's links and routers. The routers learn of it only through their ports.

use std::fs::File;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sidestep_planner::ids::{LinkIndex, RouterIndex};
use sidestep_planner::topology::{LanId, LinkId, RouterId, Topology};

use crate::Lab;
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
}

type Faults = Vec<(Part, Fault)>;

/// What the faults make of one direction of a wire.
#[derive(Clone, Copy, Default)]
struct State {
    is_cut: bool,
    is_silent: bool,
}

/// An interface of the lab's own that faces a router or a host.
struct Socket {
    ifindex: u32,
    /// Whether each part touches it, and if so, whether it receives what a one-way fault drops.
    touched_by: Box<dyn Fn(Part) -> Option<bool>>,
}

fn state(touched_by: impl Fn(Part) -> Option<bool>, faults: &Faults) -> State {
    let mut state = State::default();
    for &(part, fault) in faults {
        let Some(is_near) = touched_by(part) else { continue };
        state.is_cut |= fault == Fault::Carrier;
        state.is_silent |= fault == Fault::Silent || fault == Fault::OneWay && is_near;
    }
    state
}

impl Lab {
    /// Of several parts, the first goes first.
    pub fn fail(&self, parts: &[Part], fault: Fault) -> Result<()> {
        self.change_faults(parts, Some(fault))
    }

    /// A link stays down while a fault of its own or of either router remains.
    pub fn restore(&self, parts: &[Part]) -> Result<()> {
        self.change_faults(parts, None)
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
        let is_same = |a: Part, b: Part| {
            a == b
                || matches!((a, b), (Part::Link(x, _), Part::Link(y, _)) if x == y)
                || matches!((a, b), (Part::Lan(x, _), Part::Lan(y, _)) if x == y)
        };
        faults.retain(|(old, _)| !parts.iter().any(|part| is_same(*old, *part)));
        faults.extend(fault.iter().flat_map(|&fault| parts.iter().map(move |&part| (part, fault))));
        let draft = path.with_extension("new");
        std::fs::write(&draft, serde_json::to_vec(&faults)?)?;
        std::fs::rename(draft, path)?;

        // Whatever the parts touch is set afresh, so an interrupted command can be repeated.
        let wires = self.wires()?;
        self.set_lan_wires(&wires, &faults);
        self.set_sockets(&wires, parts, &faults)?;
        let hosts = self.topology.hosts.iter().enumerate();
        for (host, entry) in hosts.filter(|(_, host)| !host.is_multihomed()) {
            let causes = [Part::Host(host), Part::Router(RouterIndex::new(entry.router))];
            if causes.iter().any(|part| parts.contains(part)) {
                let is_cut = causes.iter().any(|part| faults.contains(&(*part, Fault::Carrier)));
                self.set_host_port(host, !is_cut)?;
            }
        }
        Ok(())
    }

    fn set_sockets(&self, wires: &Wires, parts: &[Part], faults: &Faults) -> Result<()> {
        let mut sockets = self.sockets(wires);
        sockets.retain(|socket| parts.iter().any(|&part| (socket.touched_by)(part).is_some()));
        sockets.sort_by_key(|socket| {
            let is_first = |&part: &Part| (socket.touched_by)(part) == Some(true);
            parts.iter().position(is_first).unwrap_or(parts.len())
        });
        let states: Vec<_> =
            sockets.iter().map(|it| (it.ifindex, state(&it.touched_by, faults))).collect();

        // Interfaces go down one by one, so the later ones stop carrying frames now.
        for (index, &(ifindex, state)) in states.iter().enumerate() {
            wires.at(ifindex).is_silent.set((state.is_silent || state.is_cut && index > 0).into());
        }
        for (index, &(ifindex, state)) in states.iter().enumerate() {
            wires.netlink.set_up(ifindex, !state.is_cut)?;
            if index == 0 && state.is_cut {
                std::thread::sleep(AFTER_FIRST_END);
            }
        }
        Ok(())
    }

    fn sockets(&self, wires: &Wires) -> Vec<Socket> {
        let mut sockets = Vec::new();
        for (id, link) in self.topology.links.iter().enumerate() {
            for (end, &ifindex) in wires.sockets.of_links[id].iter().enumerate() {
                let (routers, lan) = (link.routers(), link.lan);
                let touched_by = move |part| match (part, lan) {
                    (Part::Lan(failed, from), Some(lan)) if failed == lan => {
                        Some(from.get() == routers[end])
                    }
                    (Part::Router(router), Some(_)) => {
                        (router.get() == routers[end]).then_some(true)
                    }
                    (_, Some(_)) => None,
                    (_, None) => touches_link(part, id, routers, end),
                };
                sockets.push(Socket { ifindex, touched_by: Box::new(touched_by) });
            }
        }
        for (&(host, router), pair) in &wires.sockets.of_uplinks {
            for (&ifindex, faces_router) in pair.iter().zip([true, false]) {
                let router = RouterIndex::new(router);
                let causes = [Part::Uplink(host, router), Part::Router(router)];
                let touched_by = move |part| causes.contains(&part).then_some(faces_router);
                sockets.push(Socket { ifindex, touched_by: Box::new(touched_by) });
            }
        }
        sockets.sort_by_key(|socket| socket.ifindex);
        sockets.dedup_by_key(|socket| socket.ifindex);
        sockets
    }

    /// Two members of a LAN have no carrier between them, so any fault there is silent.
    fn set_lan_wires(&self, wires: &Wires, faults: &Faults) {
        for (id, link) in self.topology.links.iter().enumerate().filter(|(_, it)| it.lan.is_some())
        {
            for end in [0, 1] {
                let state = state(|part| touches_link(part, id, link.routers(), end), faults);
                wires.from(id, end).is_silent.set((state.is_silent || state.is_cut).into());
            }
        }
    }
}

fn touches_link(part: Part, link: LinkId, routers: [RouterId; 2], end: usize) -> Option<bool> {
    let from = match part {
        Part::Link(id, from) if id.get() == link => from,
        Part::Router(router) if routers.contains(&router.get()) => router,
        _ => return None,
    };
    Some(from.get() == routers[end])
}
