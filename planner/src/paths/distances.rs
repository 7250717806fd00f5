//! The cost between any two routers, and what their shortest paths cross.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::{Cost, Edge, Graph, Obstacle};
use crate::topology::RouterId;

pub(crate) struct Distances {
    pub graph: Graph,
    /// The costs from each router.
    costs_from: Vec<OnceLock<Vec<Cost>>>,
    /// The costs to each router. It is empty in a symmetric graph, where `costs_from` serves.
    costs_to: Vec<OnceLock<Vec<Cost>>>,
}

/// One passage through an obstacle. It goes over a link in one direction, or through a router at no
/// cost.
pub(crate) struct Crossing<'a> {
    graph: &'a Graph,
    ends: [RouterId; 2],
    cost: Cost,
    to_start: &'a [Cost],
    from_end: &'a [Cost],
}

impl Crossing<'_> {
    /// Whether a path from `from` to `to` may take this crossing and cost no more than `cost`.
    pub(crate) fn is_within(&self, cost: Cost, from: RouterId, to: RouterId) -> bool {
        let [start, end] = self.ends;
        self.to_start[from] + self.cost + self.from_end[to] <= cost
            && match start == end {
                true => start == from || self.graph.admits(start, to),
                false => self.graph.admits(start, from) && self.graph.admits(end, to),
            }
    }
}

impl Distances {
    pub(crate) fn new(graph: Graph) -> Self {
        let distances = Self::on_demand(graph);
        (0..distances.graph.len()).into_par_iter().for_each(|router| _ = distances.from(router));
        distances
    }

    /// Works out each router's costs when they are first needed. Planning one router needs few.
    pub(crate) fn on_demand(graph: Graph) -> Self {
        let costs_from = vec![OnceLock::new(); graph.len()];
        let costs_to = if graph.is_symmetric() { Vec::new() } else { costs_from.clone() };
        Self { graph, costs_from, costs_to }
    }

    pub(crate) fn from(&self, router: RouterId) -> &[Cost] {
        self.costs_from[router]
            .get_or_init(|| self.graph.costs_from(router, &Obstacle::default()).0)
    }

    fn to(&self, router: RouterId) -> &[Cost] {
        match self.costs_to.get(router) {
            Some(costs) => costs.get_or_init(|| self.graph.costs_to(router, &Obstacle::default())),
            None => self.from(router),
        }
    }

    pub(crate) fn between(&self, from: RouterId, to: RouterId) -> Cost {
        self.from(from)[to]
    }

    /// Whether `edge` of `from` starts a shortest path to `to`.
    pub(crate) fn is_primary(&self, from: RouterId, edge: &Edge, to: RouterId) -> bool {
        edge.cost + self.between(edge.to, to) == self.between(from, to)
            && self.graph.admits(edge.to, to)
    }

    pub(crate) fn next_hops(&self, from: RouterId, to: RouterId) -> impl Iterator<Item = &Edge> {
        self.graph.edges(from).iter().filter(move |edge| self.is_primary(from, edge, to))
    }

    /// Whether some shortest path from `from` to `to` passes `router`.
    pub(crate) fn passes(&self, from: RouterId, router: RouterId, to: RouterId) -> bool {
        self.between(from, router) + self.between(router, to) == self.between(from, to)
            && (router == from || self.graph.admits(router, to))
    }

    /// Whether every shortest path from `from` to `to` stays off the obstacle.
    pub(crate) fn is_safe(&self, from: RouterId, to: RouterId, obstacle: &Obstacle) -> bool {
        let cost = self.between(from, to);
        !self.crossings(obstacle).any(|crossing| crossing.is_within(cost, from, to))
    }

    pub(crate) fn crossings(&self, obstacle: &Obstacle) -> impl Iterator<Item = Crossing<'_>> {
        let routers = obstacle.routers.iter().map(|&router| ([router; 2], 0));
        let links = obstacle.links.iter().flat_map(|&link| {
            let (first, edge) = self.graph.link(link);
            [([first, edge.to], edge.cost), ([edge.to, first], edge.reverse_cost)]
        });
        routers.chain(links).map(|(ends, cost)| Crossing {
            graph: &self.graph,
            ends,
            cost,
            to_start: self.to(ends[0]),
            from_end: self.from(ends[1]),
        })
    }
}
