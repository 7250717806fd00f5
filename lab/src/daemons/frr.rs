//! Runs FRR on a lab's routers.

use std::process::Command;

use anyhow::Result;
use sidestep_linux::sysctl;
use sidestep_planner::topology::{Node, RouterId, Topology};

use super::daemon::FrrDaemon;
use crate::config::frr::{FrrConfig, OspfVersion};
use crate::{Control, Lab, Routing};

/// The daemons that each router of this lab runs, in the order in which they start.
pub(super) fn daemons(lab: &Lab) -> Result<Vec<FrrDaemon>> {
    let has_mgmtd = lab.frr_release()?.has_mgmtd();
    let routing = lab.manifest.routing;
    let is_wanted = |daemon: &FrrDaemon| match daemon {
        FrrDaemon::Mgmt => has_mgmtd,
        FrrDaemon::Zebra => true,
        FrrDaemon::Bfd => !lab.has_agents(),
        FrrDaemon::Isis => routing == Routing::IsIs,
        FrrDaemon::Ospf | FrrDaemon::Ospf6 => routing == Routing::FrrOspf,
        FrrDaemon::Bgp => routing == Routing::Bgp,
    };
    Ok(FrrDaemon::ALL.into_iter().filter(is_wanted).collect())
}

pub(super) fn command(lab: &Lab, router: RouterId, daemon: FrrDaemon) -> Result<Command> {
    let program = daemon.program();
    lab.frr_release()?.command(&lab.router_folder(router), program, &format!("{program}.lock"))
}

/// Writes the router's configuration files, and turns on MPLS in its kernel if it has an agent.
pub(crate) fn prepare(lab: &Lab, router: RouterId) -> Result<()> {
    for daemon in daemons(lab)? {
        let file = lab.router_folder(router).join(format!("{}.conf", daemon.program()));
        std::fs::write(file, configuration(lab, router, daemon)?)?;
    }
    if lab.manifest.control == Control::Protected {
        // The agents forward labels whether or not the kernel can.
        _ = lab.namespace(Node::Router(router))?.run(|| enable_mpls(&lab.topology, router));
    }
    Ok(())
}

fn configuration(lab: &Lab, router: RouterId, daemon: FrrDaemon) -> Result<String> {
    let config = FrrConfig { topology: &lab.topology, control: lab.manifest.control, router };
    let is_bgp = lab.manifest.routing == Routing::Bgp;
    match daemon {
        // After a short loss of carrier, FRR 8.4 never puts that next hop back in the kernel's
        // group.
        FrrDaemon::Zebra if is_bgp && !lab.frr_release()?.has_mgmtd() => {
            Ok("no zebra nexthop kernel enable\n".into())
        }
        FrrDaemon::Mgmt | FrrDaemon::Zebra => Ok(String::new()),
        FrrDaemon::Bfd => Ok(config.bfd()),
        FrrDaemon::Isis => config.isis(),
        FrrDaemon::Ospf => config.ospf(OspfVersion::V2),
        FrrDaemon::Ospf6 => config.ospf(OspfVersion::V3),
        FrrDaemon::Bgp => config.bgp(),
    }
}

fn enable_mpls(topology: &Topology, router: RouterId) -> Result<()> {
    sysctl("mpls/platform_labels", "1048575")?;
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    let mut interfaces = ends.filter(|end| end.router == router).flat_map(|end| &end.interface);
    interfaces.try_for_each(|name| sysctl(&format!("mpls/conf/{name}/input"), "1"))
}
