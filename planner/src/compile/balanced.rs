//! Writes balanced backups and declared flows into a plan that has its shortest repairs.

use std::collections::BTreeMap;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use super::fold::{Folder, unfolded};
use super::network::Network;
use super::policy::Steered;
use super::sids::first_free;
use crate::balance::{self, DeclaredFlow, Entry, Problem, Routes, Solution, Steering};
use crate::ir::{Alternative, LabelAction, LabelRule, MAX_BACKUPS, Plan, PortId, PrefixRule};
use crate::load::{Capacities, Demands, ROUNDING, Stream, Traffic, lanes_of};
use crate::topology::{Balance, BalanceMethod, LinkId, RouterId};
use crate::{Label, Segment};

/// Tagged adjacency labels start here, between the plain adjacency labels and the bindings.
const FIRST_TAGGED: u32 = 32_000;

/// The tag of each flow on each link. A flow that is not listed has tag 0.
type Tags = FxHashMap<(usize, LinkId), u8>;

pub(super) struct Balancing<'a> {
    pub network: &'a Network<'a>,
    pub steered: &'a Steered,
    pub folder: &'a Folder<'a>,
    pub settings: Balance,
    pub down: &'a [LinkId],
    pub steering: Option<&'a Steering>,
}

impl Balancing<'_> {
    pub(super) fn apply_to(&self, shortest: &Plan) -> Plan {
        let network = self.network;
        let streams = Demands::of(network.topology).streams;
        let capacities = Capacities::new(network.topology, shortest, &streams);
        let background = self.steering.map_or(&[][..], |steering| &steering.background);
        let is_declared = |stream: &Stream| {
            let steered = |address| self.steered.covers(stream.ingress, address);
            stream.host.is_some_and(|addresses| !addresses.into_iter().any(steered))
        };
        let (declared, aggregates): (_, Vec<_>) = streams.iter().cloned().partition(is_declared);
        let problem = Problem {
            plan: shortest,
            routes: Routes::new(&network.distances, network.links),
            risk_groups: &network.risk_groups,
            capacities: &capacities,
            settings: self.settings,
            down: self.down,
            background,
        };
        let (flows, mut solutions) = problem.solve(declared, &aggregates);
        let plan = self.write(shortest, &flows, &solutions, None);

        // The solver's model is not exact for policies and for flows that a backup splits, so the
        // interpreter has the last word.
        let solved = solutions.len();
        if self.settings.method == BalanceMethod::Network {
            let traffic = Traffic::new(&plan, &streams, self.down);
            let is_no_worse = |solution: &Solution| {
                let mut load = traffic.after(solution.link).load;
                balance::add(&mut load, background, 1.0);
                load[lanes_of(solution.link)].fill(0.0);
                capacities.peak(&load) <= solution.shortest_peak * (1.0 + 10.0 * ROUNDING)
            };
            solutions = solutions.into_par_iter().filter(is_no_worse).collect();
        }
        let moved = self.steering.filter(|it| !it.tags.is_empty() && it.is_for(self.down));
        if solutions.len() == solved && moved.is_none() {
            return plan;
        }
        self.write(shortest, &flows, &solutions, moved)
    }

    fn write(
        &self,
        shortest: &Plan,
        flows: &[DeclaredFlow],
        solutions: &[Solution],
        moved: Option<&Steering>,
    ) -> Plan {
        let (mut plan, mut folder) = (shortest.clone(), self.folder.clone());
        let mut tags = Tags::default();
        // Backups are folded before flows, so that moving a flow leaves the backups' bindings
        // alone.
        for Solution { link, entries, .. } in solutions {
            for entry in entries {
                let order = entry.alternatives();
                self.write_entry(&mut plan, &mut folder, entry, &order);
                for (flow, backup) in entry.flows() {
                    let tag = order.iter().take(MAX_BACKUPS).position(|&(at, _)| at == backup);
                    tags.insert((flow, *link), tag.unwrap_or(0) as u8);
                }
            }
        }
        let labels = self.write_tag_labels(&mut plan, flows);
        for (index, flow) in flows.iter().enumerate() {
            let hops = flow.path.iter().map(|hop| Segment::Adjacency(hop.edge.link));
            let segments: Vec<_> = hops.chain([Segment::Node(flow.egress)]).collect();
            let mut legs = self.network.legs(flow.ingress, flow.ingress, &segments);
            for (leg, hop) in legs.iter_mut().zip(&flow.path) {
                let link = hop.edge.link;
                let moved =
                    moved.and_then(|it| it.tags.get(&(flow.ingress, flow.addresses[0], link)));
                let tag = moved.or(tags.get(&(index, link))).copied().unwrap_or(0);
                leg.label = labels[&(hop.from, hop.edge.port)][usize::from(tag)];
            }
            let push = unfolded(&legs).unwrap_or_else(|| folder.fold_above_destination(&legs));
            let rules = &mut plan.routers[flow.ingress].prefixes;
            for prefix in flow.addresses {
                let rule = PrefixRule::new(prefix, push.clone());
                match rules.binary_search_by_key(&prefix, |rule| rule.prefix) {
                    Ok(at) => rules[at] = rule,
                    Err(at) => rules.insert(at, rule),
                }
            }
        }
        folder.install(&mut plan.routers);
        plan.routers.iter_mut().for_each(|rules| rules.labels.sort_by_key(|rule| rule.label));
        plan
    }

    fn write_entry(
        &self,
        plan: &mut Plan,
        folder: &mut Folder,
        entry: &Entry,
        order: &[(usize, u8)],
    ) {
        let network = self.network;
        let label = network.sids.nodes[entry.destination];
        let table = &mut plan.routers[entry.router].failover;
        let Ok(at) = table.binary_search_by_key(&(entry.port, label), |it| (it.port, it.label))
        else {
            return;
        };
        let unbalanced = &table[at].alternatives;
        let below = self.steered.labels_below.get(&label).copied().unwrap_or(0);
        let alternative = |&(backup, weight): &(usize, u8)| {
            if let Some(known) = unbalanced.get(backup) {
                return Alternative { weight, ..known.clone() };
            }
            let backup = &entry.backups[backup];
            let (port, neighbour) = network.across(entry.router, backup.via);
            let mut legs = network.legs(entry.router, neighbour, &backup.segments);
            for leg in &mut legs {
                leg.room -= below;
            }
            let labels = unfolded(&legs).unwrap_or_else(|| folder.fold_repair(&legs, below > 0));
            Alternative::new(port, labels, weight)
        };
        table[at].alternatives = order.iter().map(alternative).collect();
    }

    /// Adds a label for every tag on every port that a flow crosses, so that the flow can later be
    /// moved to any backup.
    fn write_tag_labels(
        &self,
        plan: &mut Plan,
        flows: &[DeclaredFlow],
    ) -> BTreeMap<(RouterId, PortId), Vec<Label>> {
        let hops = flows.iter().flat_map(|flow| &flow.path);
        let mut labels: BTreeMap<_, _> =
            hops.map(|hop| ((hop.from, hop.edge.port), Vec::new())).collect();
        let mut taken = FxHashSet::default();
        for (&(router, port), labels) in &mut labels {
            for tag in 0..MAX_BACKUPS {
                let wanted = FIRST_TAGGED + (port.index() * MAX_BACKUPS + tag) as u32;
                let label = first_free(wanted, |label| {
                    !self.network.sids.is_taken(router, label) && !taken.contains(&(router, label))
                });
                taken.insert((router, label));
                labels.push(label);
                let action = LabelAction::Adjacency { port, backup: Some(tag as u8) };
                plan.routers[router].labels.push(LabelRule::new(label, action));
            }
        }
        labels
    }
}
