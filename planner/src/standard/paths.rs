//! What one router does with each prefix and each label, with nothing failed and after a failure.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::Label;
use crate::ir::{PortId, Stack};
use crate::topology::Protection;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    /// The neighbour's position among those that the router was planned with.
    pub port: PortId,
    /// Top first, as they go on the wire.
    pub labels: Stack,
    /// Some router on the way goes by the IP header, so no label may lie below these.
    pub needs_last_label: bool,
}

impl NextHop {
    /// The next hop of an adjacency SID, which pops the label and pushes none.
    pub(super) fn popping(port: PortId) -> Self {
        Self { port, labels: Stack::new(), needs_last_label: false }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Backup {
    /// The primary that it stands in for.
    pub failed: PortId,
    pub protects: Protection,
    pub next_hop: NextHop,
    /// What the IGP itself would push toward that neighbour, were it the primary.
    pub direct_label: Option<Label>,
}

/// The next hops toward one destination.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Paths {
    pub primaries: Vec<NextHop>,
    /// In order of preference. The other primaries come before them all, and are not listed.
    pub backups: Vec<Backup>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RouterPaths {
    pub name: String,
    /// Empty if the database does not tell.
    pub system_id: String,
    /// The lowest of its own labels. Without one, a number that only salts the flow hash.
    pub sid: Label,
    pub addresses: Vec<IpAddr>,
    /// Every reachable prefix that is not the router's own.
    pub prefixes: BTreeMap<IpNet, Arc<Paths>>,
    pub own_prefixes: BTreeSet<IpNet>,
    /// This router's incoming label for each prefix with a SID, its own too.
    pub prefix_labels: BTreeMap<IpNet, Label>,
    /// By incoming label. An adjacency SID has one primary with no labels, and has backups only if
    /// it is protected.
    pub labels: BTreeMap<Label, Arc<Paths>>,
    /// The labels that are popped here.
    pub own_labels: BTreeSet<Label>,
    /// The ports whose links the database lists at both ends.
    pub linked: Vec<PortId>,
    /// For each neighbour with SR, a label that makes it send a packet straight back.
    pub probe_labels: Vec<Option<Label>>,
}

impl Default for RouterPaths {
    fn default() -> Self {
        Self {
            name: String::new(),
            system_id: String::new(),
            sid: Label::MIN,
            addresses: Vec::new(),
            prefixes: BTreeMap::new(),
            own_prefixes: BTreeSet::new(),
            prefix_labels: BTreeMap::new(),
            labels: BTreeMap::new(),
            own_labels: BTreeSet::new(),
            linked: Vec::new(),
            probe_labels: Vec::new(),
        }
    }
}
