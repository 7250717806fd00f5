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
            let part = self.after(state.router, verdict.action);
            sum.delivered += verdict.share * part.delivered;
            sum.dropped += verdict.share * part.dropped;
            sum.looping += verdict.share * part.looping;
        }
        self.hops -= 1;
        // Thirds do not add up to exactly 1, and "all" must.
        let total = sum.delivered + sum.dropped + sum.looping;
        let [delivered, dropped, looping] =
            [sum.delivered, sum.dropped, sum.looping].map(|it| it / total);
        let shares = Shares { delivered, dropped, looping };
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
