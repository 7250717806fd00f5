//! The namespaces of a lab that is being built, and the sockets that it is built with.

use anyhow::Result;
use sidestep_linux::{Namespace, Netlink, Sysfs, sysctl};
use sidestep_planner::topology::RouterId;

use super::options::Options;
use crate::lab::Place;
use crate::wire::{self, Wires};
use crate::{Lab, interrupt};

pub(super) const LOOPBACK: u32 = 1;

/// The sysctls of both hosts and routers.
pub(super) const COMMON_SETTINGS: &[(&str, &str)] = &[
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/all/accept_dad", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
];

/// A namespace, with a socket inside it.
pub(super) struct Machine {
    pub namespace: Namespace,
    pub netlink: Netlink,
    pub sysfs: Option<Sysfs>,
}

impl Machine {
    pub(super) fn create(lab: &Lab, place: Place, settings: &[&[(&str, &str)]]) -> Result<Self> {
        interrupt::check()?;
        let namespace = Namespace::create(&lab.namespace_file(place))?;
        let (netlink, sysfs) = namespace.run(|| {
            settings.iter().copied().flatten().try_for_each(|(name, value)| sysctl(name, value))?;
            let netlink = Netlink::open()?;
            let sysfs = match place {
                Place::Node(_) => Sysfs::open().ok(),
                Place::Wires => None,
            };
            Ok((netlink, sysfs))
        })?;
        netlink.set_up(LOOPBACK, true)?;
        Ok(Self { namespace, netlink, sysfs })
    }
}

/// What links and hosts are made with.
pub(super) struct Site<'a> {
    pub lab: &'a Lab,
    pub options: &'a Options,
    /// The namespace of the wires.
    pub middle: &'a Machine,
    pub routers: &'a [Machine],
    pub wires: &'a Wires,
    /// The loaded wire programs.
    pub object: &'a aya::Ebpf,
}

impl Site<'_> {
    /// Lets a router's port receive what a wire redirects to it.
    pub(super) fn take_redirects(&self, router: RouterId, name: &str, index: u32) -> Result<()> {
        let netlink = &self.routers[router].netlink;
        let is_switch = self.lab.topology.routers[router].switch.is_some();
        // A veth takes redirects if it has GRO or an XDP program. A switch gets the program: it
        // must see frames as they were sent, and libpcap keeps only 32 while GRO is on.
        netlink.set_offloads(name, !is_switch)?;
        if is_switch {
            wire::attach(netlink, self.object, "pass", index)?;
        }
        Ok(())
    }
}
