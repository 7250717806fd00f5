//! Next-hop groups: where the standard wire sends a prefix that has no label of this router's.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Alternative, PortId};
use crate::topology::Protection;

/// Equal-cost next hops and their backups, shared by all prefixes that go alike.
///
/// A packet comes here with no label, so each next hop's labels are pushed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Group {
    pub id: u32,
    /// One is picked by flow hash. With none, the packet is left to the kernel.
    pub next_hops: Vec<Alternative>,
    /// Sorted by port.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failover: Vec<GroupFailover>,
}

/// What a group does while one of its ports is dead.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GroupFailover {
    pub port: PortId,
    /// What its first repair is known to step around.
    pub protects: Protection,
    /// One is picked by flow hash and weight. If that one is unusable, the first usable is taken.
    pub alternatives: Arc<[Alternative]>,
}

impl Group {
    pub fn failover_entry(&self, port: PortId) -> Option<&GroupFailover> {
        self.failover.iter().find(|entry| entry.port == port)
    }
}
