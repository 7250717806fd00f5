//! The kernel's routes, as its notices describe them.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::Protocol;

pub const MAIN_TABLE: u32 = 254;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Prefix { table: u32, prefix: IpNet },
    Label(u32),
}

impl Key {
    pub fn main(prefix: IpNet) -> Self {
        Self::Prefix { table: MAIN_TABLE, prefix }
    }

    /// Its prefix, if it is in the main table.
    pub fn in_main(self) -> Option<IpNet> {
        match self {
            Self::Prefix { table: MAIN_TABLE, prefix } => Some(prefix),
            _ => None,
        }
    }

    pub(crate) fn is_ipv4(self) -> bool {
        matches!(self, Self::Prefix { prefix: IpNet::V4(_), .. })
    }
}

/// Every prefix that contains the address, the longest first.
pub(crate) fn covering_prefixes(address: IpAddr) -> impl Iterator<Item = IpNet> {
    std::iter::successors(Some(IpNet::from(address)), IpNet::supernet)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub ifindex: u32,
    /// `None` on a connected network, and often in a tunnel.
    pub gateway: Option<IpAddr>,
    /// Whether the route wraps its packets in something other than labels.
    pub is_encapsulated: bool,
    /// Top first.
    pub labels: Vec<u32>,
    pub weight: u16,
}

impl NextHop {
    pub(crate) fn leads_like(&self, other: &Self) -> bool {
        (self.ifindex, self.gateway) == (other.ifindex, other.gateway)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    NextHops(Vec<NextHop>),
    /// The id of a next-hop object.
    Object(u32),
    /// The lookup goes on with the next rule.
    Throw,
    /// Only the kernel knows what becomes of its packets.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Origin {
    Igp(Protocol),
    /// zebra may have resolved the next hops of these two over another route.
    Bgp,
    Static,
    /// BIRD does not tell the kernel which of its protocols a route is from.
    Bird,
    Other,
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Igp(protocol) => protocol.fmt(f),
            Self::Bgp => f.write_str("BGP"),
            Self::Static => f.write_str("FRR static"),
            Self::Bird => f.write_str("BIRD"),
            Self::Other => f.write_str("kernel"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub origin: Origin,
    /// Of the routes to one prefix, the one with the least metric wins.
    pub metric: u32,
    /// The address that the router's own packets get.
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub target: Target,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    NextHop(NextHop),
    Group {
        /// Other objects' ids, and their weights.
        members: Vec<(u32, u16)>,
        /// It shares flows out by a table of buckets, and not by ranges of their hashes.
        is_resilient: bool,
    },
}

/// Where a new route goes among those with its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    First,
    Last,
    InsteadOfFirst,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Route(Key, Route, Place),
    RouteGone(Key, Route),
    /// With `None`, it has gone.
    Object(u32, Option<Object>),
    /// The kernel removes the interface's next-hop objects, and tells nobody.
    CarrierLost {
        ifindex: u32,
    },
    /// The kernel removes the interface's next-hop objects, and its other routes too.
    InterfaceDown {
        ifindex: u32,
    },
    /// The kernel removes the IPv4 routes that have this source. If it was the interface's last
    /// IPv4 address, the kernel removes all IPv4 routes by that interface.
    AddressGone {
        ifindex: u32,
        address: IpAddr,
        was_last: bool,
    },
    /// All is forgotten, and a dump follows.
    Restart,
}
