//! Checks one destination from every source, under every scenario.

use std::borrow::Cow;
use std::collections::BTreeSet;

use ipnet::IpNet;
use rustc_hash::FxHashSet;

use super::scenario::{Family, Scenario};
use super::trace::{End, Path, faulty_path, first_path};
use super::walk::{Baseline, Fate, State, Walk};
use super::{Failures, Fault, FaultKind, Report, Scope, Tally};
use crate::Depth;
use crate::interpret::DropReason;
use crate::ir::{Plan, PrefixRule};
use crate::paths::{Edge, Graph};
use crate::topology::{Protection, RouterId};

/// A router with no prefix is still a destination: its SID is tried by way of its first address.
pub(super) fn with_every_router_addressed(plan: &Plan) -> Cow<'_, Plan> {
    let bare = plan
        .routers
        .iter()
        .filter(|router| !router.prefixes.iter().any(|rule| rule.push.is_empty()));
    let bare: Vec<_> = bare
        .filter_map(|router| Some((IpNet::from(*router.addresses.first()?), router.sid)))
        .collect();
    let mut plan = Cow::Borrowed(plan);
    if !bare.is_empty() {
        for router in &mut plan.to_mut().routers {
            router.prefixes.extend(bare.iter().map(|&(prefix, sid)| {
                let push = Some(sid).filter(|&sid| sid != router.sid).into_iter().collect();
                PrefixRule { prefix, push, keep_waypoints: false }
            }));
            router.sort();
        }
    }
    plan
}

/// The router with the longest prefix of its own that covers `prefix`.
pub(super) fn owner_of(plan: &Plan, prefix: IpNet) -> Option<RouterId> {
    let own = |router: RouterId| {
        let rule = plan.routers[router].prefix_rule(prefix).filter(|rule| rule.push.is_empty())?;
        Some((rule.prefix.prefix_len(), std::cmp::Reverse(router)))
    };
    (0..plan.routers.len()).filter_map(own).max().map(|(_, router)| router.0)
}

/// One prefix for each way of being treated: prefixes that every router pushes alike share a walk.
pub(super) fn distinct(plan: &Plan) -> Vec<IpNet> {
    let mut prefixes = FxHashSet::default();
    for router in &plan.routers {
        prefixes.extend(router.prefixes.iter().map(|rule| rule.prefix));
    }
    let mut seen = FxHashSet::default();
    let is_new = |&prefix: &IpNet| {
        let rules = plan.routers.iter().map(|router| router.prefix_rule(prefix));
        seen.insert(rules.map(|rule| rule.map(|r| (&r.push, r.keep_waypoints))).collect::<Vec<_>>())
    };
    BTreeSet::from_iter(prefixes).into_iter().filter(is_new).collect()
}

pub(super) struct Check<'a> {
    pub plan: &'a Plan,
    pub graph: &'a Graph,
    pub families: &'a [Family],
    pub scope: Scope<'a>,
    /// Every router falls back on the IGP, so any path that is left must be found.
    pub has_igp: bool,
}

impl Check<'_> {
    pub(super) fn run(&self, &destination: &IpNet) -> Report {
        let mut report = Report::new(self.families);
        let intact = Scenario::new(self.graph, Failures::default());
        let Some(owner) = owner_of(self.plan, destination) else {
            report
                .fault(|| Fault::new(FaultKind::NoOwner, destination, &intact, Path::stuck_at(0)));
            return report;
        };
        let mut walk = Walk::new(self.plan, self.graph, &intact, owner);
        let mut sources = Vec::new();
        for router in (0..self.graph.len()).filter(|&router| intact.joins(router, owner)) {
            report.pairs += 1;
            let Some(start) = Walk::start(self.plan, router, destination) else {
                report.fault(|| {
                    Fault::new(FaultKind::Drop, destination, &intact, Path::stuck_at(router))
                });
                continue;
            };
            let fate = walk.fate(&start);
            report.deepest = report.deepest.max(fate.deepest);
            self.judge(&mut report, &mut walk, destination, &start, fate, Duty::Deliver);
            sources.push(start);
        }
        if report.fault_count == 0 {
            let baseline = walk.into_baseline();
            for (row, family) in self.families.iter().enumerate() {
                for scenario in &family.scenarios {
                    let walk =
                        Walk::new(self.plan, self.graph, scenario, owner).skipping(&baseline);
                    let case = Case { destination, row, claim: family.claim };
                    self.try_scenario(&mut report, walk, &baseline, &sources, &case);
                }
            }
        }
        report
    }

    fn try_scenario(
        &self,
        report: &mut Report,
        walk: Walk,
        baseline: &Baseline,
        sources: &[State],
        case: &Case,
    ) {
        let scenario = walk.scenario;
        let meets_failure = |start: &&State| {
            baseline.links_of(start).is_some_and(|links| links.meets(&walk.changed_links))
                && !scenario.obstacle.routers.contains(&start.router)
        };
        let affected: Vec<_> = sources.iter().filter(meets_failure).collect();
        let whole_ladder = matches!(self.scope, Scope::UpTo { .. });
        let mut walk = walk.following_advice(whole_ladder);

        // The first round is the first packet. Later ones follow what the routers tell each other.
        let mut rounds = Vec::new();
        loop {
            let fates: Vec<_> = affected.iter().map(|start| walk.fate(start)).collect();
            for (start, &fate) in affected.iter().zip(&fates) {
                report.deepest = report.deepest.max(fate.deepest);
                let duty = self.duty(&walk, start, fate, case.claim);
                self.judge(report, &mut walk, case.destination, start, fate, duty);
            }
            rounds.truncate(1);
            rounds.push(fates);
            if !walk.take_advice() {
                break;
            }
        }
        let (first, settled) = (&rounds[0], &rounds[rounds.len() - 1]);
        for ((start, first), settled) in affected.iter().zip(first).zip(settled) {
            let connected = scenario.joins(start.router, walk.owner);
            let shortest = (whole_ladder && connected).then(|| walk.shortest_cost(start.router));
            Tally::count(&mut report.rows[case.row], connected, first, settled, shortest);
        }
    }

    fn duty(&self, walk: &Walk, start: &State, fate: Fate, claim: Option<Protection>) -> Duty {
        let falls_short = fate.dropped || fate.uses_igp;
        if !walk.scenario.joins(start.router, walk.owner)
            || falls_short && self.has_lost_a_waypoint(walk, start)
            || falls_short && self.may_be_stranded(walk, start)
        {
            Duty::NotLoop
        } else if claim.is_some_and(|claim| claim != Protection::Srlg || !fate.link_only) {
            Duty::Repair
        } else if self.has_igp || walk.scenario.dead_links.is_empty() {
            Duty::Deliver
        } else {
            Duty::NotLoop
        }
    }

    /// A router without transit may hand a packet to a neighbour whose only way on is back.
    fn may_be_stranded(&self, walk: &Walk, start: &State) -> bool {
        let is_dead_end = |edge: &Edge| {
            self.graph.admits(edge.to, walk.owner)
                && !walk.scenario.obstacle.blocks(edge)
                && !walk.scenario.joins(edge.to, walk.owner)
        };
        !self.graph.admits(start.router, walk.owner)
            && self.graph.edges(start.router).iter().any(is_dead_end)
    }

    /// A policy that keeps its waypoints has no repair while one of them is cut off.
    fn has_lost_a_waypoint(&self, walk: &Walk, start: &State) -> bool {
        if !start.packet.keep_waypoints {
            return false;
        }
        let intact = Scenario::new(self.graph, Failures::default());
        let path = first_path(&Walk::new(self.plan, self.graph, &intact, walk.owner), start);
        let mut arriving = &start.packet.stack;
        let mut came_by_adjacency = false;
        path.hops.iter().any(|hop| {
            let sid = self.plan.routers[hop.router].sid;
            let popped = arriving.first() == Some(&sid) || *arriving != hop.stack;
            let is_waypoint = popped || came_by_adjacency;
            came_by_adjacency = popped;
            arriving = &hop.stack;
            is_waypoint && !walk.scenario.joins(hop.router, start.router)
        })
    }

    fn judge(
        &self,
        report: &mut Report,
        walk: &mut Walk,
        destination: IpNet,
        start: &State,
        fate: Fate,
        duty: Duty,
    ) {
        let breaks_duty = move |fate: Fate| {
            fate.loops
                || fate.misdelivered
                || fate.dropped && duty != Duty::NotLoop
                || fate.uses_igp && duty == Duty::Repair
        };
        if breaks_duty(fate) {
            report.fault(|| {
                let path = faulty_path(walk, start, breaks_duty);
                let kind = match path.end {
                    End::Loop => FaultKind::Loop,
                    End::Delivered if fate.misdelivered => FaultKind::Misdelivery,
                    End::Dropped(DropReason::TooDeep) => FaultKind::ExcessDepth,
                    _ if self.needs_only_room(walk, start, breaks_duty) => FaultKind::ExcessDepth,
                    End::Delivered => FaultKind::Unrepaired,
                    End::Dropped(_) | End::NoRule => FaultKind::Drop,
                };
                Fault::new(kind, destination, walk.scenario, path)
            });
        }
    }

    /// Routers pass over a repair that is too deep, so that fault shows as a missing repair.
    fn needs_only_room(
        &self,
        walk: &Walk,
        start: &State,
        breaks_duty: impl Fn(Fate) -> bool,
    ) -> bool {
        let peers =
            || self.plan.routers.iter().flat_map(|r| &r.ports).filter_map(|p| p.peer.as_ref());
        if peers().all(|peer| peer.max_depth == Depth::MAX) {
            return false;
        }
        let mut roomy = self.plan.clone();
        for peer in
            roomy.routers.iter_mut().flat_map(|r| &mut r.ports).filter_map(|p| p.peer.as_mut())
        {
            peer.max_depth = Depth::MAX;
        }
        !breaks_duty(Walk::new(&roomy, self.graph, walk.scenario, walk.owner).fate(start))
    }
}

struct Case {
    destination: IpNet,
    row: usize,
    claim: Option<Protection>,
}

/// What the plan owes a packet.
#[derive(Clone, Copy, PartialEq)]
enum Duty {
    NotLoop,
    Deliver,
    /// Deliver it without the IGP.
    Repair,
}
