//! A packet's path, hop by hop.

use serde::Serialize;

use super::state::{Fate, State};
use super::walk::Walk;
use crate::interpret::{Action, DropReason, Verdict};
use crate::ir::Stack;
use crate::topology::{LinkId, RouterId};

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

/// A path so far, and the states along it.
#[derive(Default)]
pub(super) struct Trail {
    hops: Vec<Hop>,
    states: Vec<State>,
}

pub(super) enum Step {
    On(Hop, State),
    Over(Vec<Hop>, End),
}

impl Trail {
    pub(super) fn step(&self, walk: &Walk, state: &State, verdict: Verdict) -> Step {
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
pub(super) fn guided_path(start: &State, mut choose: impl FnMut(&Trail, &State) -> Step) -> Path {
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
