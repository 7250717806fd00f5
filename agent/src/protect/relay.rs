//! The veth pair on which XDP changes a packet's labels.
//!
//! A packet on it names a group of the agent that sent it. So a new agent makes a pair of its own,
//! and removes the old one once that is idle.

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::router::MAX_FRAME;
use sidestep_linux::{Hook, Netlink, XdpMode, sysctl};

use super::maps::{Maps, Program};
use crate::interfaces::{Snapshot, add_veth_pair, remove_veth_pair};

const PAIRS: [[&str; 2]; 2] = [["sidestep6", "sidestep7"], ["sidestep8", "sidestep9"]];

pub(super) struct Relay {
    names: [&'static str; 2],
    /// The index of the end that packets are sent into.
    pub ifindex: u32,
}

impl Relay {
    pub(super) fn create(netlink: &Netlink, maps: &mut Maps) -> Result<Self> {
        let is_first_taken = netlink.interface_named(PAIRS[0][0])?.is_some();
        let names @ [sender, receiver] = PAIRS[usize::from(is_first_taken)];
        let mut made = || {
            add_veth_pair(netlink, names, MAX_FRAME as u32)?;
            let index =
                |name| anyhow::Ok(netlink.interface_named(name)?.context("it has gone")?.index);
            let indexes @ [ifindex, receiver_index] = [index(sender)?, index(receiver)?];
            // With no offloads, the kernel segments each packet and finishes its checksum before
            // the packet gets labels.
            netlink.set_offloads(sender, false)?;
            let (_, xdp) = maps.program(Program::Labels)?;
            netlink.set_xdp(receiver_index, Some(xdp), XdpMode::Driver, true)?;
            let (_, tc) = maps.program(Program::Relay)?;
            netlink.set_hook(receiver_index, Hook::Ingress, tc)?;
            // The end that comes up first sends nothing until a worker of the kernel has seen its
            // carrier.
            for (name, index) in names.into_iter().zip(indexes).rev() {
                // It fails only on a kernel without IPv6.
                _ = sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1");
                netlink.set_no_arp(index)?;
                netlink.set_up(index, true)?;
            }
            anyhow::Ok(ifindex)
        };
        let ifindex =
            made().with_context(|| format!("cannot make the veth pair {sender} and {receiver}"))?;
        tracing::info!("changed: added the veth pair {sender} and {receiver}");
        maps.settings().relay_ifindex.set(ifindex);
        Ok(Self { names, ifindex })
    }

    /// False once somebody has removed it, or set it down.
    pub(super) fn works(&self, kernel: &Snapshot) -> bool {
        kernel.interfaces.iter().any(|it| it.index == self.ifindex && it.has_carrier)
    }

    /// Whether an interface is an end of such a pair, whichever agent made it.
    pub(super) fn has_name(name: &str) -> bool {
        PAIRS.as_flattened().contains(&name)
    }

    pub(super) fn remove_all_but(netlink: &Netlink, kept: Option<&Self>) -> Result<()> {
        let mut others = PAIRS.iter().filter(|&&names| kept.is_none_or(|kept| kept.names != names));
        others.try_for_each(|[sender, _]| remove_veth_pair(netlink, sender))
    }
}
