//! The SIDs that lead to the nearest of several exits.

use ipnet::IpNet;
use rayon::prelude::*;

use super::Network;
use super::sids::Sids;
use crate::Label;
use crate::ir::{Exit, ExitSet, MAX_NEXT_HOPS, PortId};
use crate::paths::{Cost, Edge, Graph, Obstacle, UNREACHABLE};
use crate::topology::{RouterId, Topology};

pub(super) struct Anycast {
    pub set: ExitSet,
    pub prefixes: Vec<IpNet>,
    /// From each router to its nearest exit.
    pub costs: Vec<Cost>,
}

impl Anycast {
    pub(super) fn all(
        shared: impl IntoIterator<Item = (Vec<Exit>, Vec<IpNet>)>,
        topology: &Topology,
        graph: &Graph,
        sids: &mut Sids,
    ) -> Vec<Self> {
        let labelled = shared.into_iter().map(|(exits, prefixes)| {
            (ExitSet { sid: sids.add_anycast(topology, &exits), exits }, prefixes)
        });
        let with_costs = |(set, prefixes): (ExitSet, _)| {
            let costs = graph.costs_to_nearest(&set.exits, &Obstacle::default());
            Self { set, prefixes, costs }
        };
        labelled.collect::<Vec<_>>().into_par_iter().map(with_costs).collect()
    }

    pub(super) fn has_exit(&self, router: RouterId) -> bool {
        self.set.exits.iter().any(|exit| exit.router == router)
    }
}

impl Network<'_> {
    /// None at an exit that is its own nearest.
    pub(super) fn anycast_hops<'n>(
        &'n self,
        router: RouterId,
        anycast: &'n Anycast,
    ) -> impl Iterator<Item = &'n Edge> {
        let graph = &self.distances.graph;
        let leads_there = move |edge: &&Edge| {
            graph.leads_to_nearest(router, edge, &anycast.set.exits, &anycast.costs)
        };
        graph.edges(router).iter().filter(leads_there).take(MAX_NEXT_HOPS)
    }

    pub(super) fn anycast_group(&self, router: RouterId, anycast: &Anycast) -> Vec<PortId> {
        self.anycast_hops(router, anycast).map(|edge| edge.port).collect()
    }

    /// An exit that delivers falls back on the nearest other, and one that does not, on itself.
    pub(super) fn fallback(&self, router: RouterId, anycast: &Anycast) -> Option<Label> {
        if !anycast.has_exit(router) || !self.topology.settings.protect.has_repairs() {
            return None;
        }
        if self.anycast_hops(router, anycast).next().is_some() {
            return Some(self.sids.nodes[router]);
        }
        let others = anycast.set.exits.iter().filter(|exit| exit.router != router);
        let cost =
            |exit: &Exit| self.distances.between(router, exit.router) + Cost::from(exit.metric);
        let nearest = others.min_by_key(|exit| cost(exit)).filter(|exit| cost(exit) < UNREACHABLE);
        nearest.map(|exit| self.sids.nodes[exit.router])
    }
}
