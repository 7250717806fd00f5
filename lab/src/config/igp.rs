//! What the configurations of BIRD and of FRR have in common.

use std::collections::HashSet;

use sidestep_planner::Metric;
use sidestep_planner::topology::{RouterId, Topology};

const MOST_COST: u64 = 65_534;

/// An interface on which a router runs its routing protocol.
pub(super) struct Interface<'a> {
    pub name: &'a str,
    pub metric: Metric,
    pub is_lan: bool,
}

/// A router has one for each plain link, and one for all its links on a LAN.
pub(super) fn interfaces(topology: &Topology, router: RouterId) -> Vec<Interface<'_>> {
    let (mut interfaces, mut lans) = (Vec::new(), HashSet::new());
    for link in &topology.links {
        for end in link.ends.iter().filter(|end| end.router == router) {
            if link.lan.is_none_or(|lan| lans.insert(lan)) {
                let name = end.interface.as_deref().unwrap_or_default();
                interfaces.push(Interface { name, metric: end.metric, is_lan: link.lan.is_some() });
            }
        }
    }
    interfaces
}

/// OSPF's costs have 16 bits, so larger metrics are scaled down.
pub(crate) fn ospf_cost(topology: &Topology) -> impl Fn(Metric) -> u64 + use<> {
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    let highest = ends.map(|end| u64::from(end.metric.get())).max().unwrap_or(1).max(MOST_COST);
    move |metric| (u64::from(metric.get()) * MOST_COST / highest).clamp(1, MOST_COST)
}
