//! Routers that are BMv2 switches.

use std::collections::BTreeSet;
use std::process::Command;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::frame::BFD_ECHO_PORT;
use sidestep_linux::End;
use sidestep_planner::topology::{RouterId, Topology};

use super::network::{Machine, mac};
use crate::{Lab, find_program};

/// The agent's end of its veth to the switch, and the switch's end.
pub(crate) const CONTROL_INTERFACE: &str = "bmv2-agent";
const CONTROL_PORT_INTERFACE: &str = "bmv2-switch";
/// How much less often a lab with switches probes its links: they answer from user space.
pub(super) const SLOWDOWN: usize = 20;

fn program() -> Result<std::path::PathBuf> {
    find_program("simple_switch_grpc").context(
        "the bmv2 backend needs simple_switch_grpc on the PATH. Install BMv2 1.15 with P4Runtime support: \
         the p4lang-bmv2 package, or a build of p4lang/behavioral-model with p4lang/PI",
    )
}

pub(super) fn check(topology: &Topology) -> Result<()> {
    topology
        .routers
        .iter()
        .filter(|router| router.switch.is_some())
        .try_for_each(|_| program().map(drop))
}

impl Lab {
    pub(super) fn switch_address(&self, router: RouterId) -> String {
        format!("unix://{}", self.router_folder(router).join("switch.sock").display())
    }

    /// Each port's interface and number, and whether it faces a router.
    fn switch_ports(&self, router: RouterId) -> BTreeSet<(String, u16, bool)> {
        let ends = self.topology.links.iter().flat_map(|link| &link.ends);
        let ends = ends.map(|end| (end.router, end.interface.clone(), end.switch_port, true));
        let uplinks = self.topology.hosts.iter().flat_map(|host| host.uplinks());
        let ports = ends.chain(uplinks.map(|it| (it.router, it.interface, it.switch_port, false)));
        let ours = ports.filter(|port| port.0 == router);
        ours.filter_map(|(_, name, number, faces_router)| Some((name?, number?, faces_router)))
            .collect()
    }

    /// The kernel sees every frame that the switch does. It must leave hosts' packets and the
    /// neighbours' probes to the switch, or they would be forwarded twice.
    pub(super) fn prepare_for_switch(&self, router: RouterId, machine: &Machine) -> Result<()> {
        if self.topology.routers[router].switch.is_none() {
            return Ok(());
        }
        let end = |name, index| End { name, index, mac: mac(3, router, index), namespace: None };
        let ends = [end(CONTROL_INTERFACE, 2), end(CONTROL_PORT_INTERFACE, 3)];
        machine.netlink.add_veth(ends, sidestep_agent::MAX_MTU + 64, 1)?;
        ends.iter().try_for_each(|end| machine.netlink.set_offloads(end.name, false))?;
        ends.iter().try_for_each(|end| machine.netlink.set_up(end.index, true))?;
        for (interface, _, faces_router) in self.switch_ports(router) {
            machine.netlink.forbid_forwarding(&interface, faces_router.then_some(BFD_ECHO_PORT))?;
        }
        // The IGP's two-hop loops. On a LAN, the way back is also the way to another neighbour.
        let plain_links = self.topology.links.iter().filter(|link| link.lan.is_none());
        let ends = plain_links.flat_map(|link| &link.ends).filter(|end| end.router == router);
        for interface in ends.filter_map(|end| end.interface.as_deref()) {
            machine.netlink.forbid_turning_back(interface)?;
        }
        Ok(())
    }

    pub(crate) fn switch_command(&self, router: RouterId) -> Result<Command> {
        let device_id = self.topology.routers[router]
            .switch
            .as_ref()
            .context("that router is not a switch")?
            .device_id;
        let mut command = Command::new(program()?);
        command.args(["--no-p4", "--device-id", &device_id.to_string()]);
        for (interface, number, _) in self.switch_ports(router).into_iter().chain([(
            CONTROL_PORT_INTERFACE.into(),
            sidestep_p4::CONTROL_PORT,
            false,
        )]) {
            command.arg("-i").arg(format!("{number}@{interface}"));
        }
        // A Unix socket, so that it listens on no address at all.
        command.args(["--", "--grpc-server-addr", &self.switch_address(router)]);
        Ok(command)
    }
}
