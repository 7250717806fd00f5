//! Routers that are BMv2 switches.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::frame::BFD_ECHO_PORT;
use sidestep_linux::{End, Netlink};
use sidestep_planner::topology::{RouterId, Topology};

use crate::addressing::{MacKind, mac};
use crate::{Lab, find_program};

/// The agent's end of its veth to the switch, and the switch's end.
pub(super) const CONTROL_INTERFACE: &str = "bmv2-agent";
const CONTROL_PORT_INTERFACE: &str = "bmv2-switch";
/// How much less often a lab with switches probes its links: they answer from user space.
pub(crate) const SLOWDOWN: usize = 20;

fn program() -> Result<std::path::PathBuf> {
    find_program("simple_switch_grpc").context(
        "the bmv2 backend needs simple_switch_grpc on the PATH. Install BMv2 1.15 with P4Runtime support: \
         the p4lang-bmv2 package, or a build of p4lang/behavioral-model with p4lang/PI",
    )
}

pub(crate) fn check_installed(topology: &Topology) -> Result<()> {
    if topology.routers.iter().any(|router| router.switch.is_some()) {
        program()?;
    }
    Ok(())
}

/// Each port's interface and number, and whether it faces a router.
fn ports(topology: &Topology, router: RouterId) -> BTreeSet<(String, u16, bool)> {
    let ends = topology.links.iter().flat_map(|link| &link.ends);
    let to_routers = ends
        .filter(|end| end.router == router)
        .filter_map(|end| Some((end.interface.clone()?, end.switch_port?, true)));
    let uplinks = topology.hosts.iter().flat_map(|host| host.uplinks());
    let to_hosts = uplinks
        .filter(|uplink| uplink.router == router)
        .filter_map(|uplink| Some((uplink.interface?, uplink.switch_port?, false)));
    to_routers.chain(to_hosts).collect()
}

/// The kernel sees every frame that the switch does. It must leave hosts' packets and the
/// neighbours' probes to the switch, or they would be forwarded twice.
pub(crate) fn prepare(topology: &Topology, router: RouterId, netlink: &Netlink) -> Result<()> {
    if topology.routers[router].switch.is_none() {
        return Ok(());
    }
    let end = |name, index| End {
        name,
        index,
        mac: mac(MacKind::SwitchControl, router, index),
        namespace: None,
    };
    let ends = [end(CONTROL_INTERFACE, 2), end(CONTROL_PORT_INTERFACE, 3)];
    netlink.add_veth(ends, sidestep_agent::MAX_MTU + 64, 1)?;
    ends.iter().try_for_each(|end| netlink.set_offloads(end.name, false))?;
    ends.iter().try_for_each(|end| netlink.set_up(end.index, true))?;
    for (interface, _, faces_router) in ports(topology, router) {
        netlink.forbid_forwarding(&interface, faces_router.then_some(BFD_ECHO_PORT))?;
    }
    // This stops the IGP's two-hop loops. A LAN is exempt, because there a packet may rightly leave
    // by the interface that it came in by.
    let plain_links = topology.links.iter().filter(|link| link.lan.is_none());
    let ends = plain_links.flat_map(|link| &link.ends).filter(|end| end.router == router);
    for interface in ends.filter_map(|end| end.interface.as_deref()) {
        netlink.forbid_turning_back(interface)?;
    }
    Ok(())
}

pub(super) fn command(lab: &Lab, router: RouterId) -> Result<Command> {
    let switch = lab.topology.routers[router].switch.as_ref();
    let device_id = switch.context("that router is not a switch")?.device_id;
    let mut command = Command::new(program()?);
    command.args(["--no-p4", "--device-id", &device_id.to_string()]);
    for (interface, number, _) in ports(&lab.topology, router) {
        command.arg("-i").arg(format!("{number}@{interface}"));
    }
    command.arg("-i").arg(format!("{}@{CONTROL_PORT_INTERFACE}", sidestep_p4::CONTROL_PORT));
    // The server gets a Unix socket, so that it listens on no IP address at all.
    command.args(["--", "--grpc-server-addr", &lab.switch_address(router)]);
    Ok(command)
}
