//! Fills each port's failover table: the other equal-cost next hops first, then the repair.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::fold::{Folder, Leg, unfolded};
use super::{Network, Summary, share};
use crate::ir::{Alternative, Failover, PortId, RouterRules, Stack};
use crate::topology::RouterId;
use crate::{Label, Repair, Segment};

/// A repair that is too deep, and waits for binding SIDs.
struct Deep {
    entry: usize,
    alternative: usize,
    legs: Vec<Leg>,
    /// A policy's labels may lie below it, so there is no room to keep its last leg apart.
    fold_whole: bool,
}

/// What is left to do for one router's tables, once all routers have theirs.
#[derive(Default)]
pub(super) struct Tables {
    deep: Vec<Deep>,
    summary: Summary,
}

struct Builder<'a> {
    network: &'a Network<'a>,
    labels_below: &'a FxHashMap<Label, usize>,
    router: RouterId,
    entries: Vec<Failover>,
    lists: Vec<Arc<[Alternative]>>,
    tables: Tables,
}

pub(super) fn compile(
    network: &Network,
    labels_below: &FxHashMap<Label, usize>,
    router: RouterId,
    rules: &mut RouterRules,
) -> Tables {
    let mut builder = Builder {
        network,
        labels_below,
        router,
        entries: Vec::new(),
        lists: Vec::new(),
        tables: Tables::default(),
    };
    let mut alternatives = Vec::new();
    for edge in network.distances.graph.edges(router) {
        let repairer = network.repairer(router, edge);
        let protected = network.topology.settings.protect.has_repairs();
        for to in network.destinations_behind(router, edge) {
            let repair = protected.then(|| repairer.repair(to)).flatten();
            let primary_cost = network.distances.between(router, to);
            builder.tables.summary.count(
                network.topology.settings.protect,
                repair.as_ref(),
                primary_cost,
            );
            let Some(repair) = repair else { continue };
            alternatives.clear();
            let siblings = network.group(router, to).filter(|&port| port != edge.port);
            alternatives.extend(siblings.map(|port| Alternative {
                port,
                labels: Stack::new(),
                weight: 1,
            }));
            if network.group(router, to).any(|port| port == edge.port) {
                builder.add(edge.port, network.sids.nodes[to], &mut alternatives, &repair);
            }
        }
        // An adjacency is repaired to its far end, where the next segment starts.
        if let Some(repair) = protected.then(|| repairer.repair(edge.to)).flatten() {
            builder.add(
                edge.port,
                network.sids.adjacency(router, edge.port),
                &mut Vec::new(),
                &repair,
            );
        }
    }
    rules.failover = builder.entries;
    rules.failover.shrink_to_fit();
    builder.tables
}

impl Builder<'_> {
    fn add(
        &mut self,
        port: PortId,
        label: Label,
        alternatives: &mut Vec<Alternative>,
        repair: &Repair,
    ) {
        let (via, neighbour) = self.network.across(self.router, repair.via);
        let is_sibling =
            repair.segments.len() == 1 && alternatives.iter().any(|sibling| sibling.port == via);
        if !is_sibling {
            let labels = self.stack_for(label, neighbour, repair.segments(), alternatives.len());
            alternatives.push(Alternative {
                port: via,
                labels,
                weight: alternatives.is_empty().into(),
            });
        }
        let alternatives =
            if is_sibling { share(&mut self.lists, alternatives) } else { alternatives[..].into() };
        self.entries.push(Failover { port, label, protects: repair.protects, alternatives });
    }

    /// The labels for the next entry's alternative number `alternative`; empty until folded.
    fn stack_for(
        &mut self,
        label: Label,
        start: RouterId,
        segments: &[Segment],
        alternative: usize,
    ) -> Stack {
        let below = self.labels_below.get(&label).copied().unwrap_or(0);
        let mut legs = self.network.legs(self.router, start, segments);
        for leg in &mut legs {
            leg.room -= below;
        }
        unfolded(&legs).unwrap_or_else(|| {
            let entry = self.entries.len();
            self.tables.deep.push(Deep { entry, alternative, legs, fold_whole: below > 0 });
            Stack::new()
        })
    }
}

impl Tables {
    pub(super) fn finish(self, folder: &mut Folder, rules: &mut RouterRules) -> Summary {
        for deep in self.deep {
            let alternatives = Arc::make_mut(&mut rules.failover[deep.entry].alternatives);
            alternatives[deep.alternative].labels = folder.fold_repair(&deep.legs, deep.fold_whole);
        }
        self.summary
    }
}
