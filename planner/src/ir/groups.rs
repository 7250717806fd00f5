//! Next-hop groups: where the standard wire sends a prefix that has no label of this router's.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Alternative, PortId, PrefixRule, RouterRules, Wire};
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

impl RouterRules {
    /// The group that a prefix's rule names.
    pub fn group_of(&self, rule: &PrefixRule) -> Option<&Group> {
        let id = rule.group?;
        Some(&self.groups[self.groups.binary_search_by_key(&id, |group| group.id).ok()?])
    }

    pub(super) fn group_fault(&self, can_send: impl Fn(&Alternative) -> bool) -> Option<String> {
        if self.wire != Wire::Standard && !self.groups.is_empty() {
            return Some("it has next-hop groups, which only the standard wire has".into());
        }
        let is_sound = |group: &&Group| {
            let can_replace = |entry: &GroupFailover| {
                group.next_hops.iter().any(|hop| hop.port == entry.port)
                    && !entry.alternatives.is_empty()
                    && entry.alternatives.iter().all(&can_send)
            };
            group.next_hops.iter().all(&can_send)
                && group.failover.is_sorted_by(|a, b| a.port < b.port)
                && group.failover.iter().all(can_replace)
        };
        if let Some(group) = self.groups.iter().find(|group| !is_sound(group)) {
            return Some(format!("group {} names a missing port or passes a limit", group.id));
        }
        let mut grouped = self.prefixes.iter().filter(|rule| rule.group.is_some());
        let rule = grouped.find(|rule| self.group_of(rule).is_none() || !rule.push.is_empty())?;
        Some(format!("prefix {} names a missing group, or has labels as well", rule.prefix))
    }
}
