//! A packet's path, hop by hop.

use ipnet::IpNet;
use serde::Serialize;

use super::prefixes::{exits_of, with_every_router_addressed};
use super::scenario::Scenario;
use super::shares::{Shares, Sharing};
use super::walk::{Fate, State, Walk};
use super::{Failures, on_deep_stacks};
use crate::interpret::{Action, DropReason, Flow, Verdict};
use crate::ir::{Plan, Stack};
use crate::paths::Graph;
use crate::topology::{LinkId, RouterId};

/// A grid has astronomically many equal-cost paths.
pub(crate) const MOST_PATHS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trace {
    /// The equal-cost branches of the first packet, or a few of them. If any is lost, one such is here.
    pub paths: Vec<Path>,
    pub has_more_paths: bool,
    /// Over every branch, listed or not.
    pub shares: Shares,
    /// The branches once routers have told each other of U-turns and dead ends, if they differ.
    pub settled: Option<Vec<Path>>,
    pub settled_shares: Shares,
    /// The paths are those of a hitless packet's two copies, of which one need arrive.
    pub is_hitless: bool,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Path {
    pub hops: Vec<Hop>,
    pub end: End,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Hop {
    pub router: RouterId,
    /// The link it leaves on; absent at the last router.
    pub link: Option<LinkId>,
    /// The labels on that link, top first.
    pub stack: Stack,
    pub way: Way,
}

/// The rung of the ladder that a router used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Way {
    Primary,
    EqualCost,
    Repair,
    Igp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Delivered,
    Dropped(DropReason),
    /// The first router has no rule for the destination.
    NoRule,
    Loop,
}

impl Path {
    pub(super) fn stuck_at(router: RouterId) -> Self {
        Self { hops: vec![Hop::last(router)], end: End::NoRule }
    }
}

impl Hop {
    pub(crate) fn last(router: RouterId) -> Self {
        Self { router, link: None, stack: Stack::new(), way: Way::Primary }
    }
}

/// Follows a packet for `destination` that a host hands to router `from`.
pub fn trace(
    plan: &Plan,
    from: RouterId,
    destination: IpNet,
    flow: Flow,
    failures: &Failures,
) -> Trace {
    let plan = &*with_every_router_addressed(plan);
    let exits = exits_of(plan, destination);
    let Some(start) = Walk::start(plan, from, destination).filter(|_| !exits.is_empty()) else {
        return Trace::of_single_packet(vec![Path::stuck_at(from)], false);
    };
    let graph = Graph::of(plan);
    let scenario = Scenario::new(&graph, failures.clone());
    on_deep_stacks(|| {
        let mut walk = Walk::new(plan, &graph, &scenario, &exits).following_advice(true);
        walk.flow = flow;
        let copies = Walk::copies(plan, from, destination).into_iter().flatten();
        let paths: Vec<_> = copies.map(|copy| first_path(&walk, &copy)).collect();
        if paths.iter().any(|path| path.hops.len() > 1) {
            return Trace::of_single_packet(paths, true);
        }

        let (paths, has_more_paths, shares) = survey(&walk, &start);
        walk.fate(&start);
        while walk.take_advice() {
            walk.fate(&start);
        }
        let (settled, _, settled_shares) = survey(&walk, &start);
        let settled = Some(settled).filter(|settled| (settled, settled_shares) != (&paths, shares));
        Trace { paths, has_more_paths, shares, settled, settled_shares, is_hitless: false }
    })
}

impl Trace {
    /// For a packet that makes no choice, and arrives if one of these paths does.
    fn of_single_packet(paths: Vec<Path>, is_hitless: bool) -> Self {
        let has = |end| paths.iter().any(|path| path.end == end);
        let shares = match (has(End::Delivered), has(End::Loop)) {
            (true, _) => Shares::DELIVERED,
            (false, true) => Shares::LOOPING,
            (false, false) => Shares::DROPPED,
        };
        Self {
            paths,
            has_more_paths: false,
            shares,
            settled: None,
            settled_shares: shares,
            is_hitless,
        }
    }
}

/// The branches to list, whether there are more, and what comes of them all.
fn survey(walk: &Walk, start: &State) -> (Vec<Path>, bool, Shares) {
    let (mut paths, mut sharing) = (branches(walk, start, MOST_PATHS + 1), Sharing::new(walk));
    let (has_more, shares) = (paths.len() > MOST_PATHS, sharing.from(start));
    let loops = shares.looping > 0.0;
    let is_worst =
        |path: &Path| if loops { path.end == End::Loop } else { path.end != End::Delivered };
    let worst = |shares: Shares| if loops { shares.looping } else { shares.dropped };
    paths.truncate(MOST_PATHS);
    if has_more && worst(shares) > 0.0 && !paths.iter().any(is_worst) {
        paths[MOST_PATHS - 1] = guided_path(start, |trail, state| {
            let mut verdicts = walk.verdicts(state);
            let leads_there =
                |it: &Verdict| worst(sharing.after(state.router, it.action.clone())) > 0.0;
            let chosen = verdicts.iter().position(leads_there).unwrap_or(0);
            trail.step(walk, state, verdicts.swap_remove(chosen))
        });
    }
    (paths, has_more, shares)
}

/// A path so far, and the states along it.
#[derive(Default)]
struct Trail {
    hops: Vec<Hop>,
    states: Vec<State>,
}

enum Step {
    On(Hop, State),
    Over(Vec<Hop>, End),
}

impl Trail {
    fn step(&self, walk: &Walk, state: &State, verdict: Verdict) -> Step {
        let router = state.router;
        let over = |end| Step::Over(vec![Hop::last(router)], end);
        match verdict.action {
            Action::Deliver => over(End::Delivered),
            Action::NotOurs => over(End::NoRule),
            Action::Drop(reason) => over(End::Dropped(reason)),
            Action::Igp(_) => {
                let (mut hops, mut at) = (Vec::new(), router);
                while let Some(edge) = walk.igp_next_hop(at) {
                    hops.push(Hop { link: Some(edge.link), way: Way::Igp, ..Hop::last(at) });
                    at = edge.to;
                }
                hops.push(Hop::last(at));
                Step::Over(hops, End::Delivered)
            }
            Action::Forward(port, packet) => {
                let way = match verdict.failover {
                    _ if packet.repairs > state.packet.repairs => Way::Repair,
                    Some(_) if packet.stack.last() != state.packet.stack.last() => Way::Repair,
                    Some(_) => Way::EqualCost,
                    None => Way::Primary,
                };
                let stack = packet.stack.clone();
                let Some((link, _, next)) = walk.cross(router, port, packet) else {
                    return over(End::Dropped(DropReason::NoPath));
                };
                let hop = Hop { router, link: Some(link), stack, way };
                if self.states.contains(&next) || self.hops.len() > walk.most_hops() {
                    return Step::Over(vec![hop, Hop::last(next.router)], End::Loop);
                }
                Step::On(hop, next)
            }
        }
    }

    fn finish(&self, last: Vec<Hop>, end: End) -> Path {
        Path { hops: [self.hops.clone(), last].concat(), end }
    }

    fn explore(&mut self, walk: &Walk, state: &State, most: usize, paths: &mut Vec<Path>) {
        self.states.push(state.clone());
        let mut taken = Vec::new();
        for verdict in walk.verdicts(state) {
            // A dead member's flows join a live one's path, which is listed once.
            if paths.len() == most || taken.contains(&verdict.action) {
                continue;
            }
            taken.push(verdict.action.clone());
            match self.step(walk, state, verdict) {
                Step::Over(last, end) => paths.push(self.finish(last, end)),
                Step::On(hop, next) => {
                    self.hops.push(hop);
                    self.explore(walk, &next, most, paths);
                    self.hops.pop();
                }
            }
        }
        self.states.pop();
    }
}

pub(super) fn branches(walk: &Walk, start: &State, most: usize) -> Vec<Path> {
    let mut paths = Vec::new();
    Trail::default().explore(walk, start, most, &mut paths);
    paths
}

pub(super) fn first_path(walk: &Walk, start: &State) -> Path {
    branches(walk, start, 1).pop().unwrap_or_else(|| Path::stuck_at(start.router))
}

/// A branch whose fate is faulty, given that the fate of `start` is.
pub(super) fn faulty_path(
    walk: &mut Walk,
    start: &State,
    is_faulty: impl Fn(Fate) -> bool,
) -> Path {
    guided_path(start, |trail, state| {
        let mut verdicts = walk.verdicts(state);
        let faulty = verdicts
            .iter()
            .position(|v| is_faulty(walk.fate_after(state.router, v.action.clone())));
        trail.step(walk, state, verdicts.swap_remove(faulty.unwrap_or(0)))
    })
}

/// The one branch that `choose` picks, hop by hop.
fn guided_path(start: &State, mut choose: impl FnMut(&Trail, &State) -> Step) -> Path {
    let (mut trail, mut state) = (Trail::default(), start.clone());
    loop {
        trail.states.push(state.clone());
        match choose(&trail, &state) {
            Step::Over(last, end) => return trail.finish(last, end),
            Step::On(hop, next) => {
                trail.hops.push(hop);
                state = next;
            }
        }
    }
}
