//! A protected router on spare veths, with no threads and no daemon, whose liveness the caller
//! sets.
//!
//! It changes interfaces, so the calling thread must be in a namespace of its own.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{Event as Counted, liveness};
use sidestep_linux::{Netlink, mac_word};
use sidestep_planner::interpret::PortState;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;
use sidestep_planner::topology::{Probes, Protection};
use sidestep_routing::kernel::{Event, Key, NextHop, Origin, Place, Route, Target};
use sidestep_routing::{Change, LabelSupport, Protocol, Routing, Settings};

use super::hooks::{Hooks, Uses};
use super::maps::Maps;
use super::policy::Surroundings;
use super::preview::{adjacencies, links};
use crate::Config;
use crate::interfaces::Snapshot;
use crate::ports::PortStates;
use crate::rig::Rig;

/// Its ports are those that [`Rig::add_veths`] has made.
pub struct ProtectedRig {
    maps: Maps,
    states: PortStates,
    /// What it has installed.
    pub rules: RouterRules,
}

/// A route by the gateway on one of the rig's ports.
pub struct PlainRoute {
    pub prefix: IpNet,
    pub port: u32,
    pub gateway: IpAddr,
    pub metric: u32,
}

impl ProtectedRig {
    /// It forwards all of its plan itself, as where the kernel has no MPLS. The `neighbours` are on
    /// `eth1` and up.
    pub fn new(
        folder: &Path,
        levels: Vec<Database>,
        neighbours: &[Neighbour],
        accelerates: bool,
    ) -> Result<Self> {
        Self::build(folder, accelerates, |routing, kernel| {
            let adjacencies = adjacencies(neighbours, kernel);
            routing.hear_igp(Instant::now(), Protocol::IsIs, adjacencies, Some(levels))?;
            routing.set_rejected(
                routing.plan().context("no plan")?.prefixes.keys().copied().collect(),
            );
            (0..neighbours.len() as u8)
                .for_each(|it| routing.set_label_support(it, LabelSupport::Proven));
            Ok(())
        })
    }

    /// As if the kernel had these routes.
    pub fn with_routes(
        folder: &Path,
        routes: impl Iterator<Item = PlainRoute>,
        accelerates: bool,
    ) -> Result<Self> {
        Self::build(folder, accelerates, |routing, _| {
            for PlainRoute { prefix, port, gateway, metric } in routes {
                let ifindex = Rig::ifindex(port);
                let gateway = Some(gateway);
                let hop = NextHop {
                    ifindex,
                    gateway,
                    is_encapsulated: false,
                    labels: Vec::new(),
                    weight: 1,
                };
                let target = Target::NextHops(vec![hop]);
                let route =
                    Route { origin: Origin::Other, metric, source: None, mtu: None, target };
                routing.hear_kernel(
                    Instant::now(),
                    Event::Route(Key::main(prefix), route, Place::Last),
                );
            }
            Ok(())
        })
    }

    fn build(
        folder: &Path,
        accelerates: bool,
        teach: impl FnOnce(&mut Routing, &Snapshot) -> Result<()>,
    ) -> Result<Self> {
        let config = Arc::new(Config { max_prefixes: 1 << 22, ..Config::new(folder.into()) });
        let netlink = Netlink::open()?;
        let mut maps = Maps::load(&config, accelerates)?;
        let mut hooks = Hooks::new(config.clone())?;
        let states = PortStates::new(maps.map_state()?, &config)?;
        let kernel = Snapshot::read(&netlink)?;
        let mut routing = Routing::new(Settings {
            protect: Protection::Link,
            microloop_delay: Duration::ZERO,
            max_routes: config.max_prefixes as usize,
            max_groups: config.max_rules as usize,
            accelerates,
        });
        routing.set_kernel_has_mpls(false);
        routing.set_links(links(&kernel), Vec::new());
        teach(&mut routing, &kernel)?;
        fill(&mut maps, &mut routing)?;
        for (number, neighbour) in routing.neighbours() {
            let entry = states.port(number);
            let port = neighbour.adjacency.ifindex / Rig::ifindex(1);
            entry.ifindex.set(Rig::ifindex(port));
            entry.mtu.set(Rig::MTU);
            entry.own_mac.set(mac_word(Rig::own_mac(port)));
            entry.peer_mac.set(mac_word(Rig::peer_mac(port)));
            states.set_liveness(number, liveness::LIVE, true);
            states.state().passive_watch.port_count.set(u32::from(number) + 1);
        }
        maps.settings().lease_until.set(u64::MAX);
        let carries_labels = routing.carries_labels();
        if carries_labels {
            hooks.need_relay(&mut maps)?;
        }
        let mut surroundings = Surroundings::read(&netlink, &kernel, &[], &Default::default())?;
        surroundings.has_mpls = false;
        let uses = Uses { surroundings: &surroundings, accelerates, carries_labels };
        hooks.attach(&kernel, &states, &mut maps, uses)?;
        Ok(Self { maps, states, rules: routing.rules(Probes::default()) })
    }

    pub fn set_state(&self, port: u32, state: PortState) {
        for number in self.states.numbers_on(Rig::ifindex(port)) {
            self.states.set_liveness(number, liveness::TRUSTED, state == PortState::Up);
            self.states.set_liveness(number, liveness::ANSWERS, state != PortState::Dead);
        }
    }

    /// How many frames have been repaired, and how many XDP has forwarded by itself.
    pub fn repaired_and_accelerated(&self) -> Result<[u64; 2]> {
        let counters = self.maps.counters()?;
        let accelerated = counters.events[Counted::Accelerated as usize];
        Ok([counters.ports.iter().map(|port| port.repaired).sum(), accelerated])
    }
}

fn fill(maps: &mut Maps, routing: &mut Routing) -> Result<()> {
    loop {
        let now = Instant::now();
        for change in routing.settle(now) {
            match change {
                Change::Group(id, group) => maps.set_group(id, Some(&group))?,
                Change::Entry(key, entry) => maps.set_entry(key, entry)?,
                _ => {}
            }
        }
        if routing.next_due(now) != Some(now) {
            break;
        }
    }
    while let Some(due) = maps.index_due() {
        maps.refresh_index(due, routing)?;
    }
    maps.follow(routing, true);
    Ok(())
}
