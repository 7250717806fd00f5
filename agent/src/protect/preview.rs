//! What an agent would protect on this router, worked out without changing anything.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use sidestep_linux::{Interface, Netlink};
use sidestep_planner::standard::Neighbour;
use sidestep_routing::{Adjacency, Change, LabelSupport, Link, Routing, Settings, Tally};

use super::notices::RouteNotice;
use crate::frr::Zebra;
use crate::interfaces::{Snapshot, is_own_veth};
use crate::operator::coverage::Class;
use crate::{Protecting, RoutingDaemon, sysctls};

/// To ask zebra about each route of a full table would take minutes.
const MOST_QUESTIONS: usize = 20_000;

fn takes_programs(interface: &&Interface) -> bool {
    (interface.is_ethernet || interface.is_tunnel) && !is_own_veth(interface)
}

pub(super) fn links(kernel: &Snapshot) -> BTreeMap<u32, Link> {
    let link = |it: &Interface| {
        let addresses = kernel.addresses_on(it.index).iter().map(|net| net.addr()).collect();
        (it.index, Link { name: it.name.clone(), mtu: it.mtu, is_tunnel: it.is_tunnel, addresses })
    };
    kernel.interfaces.iter().filter(takes_programs).map(link).collect()
}

/// The neighbours on interfaces that the programs can run on.
pub(super) fn adjacencies(neighbours: &[Neighbour], kernel: &Snapshot) -> Vec<Adjacency> {
    let adjacency = |neighbour: &Neighbour| {
        let interface = kernel.named(&neighbour.interface).filter(takes_programs)?;
        Some(Adjacency { ifindex: interface.index, neighbour: neighbour.clone() })
    };
    neighbours.iter().filter_map(adjacency).collect()
}

/// It assumes that every neighbour that advertises labels also switches them. `note` gets each
/// change that an agent would make.
pub(crate) fn preview(protecting: &Protecting, mut note: impl FnMut(&Change)) -> Result<Routing> {
    let netlink = Netlink::open()?;
    let now = Instant::now();
    let kernel = Snapshot::read(&netlink)?;
    let mut routing = Routing::new(Settings {
        protect: protecting.protect,
        microloop_delay: protecting.microloop_delay,
        max_routes: usize::MAX,
        max_groups: usize::MAX,
        accelerates: false,
    });
    routing.set_links(links(&kernel), protecting.probing.exclusions(&kernel));
    let mut zebra = match &protecting.daemon {
        Some(RoutingDaemon::Frr(folder)) => Some(Zebra::connect(folder)?),
        _ => None,
    };
    if let Some(daemon) = &protecting.daemon {
        for &protocol in daemon.protocols() {
            let Some(mut reader) = daemon.connect(protocol)? else { continue };
            let text = reader.changed_database()?.unwrap_or_default();
            let up = adjacencies(&reader.neighbours()?, &kernel);
            routing.hear_igp(now, protocol, up, Some(reader.read_database(&text)?))?;
        }
    }
    (0..=u8::MAX).for_each(|port| routing.set_label_support(port, LabelSupport::Proven));
    routing.set_kernel_has_mpls(sysctls::has_mpls());
    netlink.dump_fib(|notice| {
        if let Some(RouteNotice::Routing(event)) = RouteNotice::of(notice) {
            routing.hear_kernel(now, event);
        }
    })?;
    routing.set_rejected(zebra.as_mut().map(Zebra::rejected).transpose()?.unwrap_or_default());
    let mut questions = 0..MOST_QUESTIONS;
    while routing.next_due(now) == Some(now) {
        for change in routing.settle(now) {
            note(&change);
            if let Change::Resolve(prefix) = change {
                let zebra = zebra.as_mut().filter(|_| questions.next().is_some());
                let vias = zebra.map(|zebra| zebra.vias(prefix)).transpose()?;
                routing.resolve(prefix, vias.unwrap_or_default());
            }
        }
    }
    Ok(routing)
}

pub(crate) fn classes(routing: &Routing, kernel: &Snapshot) -> Vec<Class> {
    let class = |Tally { origin, is_ipv4, ifindexes, gap, routes }| {
        let interfaces =
            ifindexes.into_iter().filter_map(|it| Some(kernel.numbered(it)?.name.clone()));
        let source = origin.to_string();
        let interfaces = interfaces.collect();
        let routes = routes as u64;
        Class { source, is_ipv4, interfaces, gap, routes }
    };
    routing.tallies().map(class).collect()
}
