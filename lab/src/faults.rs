//! Breaks and mends a lab's links and routers. The routers learn of it only through their ports.

use std::fs::File;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sidestep_planner::ids::{LinkIndex, RouterIndex};
use sidestep_planner::topology::{LinkId, RouterId};

use crate::Lab;
use crate::wire::{Wires, ifindex};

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
    /// The link of the host at this position in the topology.
    Host(usize),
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
}

type Faults = Vec<(Part, Fault)>;

#[derive(Clone, Copy, Default)]
struct LinkState {
    is_cut: bool,
    is_silent: [bool; 2],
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
            a == b || matches!((a, b), (Part::Link(x, _), Part::Link(y, _)) if x == y)
        };
        faults.retain(|(old, _)| !parts.iter().any(|part| is_same(*old, *part)));
        faults.extend(fault.iter().flat_map(|&fault| parts.iter().map(move |&part| (part, fault))));
        let draft = path.with_extension("new");
        std::fs::write(&draft, serde_json::to_vec(&faults)?)?;
        std::fs::rename(draft, path)?;

        // Whatever the parts touch is set afresh, so an interrupted command can be repeated.
        self.set_links(&self.wires()?, parts, &faults)?;
        for (host, entry) in self.topology.hosts.iter().enumerate() {
            let causes = [Part::Host(host), Part::Router(RouterIndex::new(entry.router))];
            if causes.iter().any(|part| parts.contains(part)) {
                let is_cut = causes.iter().any(|part| faults.contains(&(*part, Fault::Carrier)));
                self.set_host_port(host, !is_cut)?;
            }
        }
        Ok(())
    }

    fn set_links(&self, wires: &Wires, parts: &[Part], faults: &Faults) -> Result<()> {
        let named: Faults = parts.iter().map(|&part| (part, Fault::Carrier)).collect();
        let mut ends = Vec::new();
        for link in (0..self.topology.links.len()).filter(|&id| self.link_state(id, &named).is_cut)
        {
            ends.extend([0, 1].map(|end| (link, end, self.link_state(link, faults))));
        }
        let rank = |link, end: usize| {
            let part = Part::link(link, self.topology.links[link].ends[end].router);
            parts.iter().position(|first| *first == part).unwrap_or(parts.len())
        };
        ends.sort_by_key(|&(link, end, _)| rank(link, end));

        // Interfaces go down one by one, so the later ones stop carrying frames now.
        for (index, &(link, end, state)) in ends.iter().enumerate() {
            let is_silent = state.is_silent[end] || state.is_cut && index > 0;
            wires.from(link, end).is_silent.set(is_silent.into());
        }
        for (index, &(link, end, state)) in ends.iter().enumerate() {
            wires.netlink.set_up(ifindex(link, end), !state.is_cut)?;
            if index == 0 && state.is_cut {
                std::thread::sleep(AFTER_FIRST_END);
            }
        }
        Ok(())
    }

    fn link_state(&self, link: LinkId, faults: &Faults) -> LinkState {
        let routers = self.topology.links[link].routers();
        let mut state = LinkState::default();
        for &(part, fault) in faults {
            let from = match part {
                Part::Link(id, from) if id.get() == link => from.get(),
                Part::Router(router) if routers.contains(&router.get()) => router.get(),
                Part::Link(..) | Part::Router(_) | Part::Host(_) => continue,
            };
            match fault {
                Fault::Carrier => state.is_cut = true,
                Fault::Silent => state.is_silent = [true; 2],
                Fault::OneWay => state.is_silent[usize::from(routers[1] == from)] = true,
            }
        }
        state
    }
}
