//! The shortest paths that a lab's routers should have, by whatever they learn them.

use std::collections::{BTreeSet, HashMap};

use petgraph::algo::dijkstra;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::{EdgeFiltered, EdgeRef};
use sidestep_planner::Metric;
use sidestep_planner::topology::{LinkId, RouterId, Topology};

/// A router that has a prefix, and its metric for it.
#[derive(Clone, Copy)]
pub(crate) struct Origin {
    pub router: RouterId,
    pub metric: u64,
}

/// The cheapest next hop sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct NextHop {
    /// The cost of the whole path through this next hop.
    cost: u64,
    link: LinkId,
    neighbour: RouterId,
}

pub(crate) struct ShortestPaths<'a> {
    topology: &'a Topology,
    /// Each edge has its link and its cost.
    graph: DiGraph<(), (LinkId, u64)>,
    distances: Vec<HashMap<NodeIndex, u64>>,
}

impl<'a> ShortestPaths<'a> {
    pub(crate) fn new(topology: &'a Topology, cost: impl Fn(Metric) -> u64) -> Self {
        let mut graph = DiGraph::new();
        let routers: Vec<_> = topology.routers.iter().map(|_| graph.add_node(())).collect();
        for (id, link) in topology.links.iter().enumerate() {
            for [from, to] in [[0, 1], [1, 0]].map(|sides| sides.map(|side| &link.ends[side])) {
                graph.add_edge(routers[from.router], routers[to.router], (id, cost(from.metric)));
            }
        }
        let from = |&start: &NodeIndex| {
            let open = EdgeFiltered::from_fn(&graph, |edge| {
                edge.source() == start || !topology.routers[edge.source().index()].no_transit
            });
            dijkstra(&open, start, None, |edge| edge.weight().1).into_iter().collect()
        };
        let distances = routers.iter().map(from).collect();
        Self { topology, graph, distances }
    }

    fn distance(&self, from: RouterId, origins: &[Origin]) -> Option<u64> {
        let to = |origin: &Origin| {
            Some(self.distances[from].get(&NodeIndex::new(origin.router))? + origin.metric)
        };
        origins.iter().filter_map(to).min()
    }

    /// Every next hop through which one of the origins can be reached.
    fn next_hops(&self, from: RouterId, origins: &[Origin]) -> BTreeSet<NextHop> {
        let next_hop = |edge: petgraph::graph::EdgeReference<(LinkId, u64)>| {
            let (neighbour, &(link, cost)) = (edge.target().index(), edge.weight());
            let is_origin = origins.iter().any(|origin| origin.router == neighbour);
            if self.topology.routers[neighbour].no_transit && !is_origin {
                return None;
            }
            Some(NextHop { cost: cost + self.distance(neighbour, origins)?, link, neighbour })
        };
        self.graph.edges(NodeIndex::new(from)).filter_map(next_hop).collect()
    }

    /// The first link of each shortest path.
    pub(crate) fn first_links(&self, from: RouterId, origins: &[Origin]) -> BTreeSet<LinkId> {
        let least = self.distance(from, origins);
        let next_hops = self.next_hops(from, origins).into_iter();
        next_hops.filter(|hop| Some(hop.cost) == least).map(|hop| hop.link).collect()
    }

    /// The other links whose neighbours do not send the packet back, the cheapest first.
    pub(crate) fn alternates(&self, from: RouterId, origins: &[Origin]) -> Vec<LinkId> {
        let Some(least) = self.distance(from, origins) else { return Vec::new() };
        let is_loop_free = |hop: &NextHop| {
            let back = self.distance(hop.neighbour, &[Origin { router: from, metric: least }]);
            hop.cost > least && self.distance(hop.neighbour, origins) < back
        };
        self.next_hops(from, origins).into_iter().filter(is_loop_free).map(|hop| hop.link).collect()
    }
}
