//! Lists every repair of a network.

use ipnet::IpNet;
use rayon::prelude::*;

use super::network::Network;
use crate::ir::ExitSet;
use crate::paths::{ExitRow, Graph, Obstacle, RepairRow, Unprotected};
use crate::topology::{LinkId, RouterId};
use crate::{Label, Progress};

/// Every repair of a network, before any is folded into binding SIDs.
#[non_exhaustive]
pub struct Repairs {
    /// Each router's node SID.
    pub sids: Vec<Label>,
    pub rows: Vec<RepairRow>,
    /// Each set of exits, with the prefixes that it shares.
    pub exit_sets: Vec<(ExitSet, Vec<IpNet>)>,
    pub exit_rows: Vec<ExitRow>,
    /// The graph as it would be if every router carried transit.
    open_graph: Graph,
}

impl Repairs {
    pub(super) fn of(network: Network, progress: Progress) -> Self {
        let routers = network.len();
        let of_router = |router| {
            let rows = rows_of(&network, router);
            progress(1, routers as u64);
            rows
        };
        let (rows, exit_rows): (Vec<_>, Vec<_>) =
            (0..routers).into_par_iter().map(of_router).unzip();
        Self {
            sids: network.sids.nodes,
            rows: rows.into_iter().flatten().collect(),
            exit_sets: network.anycasts.into_iter().map(|it| (it.set, it.prefixes)).collect(),
            exit_rows: exit_rows.into_iter().flatten().collect(),
            open_graph: Graph::new(vec![false; routers], network.links, &[]),
        }
    }

    /// Gives the reason why a row of this link has no repair toward these routers.
    pub fn reasons(&self, link: LinkId) -> impl Fn(RouterId, &[RouterId]) -> Unprotected + use<> {
        let components = self.open_graph.components(&Obstacle::links(vec![link]));
        move |from, to| match to.iter().any(|&to| components.joins(from, to)) {
            true => Unprotected::NoTransit,
            false => Unprotected::Bridge,
        }
    }
}

fn rows_of(network: &Network, router: RouterId) -> (Vec<RepairRow>, Vec<ExitRow>) {
    let (mut rows, mut exit_rows) = (Vec::new(), Vec::new());
    for edge in network.distances.graph.edges(router) {
        let link = edge.link;
        let repairer = network.repairer(router, edge);
        for destination in network.destinations_behind(router, edge) {
            rows.push(RepairRow {
                router,
                link,
                destination,
                repair: repairer.repair(destination),
            });
        }
        for (exit_set, anycast) in network.anycasts.iter().enumerate() {
            if network.anycast_hops(router, anycast).any(|hop| hop.link == link) {
                let repair = repairer.repair_to_nearest(&anycast.set.exits);
                exit_rows.push(ExitRow { router, link, exit_set, repair });
            }
        }
    }
    (rows, exit_rows)
}
