//! The agent's own veths, which join the program to the kernel.
//!
//! The kernel routes remote prefixes into the edge, and the program labels them at its other end.
//! The relay takes frames from driver mode to generic mode, from which they reach any interface.
//! The fork duplicates a hitless packet: the packet is sent to both ends, and both run the program.

use anyhow::{Context, Result, ensure};
use sidestep_dataplane_ebpf::frame::{CONTROL_WORD_LEN, LABEL_LEN};
use sidestep_dataplane_ebpf::router::{
    EDGE_EXIT, EDGE_MAC, LONGEST_REPLICATED, MAX_DEPTH, MAX_FRAME, RELAY_EXIT,
};
use sidestep_linux::{
    End, Interface, Kind, Netlink, Offload, Sysfs, XdpMode, queues, sysctl, word_mac,
};

use super::Snapshot;
use crate::xdp::PortTables;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pair {
    Edge,
    Relay,
    Fork,
}

/// The two ends of a pair, as they are now.
#[derive(Clone)]
pub(super) struct Ends {
    pub bare: Interface,
    /// The one that runs the program. On the fork, the other does too.
    pub xdp: Interface,
}

/// Puts this build of the program on one end, unless it already runs there in this mode.
pub(super) fn run_program(
    end: &Interface,
    netlink: &Netlink,
    tables: &PortTables,
    mode: XdpMode,
) -> Result<()> {
    if end.program == Some((tables.program.identity.id, mode)) {
        return Ok(());
    }
    if let Some((_, old_mode)) = end.program.filter(|(_, old_mode)| *old_mode != mode) {
        netlink.set_xdp(end.index, None, old_mode, true)?;
    }
    Ok(netlink.set_xdp(end.index, Some(tables.program.fd()), mode, true)?)
}

/// Replaces whatever is left of an earlier pair with these names.
pub(crate) fn add_veth_pair(netlink: &Netlink, names: [&str; 2], mtu: u32) -> Result<()> {
    remove_veth_pair(netlink, names[0])?;
    let mac = word_mac(EDGE_MAC);
    let ends = names.map(|name| End { name, index: 0, mac, namespace: None });
    netlink.add_veth(ends, mtu, queues::count() as u32)?;
    let sysfs = Sysfs::open().ok();
    names.into_iter().for_each(|name| queues::steer_by_cpu(sysfs.as_ref(), name));
    Ok(())
}

pub(crate) fn remove_veth_pair(netlink: &Netlink, name: &str) -> Result<()> {
    let Some(old) = netlink.interface_named(name)? else { return Ok(()) };
    ensure!(old.kind == Kind::Veth, "another interface is named {name}");
    netlink.delete_interface(old.index)?;
    tracing::info!("changed: removed {name} and its peer");
    Ok(())
}

impl Pair {
    const fn names(self) -> [&'static str; 2] {
        match self {
            Self::Edge => ["sidestep0", "sidestep1"],
            Self::Relay => ["sidestep2", "sidestep3"],
            Self::Fork => ["sidestep4", "sidestep5"],
        }
    }

    pub(super) const fn mode(self) -> XdpMode {
        match self {
            Self::Edge | Self::Fork => XdpMode::Driver,
            Self::Relay => XdpMode::Generic,
        }
    }

    const fn mtu(self) -> u32 {
        match self {
            Self::Edge | Self::Relay => MAX_FRAME as u32,
            Self::Fork => LONGEST_REPLICATED + (LABEL_LEN * MAX_DEPTH + CONTROL_WORD_LEN) as u32,
        }
    }

    /// `None` unless it is ready for use.
    pub(super) fn find(self, kernel: &Snapshot) -> Option<Ends> {
        let [bare, xdp] = self.names().map(|name| kernel.named(name).cloned());
        let ends = Ends { bare: bare?, xdp: xdp? };
        // The program goes on last, so a pair that has one is whole.
        (ends.xdp.kind == Kind::Veth && ends.xdp.has_carrier && ends.xdp.program.is_some())
            .then_some(ends)
    }

    /// Replaces whatever is left of an earlier one.
    pub(super) fn create(self, netlink: &Netlink, tables: &PortTables) -> Result<Ends> {
        let made = || {
            add_veth_pair(netlink, self.names(), self.mtu())?;
            let ends = self.read(netlink)?;
            self.configure(netlink, &ends)?;
            netlink.set_xdp(ends.xdp.index, Some(tables.program.fd()), self.mode(), false)?;
            self.read(netlink)
        };
        let [bare, xdp] = self.names();
        let ends = made().with_context(|| format!("cannot make the veth pair {bare} and {xdp}"))?;
        tracing::info!("changed: added the veth pair {bare} and {xdp}");
        Ok(ends)
    }

    pub(super) fn remove(self, netlink: &Netlink) -> Result<()> {
        remove_veth_pair(netlink, self.names()[0])
    }

    /// Tells the program where the pair is.
    pub(super) fn bind(self, ends: &Ends, tables: &mut PortTables) -> Result<()> {
        match self {
            Self::Edge => {
                tables.set_exit(EDGE_EXIT, ends.xdp.index)?;
                tables.state().edge_ifindex.set(ends.xdp.index);
            }
            Self::Relay => {
                tables.set_exit(RELAY_EXIT, ends.bare.index)?;
                tables.state().relay_ifindex.set(ends.xdp.index);
            }
            Self::Fork => tables.set_fork([ends.bare.index, ends.xdp.index])?,
        }
        Ok(())
    }

    fn read(self, netlink: &Netlink) -> Result<Ends> {
        let [bare, xdp] =
            self.names().map(|name| netlink.interface_named(name)?.context("it has gone"));
        Ok(Ends { bare: bare?, xdp: xdp? })
    }

    fn configure(self, netlink: &Netlink, Ends { bare, xdp }: &Ends) -> Result<()> {
        // The end that comes up first sends nothing until a worker of the kernel has seen its
        // carrier.
        for end in [xdp, bare] {
            netlink.set_no_arp(end.index)?;
            // These fail only on a kernel without IPv6.
            let is_off = if self == Self::Edge { "0" } else { "1" };
            _ = sysctl(&format!("ipv6/conf/{}/addr_gen_mode", end.name), "1");
            _ = sysctl(&format!("ipv6/conf/{}/disable_ipv6", end.name), is_off);
            netlink.set_up(end.index, true)?;
        }
        if self == Self::Fork {
            return Ok(());
        }
        // A veth takes redirects only while the end that receives them polls, as GRO makes it do.
        if self == Self::Relay {
            return Ok(netlink.set_offload(&xdp.name, Offload::Gro, true)?);
        }
        netlink.set_offloads(&bare.name, true)?;

        // What the program leaves to the IGP comes back on its own end, perhaps from one of the
        // router's addresses. Loose `rp_filter` overrides strict, if the interface has an address.
        netlink.add_private_address(xdp.index, "169.254.74.71/32".parse()?)?;
        for (end, setting, value) in
            [(xdp, "rp_filter", "2"), (xdp, "accept_local", "1"), (bare, "rp_filter", "0")]
        {
            // A container may have the settings read-only, and most networks do without them.
            if let Err(error) = sysctl(&format!("ipv4/conf/{}/{setting}", end.name), value) {
                tracing::warn!("{error:#}");
            }
        }
        Ok(())
    }
}
