//! The shortest paths that a lab's routers should have, by whatever they learn them.

use std::collections::{BTreeSet, HashMap};

use petgraph::algo::dijkstra;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::{EdgeFiltered, EdgeRef};
use sidestep_planner::Metric;
use sidestep_planner::topology::{LinkId, RouterId, Topology};

/// A router that has a prefix, and its metric for it.
pub(crate) type Exit = (RouterId, u64);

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
            for [near, far] in [[0, 1], [1, 0]].map(|sides| sides.map(|side| &link.ends[side])) {
                graph.add_edge(routers[near.router], routers[far.router], (id, cost(near.metric)));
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

    fn distance(&self, from: RouterId, exits: &[Exit]) -> Option<u64> {
        let to = |&(exit, metric): &Exit| {
            Some(self.distances[from].get(&NodeIndex::new(exit))? + metric)
        };
        exits.iter().filter_map(to).min()
    }

    /// Each link by which the exits can be reached: the cost that way, the link and the neighbour.
    fn ways(&self, from: RouterId, exits: &[Exit]) -> BTreeSet<(u64, LinkId, RouterId)> {
        let way = |edge: petgraph::graph::EdgeReference<(LinkId, u64)>| {
            let (neighbour, &(link, cost)) = (edge.target().index(), edge.weight());
            let is_exit = exits.iter().any(|exit| exit.0 == neighbour);
            (is_exit || !self.topology.routers[neighbour].no_transit).then_some(())?;
            Some((cost + self.distance(neighbour, exits)?, link, neighbour))
        };
        self.graph.edges(NodeIndex::new(from)).filter_map(way).collect()
    }

    pub(crate) fn first_links(&self, from: RouterId, exits: &[Exit]) -> BTreeSet<LinkId> {
        let least = self.distance(from, exits);
        self.ways(from, exits)
            .into_iter()
            .filter(|way| Some(way.0) == least)
            .map(|way| way.1)
            .collect()
    }

    /// The other links whose neighbours do not send the packet back, the cheapest first.
    pub(crate) fn alternates(&self, from: RouterId, exits: &[Exit]) -> Vec<LinkId> {
        let Some(least) = self.distance(from, exits) else { return Vec::new() };
        let is_loop_free = |&(cost, _, neighbour): &(u64, LinkId, RouterId)| {
            let back = self.distance(neighbour, &[(from, least)]);
            cost > least && self.distance(neighbour, exits) < back
        };
        self.ways(from, exits).into_iter().filter(is_loop_free).map(|way| way.1).collect()
    }
}
