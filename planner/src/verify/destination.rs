//! Checks one destination from every source, under every scenario.

use ipnet::IpNet;

use super::baseline::Baseline;
use super::family::Family;
use super::intact::record_baseline;
use super::path::{End, Path, faulty_path, first_path};
use super::scenario::Scenario;
use super::state::{Fate, State};
use super::walk::Walk;
use super::{Failures, Fault, FaultKind, Report, exits_of};
use crate::Depth;
use crate::interpret::DropReason;
use crate::ir::{Exit, Plan};
use crate::paths::{Edge, Graph};
use crate::topology::{Protection, RouterId};

pub(super) struct Check<'a> {
    pub plan: &'a Plan,
    pub graph: &'a Graph,
    pub families: &'a [Family],
    /// Whether to follow the routers' advice to each other too, and to measure stretch.
    pub whole_ladder: bool,
    /// Every router falls back on the IGP, so any path that is left must be found.
    pub has_igp: bool,
}

impl Check<'_> {
    /// `number` is the destination's position among all.
    pub(super) fn run(&self, number: usize, destination: IpNet) -> Report {
        let mut report = Report::new(self.families);
        let intact = Scenario::new(self.graph, Failures::default());
        let exits = &exits_of(self.plan, destination)[..];
        if exits.is_empty() {
            report
                .fault(|| Fault::new(FaultKind::NoOwner, destination, &intact, Path::stuck_at(0)));
            return report;
        }
        let mut walk = Walk::new(self.plan, self.graph, &intact, exits);
        let mut sources = Vec::new();
        for router in (0..self.graph.len()).filter(|&router| intact.reaches_exit(router, exits)) {
            report.pairs += 1;
            let Some(start) = State::at_ingress(self.plan, router, destination) else {
                report.fault(|| {
                    Fault::new(FaultKind::Drop, destination, &intact, Path::stuck_at(router))
                });
                continue;
            };
            sources.push(start);
        }
        let baseline = record_baseline(&mut walk, &sources);
        for start in &sources {
            let known = baseline.as_ref().and_then(|it| it.exact_fate(start));
            let fate = known.unwrap_or_else(|| walk.fate(start));
            report.deepest = report.deepest.max(fate.deepest);
            self.judge(&mut report, &mut walk, destination, start, fate, Duty::Deliver);
        }
        if let Some(baseline) = baseline.filter(|_| report.fault_count == 0) {
            for (family_index, family) in self.families.iter().enumerate() {
                for scenario in family.toward(number, exits) {
                    let walk =
                        Walk::new(self.plan, self.graph, scenario, exits).skipping(&baseline);
                    let case = Case { destination, family_index, claim: family.claim };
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
        let mut met =
            baseline.sources_over(walk.changed_links.iter().chain(&scenario.suspect_links));
        for failed in &scenario.obstacle.routers {
            if let Ok(source) = sources.binary_search_by_key(failed, |start| start.router) {
                met.remove(source);
            }
        }
        // To measure stretch, each source's own path must be walked.
        let whole_ladder = self.whole_ladder;
        let may_skip = !whole_ladder && scenario.suspect_links.is_empty();
        if met.count() == 0 || may_skip && self.is_repaired_on_the_spot(report, &walk, baseline) {
            report.rows[case.family_index].repaired += met.count();
            return;
        }
        let affected = sources.iter().enumerate().filter(|(source, _)| met.contains(*source));
        let affected: Vec<_> = affected.map(|(_, start)| start).collect();
        let mut walk = walk.following_advice(whole_ladder).with_room_for(3 * affected.len());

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
            let connected = scenario.reaches_exit(start.router, walk.exits);
            let shortest = (whole_ladder && connected).then(|| walk.shortest_cost(start.router));
            report.rows[case.family_index].count(connected, first, settled, shortest);
        }
    }

    /// Whether every packet arrives from wherever it meets the failure, and so from every source.
    fn is_repaired_on_the_spot(
        &self,
        report: &mut Report,
        walk: &Walk,
        baseline: &Baseline,
    ) -> bool {
        let mut brief = Walk::new(self.plan, self.graph, walk.scenario, walk.exits)
            .skipping(baseline)
            .keeping_only_forks();
        let senders = baseline.senders_on(&walk.changed_links);
        for state in senders.filter(|state| !walk.scenario.obstacle.routers.contains(&state.router))
        {
            let fate = brief.fate(state);
            if !fate.is_clean() {
                return false;
            }
            report.deepest = report.deepest.max(fate.deepest);
        }
        true
    }

    fn duty(&self, walk: &Walk, start: &State, fate: Fate, claim: Option<Protection>) -> Duty {
        let falls_short = fate.dropped || fate.uses_igp;
        if !walk.scenario.reaches_exit(start.router, walk.exits)
            || falls_short && self.has_lost_its_exit(walk, start)
            || falls_short && self.has_lost_a_waypoint(walk, start)
            || falls_short && self.may_be_stranded(walk, start)
        {
            Duty::NotLoop
        } else if claim.is_some_and(|claim| claim != Protection::Srlg || !fate.link_only) {
            Duty::Repair
        } else if walk.exits.len() > 1 && !walk.scenario.is_intact() {
            // A repair names one exit, which another failure may have cut off.
            Duty::NotLoop
        } else if self.has_igp || walk.scenario.is_intact() {
            Duty::Deliver
        } else {
            Duty::NotLoop
        }
    }

    /// A router without transit may hand a packet to a neighbour whose only path onward leads back
    /// through it.
    fn may_be_stranded(&self, walk: &Walk, start: &State) -> bool {
        let is_dead_end = |edge: &Edge| {
            self.graph.admits_toward(edge.to, walk.exits)
                && !walk.scenario.obstacle.blocks(edge)
                && !walk.scenario.reaches_exit(edge.to, walk.exits)
        };
        let is_stranded_exit = |&exit: &RouterId| {
            !walk.scenario.reaches_exit(exit, walk.exits) && walk.scenario.joins(start.router, exit)
        };
        walk.scenario.dead_exits.iter().any(is_stranded_exit)
            || !self.graph.carries_transit(start.router)
                && self.graph.edges(start.router).iter().any(is_dead_end)
    }

    /// A policy keeps to one exit of several, so it has no repair while that exit is cut off.
    fn has_lost_its_exit(&self, walk: &Walk, start: &State) -> bool {
        let is_anycast = |label| self.plan.exit_sets.iter().any(|set| set.sid == label);
        if walk.exits.len() == 1 || start.packet.stack.last().is_none_or(|&it| is_anycast(it)) {
            return false;
        }
        let path = self.intact_path(walk, start);
        let exit = path.hops.last().map(|hop| Exit::at(hop.router));
        !walk.scenario.reaches_exit(start.router, exit.as_slice())
    }

    fn intact_path(&self, walk: &Walk, start: &State) -> Path {
        let intact = Scenario::new(self.graph, Failures::default());
        first_path(&Walk::new(self.plan, self.graph, &intact, walk.exits), start)
    }

    /// A policy that keeps its waypoints has no repair while one of them is cut off.
    fn has_lost_a_waypoint(&self, walk: &Walk, start: &State) -> bool {
        if !start.packet.keep_waypoints {
            return false;
        }
        let path = self.intact_path(walk, start);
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
        !breaks_duty(Walk::new(&roomy, self.graph, walk.scenario, walk.exits).fate(start))
    }
}

/// What the scenarios of one family share, for one destination.
struct Case {
    destination: IpNet,
    family_index: usize,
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
