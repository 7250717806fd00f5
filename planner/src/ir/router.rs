//! One router's tables, and how to look things up in them.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{
    CopyPath, Failover, Group, Hitless, LabelAction, LabelRule, Port, PortId, PrefixRule, search,
};
use crate::Label;
use crate::topology::Probes;

/// One router. Each table is sorted by its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RouterRules {
    pub name: String,
    /// Set beside IS-IS, where two routers may have the same name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub system_id: Option<String>,
    pub sid: Label,
    /// Preferred sources for its ICMP errors.
    pub addresses: Vec<IpAddr>,
    pub ladder: Ladder,
    pub probes: Probes,
    pub ports: Vec<Port>,
    pub prefixes: Vec<PrefixRule>,
    pub labels: Vec<LabelRule>,
    pub failover: Vec<Failover>,
    /// Only on the standard wire.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<Group>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub wire: Wire,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hitless: Vec<Hitless>,
}

/// What a router's neighbours expect of its frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Wire {
    /// All run one plan. A label is the same everywhere, and the traffic class is ours.
    #[default]
    Own,
    /// RFC 8660. Each has labels of its own, and the traffic class is the user's.
    Standard,
}

/// Which fallbacks are on, besides the failover tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ladder {
    pub igp: bool,
    pub failure_messages: bool,
    pub cut_u_turns: bool,
}

impl RouterRules {
    /// The earliest version of the IR that can hold these rules.
    pub fn format(&self) -> u32 {
        let is_new = self.wire != Wire::Own
            || !self.hitless.is_empty()
            || self.ports.iter().any(|port| port.lan().is_some())
            || self.labels.iter().any(|rule| rule.fallback.is_some());
        if is_new { 2 } else { 1 }
    }

    pub fn label_rule(&self, label: Label) -> Option<&LabelRule> {
        // Node SIDs are mostly consecutive, which spares a large table's search.
        let guess = label.get().wrapping_sub(self.labels.first()?.label.get()) as usize;
        self.labels.get(guess).filter(|rule| rule.label == label).or_else(|| {
            Some(&self.labels[self.labels.binary_search_by_key(&label, |rule| rule.label).ok()?])
        })
    }

    pub fn label_action(&self, label: Label) -> Option<&LabelAction> {
        self.label_rule(label).map(|rule| &rule.action)
    }

    /// Whether this router is one of those that have a prefix.
    pub fn is_exit(&self, rule: &PrefixRule) -> bool {
        let ends_here =
            |rule: &LabelRule| rule.action == LabelAction::Pop || rule.fallback == Some(self.sid);
        match rule.push[..] {
            [] => rule.group.is_none(),
            [label] => self.label_rule(label).is_some_and(ends_here),
            _ => false,
        }
    }

    pub fn failover_entry(&self, port: PortId, label: Label) -> Option<&Failover> {
        search::find(&self.failover, port.index(), (port, label), |entry| (entry.port, entry.label))
    }

    /// The rule with the longest prefix that covers all of `destination`.
    pub fn prefix_rule(&self, destination: IpNet) -> Option<&PrefixRule> {
        std::iter::successors(Some(destination.trunc()), IpNet::supernet)
            .find_map(|prefix| search::find(&self.prefixes, 0, prefix, |rule| rule.prefix))
    }

    /// The group that a prefix's rule names.
    pub fn group_of(&self, rule: &PrefixRule) -> Option<&Group> {
        let id = rule.group?;
        Some(&self.groups[self.groups.binary_search_by_key(&id, |group| group.id).ok()?])
    }

    /// The two copies of a prefix's packets, if it is hitless.
    pub fn copies(&self, rule: &PrefixRule) -> Option<&[CopyPath; 2]> {
        self.hitless.get(usize::from(rule.hitless?))?.copies.as_ref()
    }

    pub fn port_of(&self, copy: &CopyPath) -> Option<PortId> {
        match self.label_action(copy.adjacency)? {
            LabelAction::Adjacency { port, .. } => Some(*port),
            _ => None,
        }
    }

    pub fn rule_count(&self) -> usize {
        self.prefixes.len() + self.labels.len() + self.failover.len() + self.groups.len()
    }

    pub fn port_ids(&self) -> impl Iterator<Item = (PortId, &Port)> {
        (0..=u8::MAX).map(PortId).zip(&self.ports)
    }

    pub(crate) fn sort(&mut self) {
        self.prefixes.sort_by_key(|rule| rule.prefix);
        self.labels.sort_by_key(|rule| rule.label);
        self.failover.sort_by_key(|entry| (entry.port, entry.label));
        self.groups.sort_by_key(|group| group.id);
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
