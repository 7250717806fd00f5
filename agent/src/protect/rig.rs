//! A protected router on spare veths, with no threads and no daemon, whose liveness the caller sets.
//!
//! It forwards all of its plan itself, as where the kernel has no MPLS. It makes interfaces, so
//! the calling thread must be in a namespace of its own.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::{Netlink, mac_word};
use sidestep_planner::interpret::PortState;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;
use sidestep_planner::topology::{Probes, Protection};
use sidestep_routing::{Change, LabelSupport, Protocol, Routing, Settings};

use super::Surroundings;
use super::hooks::{Hooks, Uses};
use super::maps::Maps;
use super::preview::{adjacencies, links};
use crate::Config;
use crate::interfaces::Snapshot;
use crate::ports::PortStates;
use crate::rig::Rig;

pub struct ProtectedRig {
    maps: Maps,
    states: PortStates,
    /// What it has installed.
    pub rules: RouterRules,
}

impl ProtectedRig {
    /// The `neighbours` are on `eth1` and up, which [`Rig::add_veths`] has made.
    pub fn new(
        folder: &Path,
        levels: Vec<Database>,
        neighbours: &[Neighbour],
        accelerates: bool,
    ) -> Result<Self> {
        let (config, netlink, now) =
            (Arc::new(Config::new(folder.into())), Netlink::open()?, Instant::now());
        let (mut maps, mut hooks) = (Maps::load(&config)?, Hooks::new(config.clone())?);
        let (states, kernel) =
            (PortStates::new(maps.map_state()?, &config)?, Snapshot::read(&netlink)?);
        let (protect, microloop_delay) = (Protection::Link, Duration::ZERO);
        let mut routing = Routing::new(Settings {
            protect,
            microloop_delay,
            max_routes: 4096,
            max_groups: 4096,
            accelerates,
        });
        routing.set_kernel_has_mpls(false);
        routing.set_links(links(&kernel), Vec::new());
        routing.hear_igp(now, Protocol::IsIs, adjacencies(neighbours, &kernel), Some(levels))?;
        routing.set_rejected(routing.plan().context("no plan")?.prefixes.keys().copied().collect());
        for (number, port) in (0..).zip(1..=neighbours.len() as u32) {
            routing.set_label_support(number, LabelSupport::Proven);
            let entry = states.port(number);
            entry.ifindex.set(Rig::ifindex(port));
            entry.mtu.set(Rig::MTU);
            entry.own_mac.set(mac_word(Rig::own_mac(port)));
            entry.peer_mac.set(mac_word(Rig::peer_mac(port)));
            states.set_liveness(number, liveness::LIVE, true);
        }
        states.state().passive_watch.port_count.set(neighbours.len() as u32);
        for change in routing.settle(now) {
            match change {
                Change::Group(id, group) => maps.set_group(id, Some(&group))?,
                Change::Entry(key, entry) => maps.set_entry(key, entry)?,
                _ => {}
            }
        }
        maps.follow(&routing, true);
        maps.settings().lease_until.set(u64::MAX);
        hooks.need_relay(&maps)?;
        let mut surroundings = Surroundings::read(&netlink, &kernel, &[], &Default::default())?;
        surroundings.has_mpls = false;
        let uses = Uses { surroundings: &surroundings, accelerates, carries_labels: true };
        hooks.attach(&kernel, &states, &mut maps, uses)?;
        Ok(Self { maps, states, rules: routing.rules(Probes::default()) })
    }

    pub fn set_state(&self, port: u32, state: PortState) {
        let number = (port - 1) as u8;
        self.states.set_liveness(number, liveness::TRUSTED, state == PortState::Up);
        self.states.set_liveness(number, liveness::ANSWERS, state != PortState::Dead);
    }

    /// How many frames have been repaired, and how many XDP has forwarded by itself.
    pub fn repaired_and_accelerated(&self) -> Result<[u64; 2]> {
        let counters = self.maps.counters()?;
        let accelerated =
            counters.events[sidestep_dataplane_ebpf::router::Event::Accelerated as usize];
        Ok([counters.ports.iter().map(|port| port.repaired).sum(), accelerated])
    }
}
