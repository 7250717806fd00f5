//! The routes that the agent adds to the kernel, so that a packet still reaches the programs.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::kernel::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OwnKind {
    /// It stands for a route that zebra could not install.
    Carried,
    /// It takes over when the kernel removes the real route at a lost carrier.
    Standby,
    /// It is half of a prefix whose gateway is dead.
    Diversion,
    /// A `throw` route that hides the two below, and that the kernel removes with its gateway's carrier.
    Guard,
    /// A default route in a table of ours, to a port whose routes the kernel may remove all at once.
    LastResort,
    /// A default route to those routes' backup, for when the kernel will not use the last resort.
    LastResortByBackup,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnKey {
    pub table: u32,
    pub prefix: IpNet,
    pub kind: OwnKind,
}

impl OwnKey {
    /// The prefix that it serves.
    pub(crate) fn parent(self) -> Key {
        let whole = self.prefix.supernet().filter(|_| self.kind == OwnKind::Diversion);
        Key::Prefix { table: self.table, prefix: whole.unwrap_or(self.prefix) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gateway {
    pub ifindex: u32,
    /// A tunnel needs none.
    pub address: Option<IpAddr>,
    pub weight: u16,
}

/// A route that the agent adds. It has a higher metric than any other route to its prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnRoute {
    pub gateways: Vec<Gateway>,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
}

impl OwnRoute {
    pub(crate) fn leaves_by(&self, ifindex: u32) -> bool {
        self.gateways.iter().any(|gateway| gateway.ifindex == ifindex)
    }

    /// Notes that the kernel may no longer have this route. Every wanted route has a gateway, so
    /// this one now differs from them all, and will be replaced or removed.
    pub(crate) fn invalidate(&mut self) {
        self.gateways.clear();
    }
}
