//! Finds routers that no path joins. Coverage says nothing of those, so a warning must.

use crate::Metric;
use crate::ir::{PlanLink, PortId};
use crate::paths::{Graph, Obstacle};
use crate::read::error::quote;
use crate::topology::{Link, Topology};

pub(in crate::read) fn unjoined_pairs(topology: &Topology) -> Option<String> {
    let bare = |link: &Link| PlanLink {
        routers: link.routers(),
        ports: [PortId(0); 2],
        metrics: [Metric::MIN; 2],
        srlg: Vec::new(),
        lan: None,
    };
    let links: Vec<_> = topology.links.iter().map(bare).collect();
    let no_transit = topology.routers.iter().map(|router| router.no_transit).collect();
    let components = Graph::new(no_transit, &links, &[]).components(&Obstacle::default());
    let count = topology.routers.len();
    let pairs = (0..count).flat_map(|a| (a + 1..count).map(move |b| [a, b]));
    let mut unjoined = pairs.filter(|&[a, b]| !components.joins(a, b));
    let [a, b] = unjoined.next()?.map(|router| quote(&topology.routers[router].name));
    let count = 1 + unjoined.count();
    Some(format!("pairs of routers that no path joins: {count}, the first {a} and {b}"))
}
