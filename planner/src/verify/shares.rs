//! What share of a destination's flows arrives, over every branch.

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::state::{MOST_STATES, State};
use super::walk::Walk;
use crate::interpret::Action;
use crate::topology::RouterId;

/// Parts of all flows, which add up to 1. Each router is taken to split them evenly by its weights.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Shares {
    pub delivered: f64,
    pub dropped: f64,
    pub looping: f64,
}

impl Shares {
    pub(crate) const DELIVERED: Self = Self { delivered: 1.0, dropped: 0.0, looping: 0.0 };
    pub(crate) const DROPPED: Self = Self { delivered: 0.0, dropped: 1.0, looping: 0.0 };
    pub(crate) const LOOPING: Self = Self { delivered: 0.0, dropped: 0.0, looping: 1.0 };

    /// Adds a branch that takes `share` of the flows, which then fare as in `fates`.
    pub(crate) fn add(&mut self, share: f64, fates: Self) {
        self.delivered += share * fates.delivered;
        self.dropped += share * fates.dropped;
        self.looping += share * fates.looping;
    }

    /// Thirds do not add up to exactly 1, and "all" must.
    pub(crate) fn normalised(self) -> Self {
        let total = self.delivered + self.dropped + self.looping;
        let [delivered, dropped, looping] =
            [self.delivered, self.dropped, self.looping].map(|share| share / total);
        Self { delivered, dropped, looping }
    }
}

pub(super) struct Sharing<'a> {
    walk: &'a Walk<'a>,
    /// The shares from each state so far. A state on the current path counts as a loop.
    known: FxHashMap<State, Shares>,
    hops: usize,
}

impl<'a> Sharing<'a> {
    pub(super) fn new(walk: &'a Walk<'a>) -> Self {
        Self { walk, known: FxHashMap::default(), hops: 0 }
    }

    pub(super) fn from(&mut self, state: &State) -> Shares {
        if let Some(&known) = self.known.get(state) {
            return known;
        }
        if self.hops > self.walk.most_hops() || self.known.len() > MOST_STATES {
            return Shares::LOOPING;
        }
        self.known.insert(state.clone(), Shares::LOOPING);
        self.hops += 1;
        let mut sum = Shares::default();
        for verdict in self.walk.verdicts(state) {
            sum.add(verdict.share, self.after(state.router, verdict.action));
        }
        self.hops -= 1;
        let shares = sum.normalised();
        self.known.insert(state.clone(), shares);
        shares
    }

    pub(super) fn after(&mut self, router: RouterId, action: Action) -> Shares {
        match action {
            Action::Deliver | Action::Igp(_) => Shares::DELIVERED,
            Action::NotOurs | Action::Drop(_) => Shares::DROPPED,
            Action::Forward(port, packet) => {
                let next = self.walk.cross(router, port, packet);
                next.map_or(Shares::DROPPED, |(.., next)| self.from(&next))
            }
        }
    }
}
