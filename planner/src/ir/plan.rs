//! The rules of a whole network.

use serde::{Deserialize, Serialize};

use super::{PortId, RouterRules};
use crate::topology::{LinkId, Protection, RouterId};
use crate::{Label, Metric};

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

impl Plan {
    pub fn router_named(&self, name: &str) -> Option<usize> {
        self.routers.iter().position(|router| router.name == name)
    }

    /// The earliest version of the IR that can hold this plan.
    pub(crate) fn least_format(&self) -> u32 {
        let of_routers = self.routers.iter().map(RouterRules::format).max().unwrap_or(1);
        of_routers.max(if self.exit_sets.is_empty() { 1 } else { 2 })
    }

    /// The other end of the link on a router's port.
    pub(crate) fn remote_end(&self, router: RouterId, port: PortId) -> Option<RemoteEnd> {
        let link = self.routers[router].ports.get(port.index())?.peer.as_ref()?.link;
        let PlanLink { routers, ports, .. } = self.links.get(link)?;
        let end = usize::from(routers[0] == router);
        Some(RemoteEnd { link, end, router: routers[end], port: ports[end] })
    }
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

impl Exit {
    /// The one exit of a prefix that is not shared.
    pub fn at(router: usize) -> Self {
        Self { router, metric: 0 }
    }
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

/// The end of a link that is away from some router.
pub(crate) struct RemoteEnd {
    pub link: LinkId,
    /// Which of the link's two ends this is.
    pub end: usize,
    pub router: RouterId,
    pub port: PortId,
}
