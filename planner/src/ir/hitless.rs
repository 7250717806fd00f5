//! Policies whose packets take two paths at once (RFC 8964).

use serde::{Deserialize, Serialize};

use super::Stack;
use crate::Label;
use crate::topology::{LinkId, RouterId};

/// The most hitless policies that start or end at one router.
pub const MAX_HITLESS: usize = 64;

/// One end of a hitless policy.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hitless {
    pub policy: String,
    /// The last label of each copy. The egress has a `Pop` for both, and delivers only the first
    /// copy of a packet. The first label is even, and the second odd.
    pub services: [Label; 2],
    /// Absent at the egress.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copies: Option<[CopyPath; 2]>,
    /// The risks that both paths share, though the plan's protection asks to keep them apart.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<Risk>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CopyPath {
    /// The ingress's own adjacency SID, which says by which port the copy leaves.
    pub adjacency: Label,
    /// The copy's labels as it leaves, down to its service label.
    pub labels: Stack,
    /// The links that those labels are meant to lead it over.
    pub links: Vec<LinkId>,
}

/// Something that may fail.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Risk {
    Link(LinkId),
    Router(RouterId),
    Srlg(String),
    Lan(String),
}
