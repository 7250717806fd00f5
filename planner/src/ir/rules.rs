//! The entries of a router's prefix, label and failover tables.

use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::PortId;
use crate::Label;
use crate::topology::Protection;

/// Labels, top first.
pub type Stack = smallvec::SmallVec<[Label; 4]>;

/// The outgoing labels for each next hop of a label, in the order of those next hops.
pub type Swaps = smallvec::SmallVec<[Alternative; 1]>;

/// What happens to a packet from a host. The longest matching prefix wins.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PrefixRule {
    pub prefix: IpNet,
    /// Empty if this router alone has the prefix, or if there is a `group`.
    pub push: Stack,
    /// Repair to the next segment rather than to the destination.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keep_waypoints: bool,
    /// A position in [`RouterRules::hitless`](super::RouterRules::hitless). `push` then serves only
    /// while both copies' ports are dead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hitless: Option<u8>,
    /// The id of one of [`RouterRules::groups`](super::RouterRules::groups), which forwards the packet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<u32>,
}

impl PrefixRule {
    #[doc(hidden)]
    pub fn new(prefix: IpNet, push: Stack) -> Self {
        Self { prefix, push, keep_waypoints: false, hitless: None, group: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LabelRule {
    pub label: Label,
    pub action: LabelAction,
    /// The node SID of another exit. It replaces this label, if that is the last, where a `Pop`
    /// cannot deliver or a `Continue` has no alternative left.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fallback: Option<Label>,
    /// On the standard wire: what each next hop of a `Continue` gets in place of this label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub swaps: Option<Box<Swaps>>,
}

impl LabelRule {
    pub(crate) fn new(label: Label, action: LabelAction) -> Self {
        Self { label, action, fallback: None, swaps: None }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LabelAction {
    /// Keep the label, and send on one of a group of equal-cost ports, chosen by flow hash.
    Continue(Arc<[PortId]>),
    /// This router's own SID: look at the next label, or deliver.
    Pop,
    /// Pop, and send on this port. If it is dead, `backup` picks among its alternatives.
    Adjacency {
        port: PortId,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        backup: Option<u8>,
    },
    /// Swap the label for these, and look again.
    Binding(Box<Stack>),
}

/// An entry in one port's failover table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failover {
    pub port: PortId,
    pub label: Label,
    /// What the last alternative is known to step around.
    pub protects: Protection,
    /// One is picked by flow hash and weight. If that one is unusable, the first usable is taken.
    pub alternatives: Arc<[Alternative]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alternative {
    pub port: PortId,
    /// What replaces the top label. On our own wire it is empty for an equal-cost next hop, which
    /// keeps the label and is no repair. On the standard wire, an empty stack pops the label.
    #[serde(default, skip_serializing_if = "Stack::is_empty", deserialize_with = "with_nulls")]
    pub labels: Stack,
    pub weight: u8,
    /// It leads to a router that takes no labels, so it serves only a packet's last label.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub needs_last_label: bool,
}

impl Alternative {
    pub(crate) fn new(port: PortId, labels: Stack, weight: u8) -> Self {
        Self { port, labels, weight, needs_last_label: false }
    }
}

fn with_nulls<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Stack, D::Error> {
    let values = smallvec::SmallVec::<[i64; 4]>::deserialize(deserializer)?;
    values
        .into_iter()
        .map(|value| Label::or_null(value).map_err(serde::de::Error::custom))
        .collect()
}
