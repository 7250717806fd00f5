//! A set of failures that a plan is tried under.

use serde::Serialize;

use super::bits::set_of;
use crate::ir::Exit;
use crate::paths::{Components, Graph, Obstacle};
use crate::topology::{LanId, LinkId, RouterId, Topology};

/// Links and routers that are down together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Failures {
    pub links: Vec<LinkId>,
    pub routers: Vec<RouterId>,
    /// Links that work, and that the routers at both ends doubt.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub suspect: Vec<LinkId>,
    /// Routers that work, and whose own port toward the destination is dead.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exits: Vec<RouterId>,
}

impl Failures {
    pub fn new(links: Vec<LinkId>, routers: Vec<RouterId>) -> Self {
        Self { links, routers, ..Self::default() }
    }

    pub fn with_suspect(self, suspect: Vec<LinkId>) -> Self {
        Self { suspect, ..self }
    }

    /// Whether all of a LAN is down.
    pub fn has_lan(&self, topology: &Topology, lan: LanId) -> bool {
        topology.links_of_lan(lan).all(|link| self.links.contains(&link))
    }

    pub fn with_exits(self, exits: Vec<RouterId>) -> Self {
        Self { exits, ..self }
    }
}

/// One set of failures, in the forms that a walk asks about.
pub(super) struct Scenario {
    pub obstacle: Obstacle,
    /// The failed links, and those of the failed routers.
    pub dead_links: Vec<LinkId>,
    /// In order.
    pub suspect_links: Vec<LinkId>,
    pub suspect_set: Vec<u64>,
    pub dead_exits: Vec<RouterId>,
    components: Components,
}

impl Scenario {
    pub(super) fn new(graph: &Graph, failures: Failures) -> Self {
        let Failures { links, routers, suspect: mut suspect_links, exits: dead_exits } = failures;
        suspect_links.sort_unstable();
        let of_routers =
            routers.iter().flat_map(|&router| graph.edges(router)).map(|edge| edge.link);
        let dead_links = links.iter().copied().chain(of_routers).collect();
        let obstacle = Obstacle { links, routers };
        let components = graph.components(&obstacle);
        let suspect_set = set_of(&suspect_links);
        Self { components, obstacle, dead_links, suspect_links, suspect_set, dead_exits }
    }

    pub(super) fn is_intact(&self) -> bool {
        self.dead_links.is_empty() && self.dead_exits.is_empty()
    }

    /// Whether a path leads to an exit that still works.
    pub(super) fn reaches_exit(&self, from: RouterId, exits: &[Exit]) -> bool {
        exits
            .iter()
            .any(|exit| self.joins(from, exit.router) && !self.dead_exits.contains(&exit.router))
    }

    pub(super) fn joins(&self, a: RouterId, b: RouterId) -> bool {
        self.components.joins(a, b) && !self.obstacle.routers.contains(&a)
    }

    pub(super) fn failures(&self) -> Failures {
        Failures::new(self.obstacle.links.clone(), self.obstacle.routers.clone())
            .with_suspect(self.suspect_links.clone())
            .with_exits(self.dead_exits.clone())
    }
}
