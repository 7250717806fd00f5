//! Numbers that must not be mistaken for each other.
//!
//! [`RouterId`] and [`LinkId`] are released as `usize`, so the daemons and the lab wrap them.

use std::ops::Index;

use serde::{Deserialize, Serialize};

use crate::ir::{Plan, RouterRules};
use crate::topology::{Link, LinkId, Router, RouterId, Topology};

/// Which of a router's two sets of rules a packet follows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub enum Epoch {
    #[default]
    Zero,
    One,
}

#[derive(Debug, thiserror::Error)]
#[error("an epoch is 0 or 1, not {0}")]
pub struct NotAnEpoch(u32);

impl Epoch {
    pub const BOTH: [Self; 2] = [Self::Zero, Self::One];

    pub const fn from_bit(is_one: bool) -> Self {
        if is_one { Self::One } else { Self::Zero }
    }

    pub const fn other(self) -> Self {
        Self::from_bit(matches!(self, Self::Zero))
    }

    pub const fn index(self) -> usize {
        self as usize
    }
}

impl TryFrom<u32> for Epoch {
    type Error = NotAnEpoch;

    fn try_from(number: u32) -> Result<Self, NotAnEpoch> {
        Self::BOTH.get(number as usize).copied().ok_or(NotAnEpoch(number))
    }
}

impl From<Epoch> for u32 {
    fn from(epoch: Epoch) -> Self {
        epoch as Self
    }
}

/// A router's position in a topology, and in its plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RouterIndex(RouterId);

/// A link's position in a topology.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LinkIndex(LinkId);

impl RouterIndex {
    pub const fn new(id: RouterId) -> Self {
        Self(id)
    }

    /// Counts up without end, so that it can be zipped with a list of routers.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..).map(Self)
    }

    pub const fn get(self) -> RouterId {
        self.0
    }
}

impl LinkIndex {
    pub const fn new(id: LinkId) -> Self {
        Self(id)
    }

    pub const fn get(self) -> LinkId {
        self.0
    }
}

impl Index<RouterIndex> for Plan {
    type Output = RouterRules;

    fn index(&self, router: RouterIndex) -> &RouterRules {
        &self.routers[router.0]
    }
}

impl Index<RouterIndex> for Topology {
    type Output = Router;

    fn index(&self, router: RouterIndex) -> &Router {
        &self.routers[router.0]
    }
}

impl Index<LinkIndex> for Topology {
    type Output = Link;

    fn index(&self, link: LinkIndex) -> &Link {
        &self.links[link.0]
    }
}
