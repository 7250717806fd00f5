//! What kind of lab to build.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use sidestep_planner::topology::{Protection, Topology};

use crate::bad_request::bad_request;
use crate::config::frr::{BLOCK_SIZE, is_plain};
use crate::{Control, Routing, Tunnels};

#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The `sidestep` binary.
    pub program: PathBuf,
    /// The hosts' MTU. Links between routers have room for the deepest stack on top.
    pub mtu: u32,
    pub reconverge: bool,
    /// Whether wires drop what exceeds their link's capacity.
    pub enforce_capacity: bool,
    pub max_hold_down: Option<Duration>,
    /// Whether the IGP must have converged too before the lab counts as up.
    pub wait_for_igp: bool,
    pub control: Control,
    pub routing: Routing,
    /// If this is set, each link gets such a tunnel, and the static routes use it.
    pub tunnels: Option<Tunnels>,
    /// A configuration file for every agent.
    pub agent_config: Option<PathBuf>,
    /// Whether agents with no controller probe as they would by default, and not at the topology's
    /// pace.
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
            _ => self.routing.needs_frr(),
        }
    }

    /// Refuses what such a lab cannot do.
    pub(super) fn check(&self, topology: &Topology) -> Result<()> {
        let ends = topology.links.iter().flat_map(|link| &link.ends);
        let has_plain_names = ends.flat_map(|end| &end.interface).all(|name| is_plain(name));
        let has_lan = topology.links.iter().any(|link| link.lan.is_some());
        let sids = 2 * (topology.routers.len() + topology.hosts.len());
        let refuse_if = |is_so: bool, why: &str| {
            if is_so { Err(bad_request(format!("a lab {why}"))) } else { Ok(()) }
        };

        if self.runs_frr() {
            refuse_if(!has_plain_names, "of FRR takes only plain names for interfaces")?;
            refuse_if(sids >= BLOCK_SIZE, "of FRR has too few SIDs for this network")?;
        }
        if self.control != Control::Controller {
            let has_switch = topology.routers.iter().any(|router| router.switch.is_some());
            let has_policies = !topology.policies.is_empty();
            let balances = topology.settings.balance.is_some();
            let protects_srlgs = topology.settings.protect == Protection::Srlg;
            refuse_if(has_switch, "with no controller cannot drive BMv2")?;
            refuse_if(has_policies, "of this kind has no controller for policies")?;
            refuse_if(balances, "of this kind has no controller to balance backups")?;
            refuse_if(protects_srlgs, "with no controller knows no SRLGs")?;
        }
        if self.routing == Routing::Bgp {
            let has_stub = topology.routers.iter().any(|router| router.no_transit);
            refuse_if(has_lan, "of BGP peers only over plain links, and this has a LAN")?;
            refuse_if(has_stub, "of BGP has no router that refuses transit")?;
        }
        if self.tunnels.is_some() {
            refuse_if(has_lan, "has tunnels only over plain links, and this has a LAN")?;
        }
        Ok(())
    }
}
