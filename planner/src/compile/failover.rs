//! Fills each port's failover table: the other equal-cost next hops first, then the repair.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::fold::{Folder, Leg, unfolded};
use super::network::Network;
use super::primary::share;
use super::summary::Summary;
use crate::ir::{Alternative, Exit, Failover, PortId, RouterRules, Stack};
use crate::paths::{Edge, Repairer};
use crate::topology::RouterId;
use crate::{Label, LanCover, Repair, Segment};

/// A repair that is too deep, and waits for binding SIDs.
struct DeepRepair {
    entry: usize,
    alternative: usize,
    legs: Vec<Leg>,
    /// A policy's labels may lie below it, so there is no room to keep its last leg apart.
    fold_whole: bool,
}

/// What is left to do for one router's tables, once all routers have theirs.
#[derive(Default)]
pub(super) struct Unfinished {
    deep: Vec<DeepRepair>,
    summary: Summary,
}

/// The port whose table is being filled.
#[derive(Clone, Copy)]
struct ProtectedPort<'a> {
    id: PortId,
    repairer: &'a Repairer<'a>,
}

struct Builder<'a> {
    network: &'a Network<'a>,
    labels_below: &'a FxHashMap<Label, usize>,
    router: RouterId,
    entries: Vec<Failover>,
    lists: Vec<Arc<[Alternative]>>,
    unfinished: Unfinished,
}

pub(super) fn compile(
    network: &Network,
    labels_below: &FxHashMap<Label, usize>,
    router: RouterId,
    rules: &mut RouterRules,
) -> Unfinished {
    let mut builder = Builder {
        network,
        labels_below,
        router,
        entries: Vec::new(),
        lists: Vec::new(),
        unfinished: Unfinished::default(),
    };
    for edge in network.distances.graph.edges(router) {
        builder.protect(edge);
    }
    rules.failover = builder.entries;
    rules.failover.shrink_to_fit();
    builder.unfinished
}

impl Builder<'_> {
    fn protect(&mut self, edge: &Edge) {
        let (network, router) = (self.network, self.router);
        let protect = network.topology.settings.protect;
        let repairer = network.repairer(router, edge);
        let port = ProtectedPort { id: edge.port, repairer: &repairer };
        let repair_to = |to| protect.has_repairs().then(|| repairer.repair(to)).flatten();
        let mut group = Vec::new();
        for to in network.destinations_behind(router, edge) {
            let repair = repair_to(to);
            let primary_cost = network.distances.between(router, to);
            self.unfinished.summary.count(protect, repair.as_ref(), primary_cost);
            group.clear();
            group.extend(network.group(router, to));
            if repair.is_some() && group.contains(&edge.port) {
                let exits = [Exit::at(to)];
                self.add(port, network.sids.nodes[to], &group, repair.as_ref(), &exits);
            }
        }
        // An adjacency is repaired to the neighbour, where the next segment starts.
        if let Some(repair) = repair_to(edge.to) {
            let label = network.sids.adjacency(router, edge.port);
            self.add(port, label, &[], Some(&repair), &[Exit::at(edge.to)]);
        }
        for anycast in network.anycasts.iter().filter(|_| protect.has_repairs()) {
            let group = network.anycast_group(router, anycast);
            if group.contains(&edge.port) {
                let repair = repairer.repair_to_nearest(&anycast.set.exits);
                self.add(port, anycast.set.sid, &group, repair.as_ref(), &anycast.set.exits);
            }
        }
    }

    /// `group` has the label's next hops, and `exits` the routers at which it ends.
    fn add(
        &mut self,
        port: ProtectedPort,
        label: Label,
        group: &[PortId],
        repair: Option<&Repair>,
        exits: &[Exit],
    ) {
        let siblings = group.iter().filter(|&&sibling| sibling != port.id);
        let mut alternatives: SmallVec<[_; 4]> =
            siblings.map(|&port| Alternative::new(port, Stack::new(), 1)).collect();
        let crosses_lan = repair.is_some_and(|it| it.lan.is_some_and(|lan| lan != LanCover::Lan));
        let without_carrier = crosses_lan.then(|| port.repairer.without_carrier(exits)).flatten();
        let mut has_labels = false;
        for repair in repair.into_iter().chain(&without_carrier) {
            let (via, neighbour) = self.network.across(self.router, repair.via);
            let is_sibling = repair.segments.len() == 1 && exits.len() == 1 && group.contains(&via);
            if !is_sibling {
                let labels =
                    self.stack_for(label, neighbour, repair.segments(), alternatives.len());
                // A repair takes traffic at once only if no other alternative comes before it.
                let weight = u8::from(alternatives.is_empty());
                alternatives.push(Alternative::new(via, labels, weight));
                has_labels = true;
            }
        }
        if alternatives.is_empty() {
            return;
        }
        let alternatives = if has_labels {
            alternatives[..].into()
        } else {
            share(&mut self.lists, &alternatives)
        };
        // With no repair, the router falls back on its own exit, which works whatever else has
        // failed.
        let protects = repair.map_or(self.network.topology.settings.protect, |it| it.protects);
        self.entries.push(Failover { port: port.id, label, protects, alternatives });
    }

    /// The labels for the alternative at this position of the entry being built. If they are too
    /// deep, the stack stays empty until they are folded.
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
            self.unfinished.deep.push(DeepRepair {
                entry,
                alternative,
                legs,
                fold_whole: below > 0,
            });
            Stack::new()
        })
    }
}

impl Unfinished {
    pub(super) fn finish(self, folder: &mut Folder, rules: &mut RouterRules) -> Summary {
        self.fold(folder, |deep, labels| {
            let alternatives = Arc::make_mut(&mut rules.failover[deep.entry].alternatives);
            alternatives[deep.alternative].labels = labels;
        })
    }

    /// Makes the bindings as [`Self::finish`] does, for a router whose rules are not kept.
    pub(super) fn finish_without_rules(self, folder: &mut Folder) -> Summary {
        self.fold(folder, |_, _| ())
    }

    fn fold(self, folder: &mut Folder, mut install: impl FnMut(&DeepRepair, Stack)) -> Summary {
        for deep in self.deep {
            install(&deep, folder.fold_repair(&deep.legs, deep.fold_whole));
        }
        self.summary
    }
}
