//! The rule IR: what each router does, in terms that no backend owns.
//!
//! [`crate::interpret`] says what the rules mean.

mod check;
mod delta;
mod groups;
mod hitless;
mod search;

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

pub use check::IrError;
pub use delta::Delta;
pub use groups::{Group, GroupFailover};
pub use hitless::{CopyPath, Hitless, MAX_HITLESS, Risk};

use crate::topology::{LinkId, Probes, Protection};
use crate::{Depth, Label, Metric};

/// The latest version of saved plans and agent state. Each is written in the earliest that holds it.
pub const FORMAT: u32 = 2;
/// A packet is repaired at most this often, which is what rules out loops between repairs.
pub const MAX_REPAIRS: u8 = 3;
pub const MAX_PORTS: usize = 256;
/// The most equal-cost next hops of one label.
pub const MAX_NEXT_HOPS: usize = 16;
/// The most weighted backups of one failover entry: a backup tag has three bits.
pub const MAX_BACKUPS: usize = 8;
/// Weighted backups, then the other equal-cost next hops, then the shortest repair.
pub const MAX_ALTERNATIVES: usize = MAX_BACKUPS + MAX_NEXT_HOPS;

/// Labels, top first.
pub type Stack = smallvec::SmallVec<[Label; 4]>;
/// One for each next hop of a label, in the same order.
pub type Swaps = smallvec::SmallVec<[Alternative; 1]>;

/// A position in [`RouterRules::ports`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub(crate) u8);

impl PortId {
    pub fn new(index: usize) -> Option<Self> {
        u8::try_from(index).ok().map(Self)
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

/// Every router's rules, and the links that the verifier needs to join them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    pub format: u32,
    pub protect: Protection,
    pub links: Vec<PlanLink>,
    pub routers: Vec<RouterRules>,
    /// The positions of the routers that no path may cross.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub no_transit: Vec<usize>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub exit_sets: Vec<ExitSet>,
}

/// Routers that have the same prefixes, and the anycast SID that leads to the nearest of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExitSet {
    pub sid: Label,
    pub exits: Vec<Exit>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Exit {
    /// A position in [`Plan::routers`].
    pub router: usize,
    /// What leaving here adds to a path's cost.
    pub metric: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlanLink {
    /// Positions in [`Plan::routers`].
    pub routers: [usize; 2],
    pub ports: [PortId; 2],
    /// The cost of leaving each router.
    pub metrics: [Metric; 2],
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub srlg: Vec<String>,
    /// The LAN that it crosses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lan: Option<String>,
}

/// One router. Each table is sorted by its key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RouterRules {
    pub name: String,
    /// Beside IS-IS, where two routers may have one name.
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

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// The rungs below the failover tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ladder {
    pub igp: bool,
    pub failure_messages: bool,
    pub cut_u_turns: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Port {
    /// On a LAN, each neighbour has a port, and all of them this interface.
    pub interface: String,
    /// Its number, if the router is a BMv2 switch. On a LAN, one that no interface has.
    pub switch_port: u16,
    /// Absent on a port that faces hosts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<Peer>,
    /// The host on this port, for a backend that cannot ask a kernel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<PortHost>,
}

/// The router at the other end of a port.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    pub router: String,
    /// Its [`RouterRules::system_id`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub system_id: Option<String>,
    pub link: LinkId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    /// The deepest stack that both ends can take.
    pub max_depth: Depth,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lan: Option<PeerLan>,
}

/// The LAN on which a neighbour is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerLan {
    pub name: String,
    /// The number of the interface, if the router is a BMv2 switch.
    pub switch_port: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortHost {
    pub addresses: Vec<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mac: Option<[u8; 6]>,
    /// Another router reaches it too, so a silent failure of this port is worth finding.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_multihomed: bool,
}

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
    /// A position in [`RouterRules::hitless`]. `push` then serves only while both copies' ports
    /// are dead.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hitless: Option<u8>,
    /// The id of one of [`RouterRules::groups`], which forwards the packet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<u32>,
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
    /// keeps the label and is no repair. On the standard wire, that pops.
    #[serde(default, skip_serializing_if = "Stack::is_empty", deserialize_with = "with_nulls")]
    pub labels: Stack,
    pub weight: u8,
    /// It leads to a router that takes no labels, so it serves only a packet's last label.
    #[serde(default, skip_serializing_if = "is_default")]
    pub needs_last_label: bool,
}

fn with_nulls<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Stack, D::Error> {
    let values = smallvec::SmallVec::<[i64; 4]>::deserialize(deserializer)?;
    values
        .into_iter()
        .map(|value| Label::or_null(value).map_err(serde::de::Error::custom))
        .collect()
}

impl Alternative {
    pub(crate) fn new(port: PortId, labels: Stack, weight: u8) -> Self {
        Self { port, labels, weight, needs_last_label: false }
    }
}

impl PrefixRule {
    #[doc(hidden)]
    pub fn new(prefix: IpNet, push: Stack) -> Self {
        Self { prefix, push, keep_waypoints: false, hitless: None, group: None }
    }
}

impl Plan {
    pub fn router_named(&self, name: &str) -> Option<usize> {
        self.routers.iter().position(|router| router.name == name)
    }

    /// The earliest version of the IR that can hold this plan.
    pub(crate) fn least_format(&self) -> u32 {
        let of_routers = self.routers.iter().map(RouterRules::format).max().unwrap_or(1);
        of_routers.max(if self.exit_sets.is_empty() { 1 } else { 2 })
    }

    /// The link on a router's port, and which of its two ends is the far one.
    pub(crate) fn across(&self, router: usize, port: PortId) -> Option<(LinkId, usize)> {
        let link = self.routers[router].ports.get(port.index())?.peer.as_ref()?.link;
        Some((link, usize::from(self.links.get(link)?.routers[0] == router)))
    }
}

impl Exit {
    /// The one exit of a prefix that is not shared.
    pub fn at(router: usize) -> Self {
        Self { router, metric: 0 }
    }
}

impl Port {
    /// The LAN that its neighbour is on.
    pub fn lan(&self) -> Option<&PeerLan> {
        self.peer.as_ref()?.lan.as_ref()
    }

    /// What tells it from its router's other ports: `eth1`, or on a LAN, `eth1/NEIGHBOUR`.
    pub fn name(&self) -> String {
        match &self.peer {
            Some(Peer { router, lan: Some(_), .. }) => format!("{}/{router}", self.interface),
            _ => self.interface.clone(),
        }
    }
}

impl LabelRule {
    pub(crate) fn new(label: Label, action: LabelAction) -> Self {
        Self { label, action, fallback: None, swaps: None }
    }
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
