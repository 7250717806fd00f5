//! The SIDs that lead to the nearest of several exits.

use ipnet::IpNet;
use rayon::prelude::*;

use super::sids::Sids;

use crate::ir::{Exit, ExitSet};
use crate::paths::{Cost, Graph, Obstacle};
use crate::topology::{RouterId, Topology};

pub(super) struct Anycast {
    pub set: ExitSet,
    pub prefixes: Vec<IpNet>,
    /// The cost from each router to its nearest exit.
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
