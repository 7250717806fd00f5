//! Policies whose packets take two paths at once (RFC 8964).

use serde::{Deserialize, Serialize};

use super::{LabelAction, PortId, PrefixRule, RouterRules, Stack};
use crate::topology::{LinkId, RouterId};
use crate::{Depth, Label};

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
    /// What both paths depend on, of that which they should be kept apart by.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<Risk>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CopyPath {
    /// The ingress's own adjacency SID, which says by which port the copy leaves.
    pub adjacency: Label,
    /// As it leaves, down to its service label.
    pub labels: Stack,
    /// Where those are meant to lead it.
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

impl RouterRules {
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

    pub(crate) fn hitless_fault(&self) -> Option<String> {
        if self.hitless.len() > MAX_HITLESS {
            return Some(format!("more than {MAX_HITLESS} hitless policies start or end here"));
        }
        let can_send = |copy: &CopyPath| {
            let peer =
                self.port_of(copy).and_then(|port| self.ports.get(port.index())?.peer.as_ref());
            let most = peer.map_or(0, |peer| peer.max_depth.min(Depth::MAX).get());
            (2..=usize::from(most)).contains(&copy.labels.len())
        };
        let is_sound = |hitless: &&Hitless| match &hitless.copies {
            Some(copies) => copies.iter().all(can_send),
            None => {
                hitless.services.iter().all(|&it| self.label_action(it) == Some(&LabelAction::Pop))
            }
        };
        if let Some(hitless) = self.hitless.iter().find(|hitless| !is_sound(hitless)) {
            return Some(format!(
                "hitless policy {:?} lacks a label, or has too many",
                hitless.policy
            ));
        }
        let rule =
            self.prefixes.iter().find(|it| it.hitless.is_some() && self.copies(it).is_none())?;
        Some(format!("prefix {} names a missing hitless policy", rule.prefix))
    }
}
