//! The rows of [`crate::Repairs`].

use super::Repair;
use crate::topology::{LinkId, RouterId};

/// One router's repair toward one destination when one of its primary links fails.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RepairRow {
    pub router: RouterId,
    pub link: LinkId,
    pub destination: RouterId,
    /// Absent if nothing else leads there.
    pub repair: Option<Repair>,
}

/// Why a link has no repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Unprotected {
    /// No other path leads there.
    Bridge,
    /// Every other path crosses a router that carries no transit.
    NoTransit,
}

/// Like a [`RepairRow`], toward the prefixes that several routers have.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ExitRow {
    pub router: RouterId,
    pub link: LinkId,
    /// A position in [`crate::Repairs::exit_sets`].
    pub exit_set: usize,
    /// Absent if no exit is left, or if the router is an exit and had best deliver by itself.
    pub repair: Option<Repair>,
}
