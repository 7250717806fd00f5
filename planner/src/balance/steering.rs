//! What the balancer's measurements ask of the next plan.

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::topology::{LinkId, RouterId};

/// A declared flow's hop: its ingress, its host's first address, and the link.
pub(crate) type FlowHop = (RouterId, IpNet, LinkId);

/// What measurements add to a topology. The same steering always gives the same plan.
#[derive(Clone, Debug, Default)]
pub(crate) struct Steering {
    pub down: Vec<LinkId>,
    /// By lane: the undeclared load that the backups are planned for.
    pub background: Vec<f64>,
    /// The tags of the flows that have been moved since the backups were planned. They hold only
    /// while the same links are down.
    pub tags: BTreeMap<FlowHop, u8>,
}

impl Steering {
    pub(crate) fn is_for(&self, down: &[LinkId]) -> bool {
        self.down.iter().all(|link| down.contains(link))
            && down.iter().all(|link| self.down.contains(link))
    }
}
