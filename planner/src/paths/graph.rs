//! The network as a weighted graph.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::ir::{Exit, Plan, PlanLink, PortId};
use crate::topology::{LinkId, RouterId};

pub(crate) type Cost = u64;

/// Small enough that three of them add up without overflow.
pub(crate) const UNREACHABLE: Cost = Cost::MAX / 4;
/// The cost of a link known to be down: more than any path of live links.
///
/// Such a link stays in the plan as a last resort, so that it carries traffic again if it returns
/// while no controller runs.
pub(crate) const DOWN: Cost = 1 << 40;

/// A link, seen from one of its routers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Edge {
    pub link: LinkId,
    pub port: PortId,
    pub to: RouterId,
    pub cost: Cost,

    pub reverse_cost: Cost,
}

pub(crate) struct Graph {
    edges: Vec<Vec<Edge>>,
    /// Each link's first router, and the link as that router sees it.
    links: Vec<(RouterId, Edge)>,
    no_transit: Vec<bool>,
}

/// What a path must stay off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Obstacle {
    pub links: Vec<LinkId>,
    pub routers: Vec<RouterId>,
}

impl Obstacle {
    pub(crate) fn links(links: Vec<LinkId>) -> Self {
        Self { links, routers: Vec::new() }
    }

    pub(crate) fn blocks(&self, edge: &Edge) -> bool {
        self.links.contains(&edge.link) || self.routers.contains(&edge.to)
    }
}

impl Graph {
    pub(crate) fn of(plan: &Plan) -> Self {
        let no_transit = (0..plan.routers.len()).map(|router| plan.no_transit.contains(&router));
        Self::new(no_transit.collect(), &plan.links, &[])
    }

    /// `no_transit` has an entry for each router.
    pub(crate) fn new(no_transit: Vec<bool>, links: &[PlanLink], down: &[LinkId]) -> Self {
        Self::with_costs(no_transit, links, |link, end| match down.contains(&link) {
            true => DOWN,
            false => links[link].metrics[end].get().into(),
        })
    }

    /// `cost_from` gives the cost of leaving by one end of a link, in place of its metric.
    pub(crate) fn with_costs(
        no_transit: Vec<bool>,
        links: &[PlanLink],
        cost_from: impl Fn(LinkId, usize) -> Cost,
    ) -> Self {
        let edges = vec![Vec::new(); no_transit.len()];
        let mut graph = Self { edges, links: Vec::new(), no_transit };
        for (id, link) in links.iter().enumerate() {
            let from = |end: usize| Edge {
                link: id,
                port: link.ports[end],
                to: link.routers[1 - end],
                cost: cost_from(id, end),
                reverse_cost: cost_from(id, 1 - end),
            };
            graph.edges[link.routers[0]].push(from(0));
            graph.edges[link.routers[1]].push(from(1));
            graph.links.push((link.routers[0], from(0)));
        }
        graph
    }

    pub(crate) fn len(&self) -> usize {
        self.edges.len()
    }

    /// A link's first router, and the link as that router sees it.
    pub(crate) fn link(&self, link: LinkId) -> (RouterId, Edge) {
        self.links[link]
    }

    pub(crate) fn links(&self) -> &[(RouterId, Edge)] {
        &self.links
    }

    pub(crate) fn carries_transit(&self, router: RouterId) -> bool {
        !self.no_transit[router]
    }

    pub(crate) fn is_symmetric(&self) -> bool {
        self.links.iter().all(|(_, edge)| edge.cost == edge.reverse_cost)
    }

    pub(crate) fn edges(&self, router: RouterId) -> &[Edge] {
        &self.edges[router]
    }

    /// Whether a path that starts or ends at `end` may have `router` on it.
    pub(crate) fn admits(&self, router: RouterId, end: RouterId) -> bool {
        router == end || !self.no_transit[router]
    }

    /// The cost from `source` to each router, and the reachable routers, nearest first.
    pub(crate) fn costs_from(
        &self,
        source: RouterId,
        obstacle: &Obstacle,
    ) -> (Vec<Cost>, Vec<RouterId>) {
        self.dijkstra(&[Exit::at(source)], obstacle, |edge| edge.cost)
    }

    pub(crate) fn costs_to(&self, destination: RouterId, obstacle: &Obstacle) -> Vec<Cost> {
        self.costs_to_nearest(&[Exit::at(destination)], obstacle)
    }

    /// Each router's cost to its nearest exit. An exit that carries no transit uses only itself, as
    /// it could not pass on to another exit what is sent to it.
    pub(crate) fn costs_to_nearest(&self, exits: &[Exit], obstacle: &Obstacle) -> Vec<Cost> {
        let is_up = |exit: &&Exit| !obstacle.routers.contains(&exit.router);
        let exits: Vec<_> = exits.iter().filter(is_up).copied().collect();
        self.dijkstra(&exits, obstacle, |edge| edge.reverse_cost).0
    }

    /// Whether `edge` starts a shortest path to the nearest of `exits`, by their `costs`.
    pub(crate) fn leads_to_nearest(
        &self,
        from: RouterId,
        edge: &Edge,
        exits: &[Exit],
        costs: &[Cost],
    ) -> bool {
        let stays = |exit: &Exit| exit.router == from && Cost::from(exit.metric) == costs[from];
        edge.cost + costs[edge.to] == costs[from]
            && self.admits_toward(edge.to, exits)
            && !exits.iter().any(stays)
    }

    pub(crate) fn admits_toward(&self, router: RouterId, exits: &[Exit]) -> bool {
        !self.no_transit[router] || exits.iter().any(|exit| exit.router == router)
    }

    // petgraph's version returns a hash map and no order, and this runs once for each port.
    fn dijkstra(
        &self,
        roots: &[Exit],
        obstacle: &Obstacle,
        cost_of: impl Fn(&Edge) -> Cost,
    ) -> (Vec<Cost>, Vec<RouterId>) {
        let mut costs = vec![UNREACHABLE; self.len()];
        let mut order = Vec::with_capacity(self.len());
        let mut heap = BinaryHeap::new();
        for root in roots {
            costs[root.router] = root.metric.into();
            heap.push(Reverse((costs[root.router], root.router)));
        }
        let is_pinned = |router| self.no_transit[router] && self.admits_toward(router, roots);
        while let Some(Reverse((cost, at))) = heap.pop() {
            if cost > costs[at] {
                continue;
            }
            order.push(at);
            if !self.admits_toward(at, roots) {
                continue;
            }
            for edge in &self.edges[at] {
                let further = cost + cost_of(edge);
                if further < costs[edge.to] && !obstacle.blocks(edge) && !is_pinned(edge.to) {
                    costs[edge.to] = further;
                    heap.push(Reverse((further, edge.to)));
                }
            }
        }
        (costs, order)
    }
}
