//! What kind of lab to build.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sidestep_planner::topology::{Protection, Topology};

use super::Tunnels;
use super::frr_config::{BLOCK_SIZE, is_plain};
use crate::BadRequest;

/// Where the routers' rules come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Control {
    #[default]
    Controller,
    /// The kernel forwards, and an agent on each router protects its routes.
    #[serde(rename = "Frr")]
    Protected,
    /// There are no agents, as for a benchmark's peer. A routing daemon has BFD.
    #[serde(rename = "FrrAlone")]
    Alone { bfd_ms: u32 },
}

/// Where the kernel's routes come from, in a lab with no controller.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Routing {
    #[default]
    IsIs,
    FrrOspf,
    Bgp,
    BirdOspf,
    Static,
}

#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The `sidestep` binary.
    pub program: PathBuf,
    /// That of the hosts. Links between routers have room for the deepest stack on top.
    pub mtu: u32,
    pub reconverge: bool,
    /// Whether wires drop what exceeds their link's capacity.
    pub enforce_capacity: bool,
    pub max_hold_down: Option<Duration>,
    /// Whether the IGP must have converged too before the lab counts as up.
    pub wait_for_igp: bool,
    pub control: Control,
    pub routing: Routing,
    /// With static routes: what those go by, over each link.
    pub tunnels: Option<Tunnels>,
    /// A configuration file for every agent.
    pub agent_config: Option<PathBuf>,
    /// Whether agents with no controller probe as they would by default, and not at the topology's pace.
    pub keeps_default_probes: bool,
    /// Whether the IGP under a controller is FRR's IS-IS, rather than BIRD's OSPF.
    pub igp_is_frr: bool,
    /// Whether agents with no controller forward in XDP, rather than leave that to the kernel.
    pub accelerates: bool,
    /// The folder of FRR's programs, in place of the one that would be found.
    pub frr_programs: Option<PathBuf>,
}

impl Options {
    pub fn new(program: PathBuf) -> Self {
        Self {
            program,
            mtu: 1500,
            reconverge: true,
            enforce_capacity: false,
            max_hold_down: None,
            wait_for_igp: false,
            control: Control::Controller,
            routing: Routing::IsIs,
            tunnels: None,
            agent_config: None,
            keeps_default_probes: false,
            igp_is_frr: false,
            accelerates: false,
            frr_programs: None,
        }
    }

    pub(super) fn runs_frr(&self) -> bool {
        match self.control {
            Control::Controller => self.igp_is_frr,
            _ => matches!(self.routing, Routing::IsIs | Routing::FrrOspf | Routing::Bgp),
        }
    }

    /// Refuses what such a lab cannot do.
    pub(super) fn check(&self, topology: &Topology) -> Result<()> {
        let mut names =
            topology.links.iter().flat_map(|link| &link.ends).flat_map(|it| &it.interface);
        let (runs_frr, is_headless) = (self.runs_frr(), self.control != Control::Controller);
        let (has_lan, is_bgp) =
            (topology.links.iter().any(|it| it.lan.is_some()), self.routing == Routing::Bgp);
        let sids = 2 * (topology.routers.len() + topology.hosts.len());
        let has = |is_so: fn(&sidestep_planner::topology::Router) -> bool| {
            topology.routers.iter().any(is_so)
        };
        let lacks = [
            (
                runs_frr && names.any(|it| !is_plain(it)),
                "of FRR takes only plain names for interfaces",
            ),
            (runs_frr && sids >= BLOCK_SIZE, "of FRR has too few SIDs for this network"),
            (is_headless && has(|it| it.switch.is_some()), "with no controller cannot drive BMv2"),
            (
                is_headless && !topology.policies.is_empty(),
                "of this kind has no controller for policies",
            ),
            (
                is_headless && topology.settings.balance.is_some(),
                "of this kind has no controller to balance backups",
            ),
            (
                is_headless && topology.settings.protect == Protection::Srlg,
                "with no controller knows no SRLGs",
            ),
            (is_bgp && has_lan, "of BGP peers only over plain links, and this has a LAN"),
            (is_bgp && has(|it| it.no_transit), "of BGP has no router that refuses transit"),
            (
                self.tunnels.is_some() && has_lan,
                "has tunnels only over plain links, and this has a LAN",
            ),
        ];
        match lacks.into_iter().find(|(is_so, _)| *is_so) {
            Some((_, lack)) => Err(BadRequest(format!("a lab {lack}")).into()),
            None => Ok(()),
        }
    }
}
