//! Lists the sets of failures to try, kind by kind, and samples a kind that has too many.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::scenario::{Failures, Scenario};
use crate::ir::{Exit, Plan};
use crate::paths::{Graph, RiskGroups};
use crate::topology::{LinkId, Protection};

/// A family is sampled if its sets of failures, times the pairs of routers, are more than this.
const CASE_BUDGET: u128 = 20_000_000;
const FEWEST_SAMPLES: u128 = 50;
const MOST_SCENARIOS: u128 = 20_000;
/// This many sets of suspect links are tried even when only the plan's claims are asked about.
const USUAL_SUSPECT_SETS: u128 = 8;
/// If those sets, times the pairs of routers, are more than this, each destination is tried under
/// only some of the sets.
const USUAL_SUSPECT_CASES: usize = 100_000;
const MOST_SUSPECT_SETS: u128 = 4096;

/// Scenarios of one kind, which share a row of the report.
pub(super) struct Family {
    pub name: String,
    /// Set if the plan claims to repair these at once, with this kind of repair.
    pub claim: Option<Protection>,
    pub scenarios: Vec<Scenario>,
    /// How many such sets there are; more than were taken, if they were sampled.
    pub possible: u128,
    /// Each scenario is the failure of one exit, and concerns only the prefixes that it shares.
    pub is_of_exits: bool,
    /// Each destination is tried under one in this many of the scenarios, and they take turns.
    stride: usize,
}

impl Family {
    fn all(
        name: &str,
        claim: Option<Protection>,
        graph: &Graph,
        sets: impl Iterator<Item = Failures>,
    ) -> Self {
        let sets = Vec::from_iter(sets).into_par_iter();
        let scenarios: Vec<_> = sets.map(|failures| Scenario::new(graph, failures)).collect();
        let possible = scenarios.len() as u128;
        Self { name: name.into(), claim, possible, scenarios, is_of_exits: false, stride: 1 }
    }

    /// The scenarios that a destination is tried under. `number` is its position among all.
    pub(super) fn toward<'a>(
        &'a self,
        number: usize,
        exits: &'a [Exit],
    ) -> impl Iterator<Item = &'a Scenario> {
        let is_exit = move |router: &usize| exits.iter().any(|exit| exit.router == *router);
        let concerns_it = move |scenario: &&Scenario| {
            let mut failed = scenario.obstacle.routers.iter().chain(&scenario.dead_exits);
            !self.is_of_exits || exits.len() > 1 && failed.any(is_exit)
        };
        self.scenarios.iter().skip(number % self.stride).step_by(self.stride).filter(concerns_it)
    }

    fn of_lans(plan: &Plan, graph: &Graph, claim: Option<Protection>) -> [Self; 2] {
        let groups = RiskGroups::new(&plan.links);
        let cut = |links| Failures::new(links, Vec::new());
        let ports = groups.lans.values().flat_map(|lan| {
            let members: BTreeSet<_> = lan.iter().flat_map(|&it| plan.links[it].routers).collect();
            members.into_iter().map(|member| cut(groups.ending_at(lan, member)))
        });
        [
            Self::all("1 LAN", claim, graph, groups.lans.values().cloned().map(cut)),
            Self::all("1 port on a LAN", claim, graph, ports),
        ]
    }

    fn of_exits(plan: &Plan, graph: &Graph, claim: Option<Protection>) -> [Self; 2] {
        let exits = plan.exit_sets.iter().flat_map(|set| &set.exits);
        let exits: BTreeSet<_> = exits.map(|exit| exit.router).collect();
        let routers = exits.iter().filter(|_| plan.protect != Protection::Node);
        let routers = routers.map(|&exit| Failures::new(Vec::new(), vec![exit]));
        let ports = exits.iter().map(|&exit| Failures::default().with_exits(vec![exit]));
        [
            Self::all("1 exit", claim, graph, routers),
            Self::all("1 exit's port", claim, graph, ports),
        ]
        .map(|family| Self { is_of_exits: true, ..family })
    }

    pub(super) fn just(graph: &Graph, failures: &Failures) -> Self {
        Self::all("as given", None, graph, std::iter::once(failures.clone()))
    }

    /// Every set of links, or a sample that runs from a few links to all of them.
    pub(super) fn suspect(plan: &Plan, graph: &Graph, seed: Option<u64>) -> Self {
        let links = plan.links.len();
        let possible = 1_u128.checked_shl(links as u32).map_or(u128::MAX, |sets| sets - 1);
        // A large set sends every packet down many more paths than one failure does.
        let thorough = (budget(graph) / 16).clamp(USUAL_SUSPECT_SETS, MOST_SUSPECT_SETS);
        let most = if seed.is_some() { thorough } else { USUAL_SUSPECT_SETS };
        let mut random = fastrand::Rng::with_seed(seed.unwrap_or(1));
        let set = |number: u128| {
            let is_in = |link: &LinkId| {
                if possible <= most {
                    number >> link & 1 == 1
                } else {
                    random.u128(..most) < number
                }
            };
            Failures::default().with_suspect((0..links).filter(is_in).collect())
        };
        let sets = (1..=possible.min(most)).map(set);
        let family = Self::all("suspect links", None, graph, sets);
        let cases = graph.len().pow(2) * family.scenarios.len();
        let stride = if seed.is_some() {
            1
        } else {
            cases.div_ceil(USUAL_SUSPECT_CASES).min(family.scenarios.len())
        };
        Self { possible, stride: stride.max(1), ..family }
    }

    pub(super) fn claimed(plan: &Plan, graph: &Graph) -> Vec<Self> {
        let links = (0..plan.links.len()).map(|link| Failures::new(vec![link], Vec::new()));
        let claim = plan.protect.has_repairs().then_some(Protection::Link);
        let mut families = vec![Self::all("1 link", claim, graph, links)];
        if plan.protect == Protection::Node {
            let routers = (0..graph.len()).map(|router| Failures::new(Vec::new(), vec![router]));
            families.push(Self::all("1 router", Some(Protection::Node), graph, routers));
        }
        if plan.protect == Protection::Srlg {
            let groups = RiskGroups::new(&plan.links).srlgs.into_values();
            let groups = groups.map(|links| Failures::new(links, Vec::new()));
            families.push(Self::all("1 SRLG", Some(Protection::Srlg), graph, groups));
        }
        let others = [Self::of_lans(plan, graph, claim), Self::of_exits(plan, graph, claim)];
        families.extend(others.into_iter().flatten().filter(|family| family.possible > 0));
        families
    }

    pub(super) fn up_to(plan: &Plan, graph: &Graph, most: usize, seed: u64) -> Vec<Self> {
        let mut families = Self::claimed(plan, graph);
        let mut random = fastrand::Rng::with_seed(seed);
        let (links, parts) = (plan.links.len(), plan.links.len() + graph.len());
        let budget = budget(graph);
        // Links and routers are numbered together as parts, the links first.
        let failures = |set: Vec<usize>| {
            let (failed, routers): (_, Vec<_>) = set.into_iter().partition(|&part| part < links);
            Failures::new(failed, routers.into_iter().map(|part| part - links).collect())
        };
        let mut add = |name: &str, size: usize, from: usize, least_last: usize| {
            let possible = choose(from, size).saturating_sub(choose(least_last, size));
            let sets = if possible <= budget {
                every_set(from, size, least_last)
            } else {
                sample_sets(&mut random, from, size, least_last, budget as usize)
            };
            let family = Self::all(name, None, graph, sets.into_iter().map(failures));
            families.push(Self { possible, ..family });
        };
        for size in 1..=most.min(parts) {
            if size > 1 {
                add(&format!("{size} links"), size, links, 0);
                add(&format!("{size} with a router"), size, parts, links);
            } else if plan.protect != Protection::Node {
                add("1 router", size, parts, links);
            }
        }
        families.retain(|family| family.possible > 0);
        families
    }
}

/// How many sets of one kind to try.
fn budget(graph: &Graph) -> u128 {
    (CASE_BUDGET / (graph.len() as u128).pow(2).max(1)).clamp(FEWEST_SAMPLES, MOST_SCENARIOS)
}

fn choose(from: usize, size: usize) -> u128 {
    if size > from {
        return 0;
    }
    (0..size).fold(1, |ways: u128, taken| {
        ways.saturating_mul((from - taken) as u128) / (taken as u128 + 1)
    })
}

/// The sets of `size` numbers below `from` whose largest is at least `least_last`.
fn every_set(from: usize, size: usize, least_last: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in =
        |last| every_set(last, size - 1, 0).into_iter().map(move |set| [set, vec![last]].concat());
    (least_last.max(size - 1)..from).flat_map(ending_in).collect()
}

fn sample_sets(
    random: &mut fastrand::Rng,
    from: usize,
    size: usize,
    least_last: usize,
    count: usize,
) -> Vec<Vec<usize>> {
    let mut sets = BTreeSet::new();
    while sets.len() < count {
        let mut set = BTreeSet::new();
        while set.len() < size {
            set.insert(random.usize(..from));
        }
        if set.last().is_some_and(|&last| last >= least_last) {
            sets.insert(Vec::from_iter(set));
        }
    }
    sets.into_iter().collect()
}
