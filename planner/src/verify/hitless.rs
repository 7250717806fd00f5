//! Checks that one copy of a hitless packet arrives, and is delivered once.

use ipnet::IpNet;

use super::family::Family;
use super::path::{End, Path, branches, first_path};
use super::scenario::Scenario;
use super::state::State;
use super::walk::Walk;
use super::{Failures, Fault, FaultKind, Report, Tally, exits_of};
use crate::ir::{Exit, Hitless, Plan, Risk};
use crate::paths::Graph;
use crate::topology::RouterId;

struct Policy<'a> {
    plan: &'a Plan,
    graph: &'a Graph,
    hitless: &'a Hitless,
    destination: IpNet,
    exits: Vec<Exit>,
    copies: [State; 2],
}

/// Without `tries_failures`, this checks only that both copies arrive in the intact network.
pub(super) fn check(plan: &Plan, graph: &Graph, tries_failures: bool, report: &mut Report) {
    let of_router = |router: RouterId| {
        let rules = &plan.routers[router];
        (0..).zip(&rules.hitless).filter_map(move |(index, hitless)| {
            let destination =
                rules.prefixes.iter().find(|rule| rule.hitless == Some(index))?.prefix;
            let copies = State::of_copies(plan, router, destination)?;
            Some(Policy {
                plan,
                graph,
                hitless,
                destination,
                exits: exits_of(plan, destination),
                copies,
            })
        })
    };
    let policies: Vec<_> = (0..plan.routers.len()).flat_map(of_router).collect();
    if policies.is_empty() {
        return;
    }
    let families = if tries_failures { Family::claimed(plan, graph) } else { Vec::new() };
    let scenarios = || families.iter().filter(|it| !it.is_of_exits).flat_map(|it| &it.scenarios);
    let tried = scenarios().count() as u64;
    let mut tally =
        Tally { name: "hitless".into(), tried, possible: tried.into(), ..Tally::default() };
    for policy in &policies {
        let Some(paths) = policy.check_intact(tries_failures, report) else { continue };
        scenarios().for_each(|scenario| policy.check_under(scenario, &paths, &mut tally, report));
    }
    report.hitless = tries_failures.then_some(tally);
}

impl Policy<'_> {
    /// The copies' paths, if they are sound.
    fn check_intact(&self, must_not_branch: bool, report: &mut Report) -> Option<[Path; 2]> {
        let intact = Scenario::new(self.graph, Failures::default());
        let mut walk = Walk::new(self.plan, self.graph, &intact, &self.exits);
        let paths = self.copies.each_ref().map(|copy| first_path(&walk, copy));
        let egress = |path: &Path| path.hops.last().map(|hop| &self.plan.routers[hop.router]);
        let services = self.copies.each_ref().map(|copy| copy.packet.stack.last().copied());
        let eliminates = |it: &Hitless| it.copies.is_none() && it.services.map(Some) == services;
        let is_eliminated =
            egress(&paths[0]).zip(egress(&paths[1])).is_some_and(|(first, second)| {
                first.name == second.name && first.hitless.iter().any(eliminates)
            });
        for (copy, path) in self.copies.iter().zip(&paths) {
            let fate = walk.fate(copy);
            report.deepest = report.deepest.max(fate.deepest);
            let kind = if fate.loops {
                FaultKind::Loop
            } else if fate.misdelivered {
                FaultKind::Misdelivery
            } else if fate.dropped {
                FaultKind::Drop
            } else if !is_eliminated && paths.iter().all(|it| it.end == End::Delivered) {
                FaultKind::Duplicate
            } else if must_not_branch && branches(&walk, copy, 2).len() > 1 {
                FaultKind::StrayCopy
            } else {
                continue;
            };
            report.fault(|| Fault::new(kind, self.destination, &intact, path.clone()));
            return None;
        }
        Some(paths)
    }

    fn check_under(
        &self,
        scenario: &Scenario,
        paths: &[Path; 2],
        tally: &mut Tally,
        report: &mut Report,
    ) {
        let hops = paths.iter().flat_map(|path| &path.hops);
        let ends =
            [self.copies[0].router].into_iter().chain(paths[0].hops.last().map(|hop| hop.router));
        let is_met =
            hops.filter_map(|hop| hop.link).any(|link| scenario.dead_links.contains(&link));
        if !is_met || ends.into_iter().any(|end| scenario.obstacle.routers.contains(&end)) {
            return;
        }
        let mut walk = Walk::new(self.plan, self.graph, scenario, &self.exits);
        let fates = self.copies.each_ref().map(|copy| walk.fate(copy));
        let looping = fates.iter().position(|fate| fate.loops);
        let (count, kind) = match looping {
            Some(_) => (&mut tally.looping, Some(FaultKind::Loop)),
            None if fates.iter().any(|fate| fate.is_clean()) => (&mut tally.repaired, None),
            None if self.hitless.shared.iter().any(|risk| self.befalls(risk, scenario)) => {
                let is_joined = scenario.reaches_exit(self.copies[0].router, &self.exits);
                (if is_joined { &mut tally.dropped } else { &mut tally.cut_off }, None)
            }
            None => (&mut tally.dropped, Some(FaultKind::Drop)),
        };
        *count += 1;
        if let Some(kind) = kind {
            let path = || first_path(&walk, &self.copies[looping.unwrap_or(0)]);
            report.fault(|| Fault::new(kind, self.destination, scenario, path()));
        }
    }

    fn befalls(&self, risk: &Risk, scenario: &Scenario) -> bool {
        let mut dead = scenario.dead_links.iter().map(|&link| &self.plan.links[link]);
        match risk {
            Risk::Link(link) => scenario.dead_links.contains(link),
            Risk::Router(router) => scenario.obstacle.routers.contains(router),
            Risk::Srlg(group) => dead.any(|link| link.srlg.contains(group)),
            Risk::Lan(lan) => dead.any(|link| link.lan.as_ref() == Some(lan)),
        }
    }
}
