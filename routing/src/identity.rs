//! What tells one next-hop group from another.
//!
//! A group is known by its primaries and by what its backups lead to. So its id stays when the
//! topology changes its backups, and a route moves to another only when the route itself changes.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::Unprotected;
use crate::group::Hop;
use crate::kernel::NextHop;

/// A next hop that zebra resolves over an IGP route, and the labels of the route that names it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Via {
    pub address: IpAddr,
    pub labels: Vec<u32>,
}

/// What a group's backups lead to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    Prefix(IpNet),
    Label(u32),
    Recursive(Vec<Via>),
    /// zebra has yet to say whether the route is recursive.
    Unresolved,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub destination: Destination,
    pub primaries: Vec<Hop>,
    /// The next hops of each route with a higher metric, in order.
    pub floating: Vec<Vec<Hop>>,
    /// The error says why BGP has no backup for the routes.
    pub other_path: Result<OtherPath, Unprotected>,
    pub other_exits: Vec<u8>,
    /// Whether BGP's paths have told where the routes lead.
    pub is_in_feed: bool,
    pub is_carried: bool,
    pub has_own_mtu: bool,
    /// The address that the router's own packets get.
    pub source: Option<IpAddr>,
}

impl Identity {
    /// The ports of all the kernel's routes, at any metric.
    pub(crate) fn kernels_ports(&self) -> impl Iterator<Item = u8> {
        self.primaries.iter().chain(self.floating.iter().flatten()).map(|hop| hop.port)
    }
}

/// The BGP path that takes over when a route's own next hops fail.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct OtherPath {
    pub next_hop: IpAddr,
    pub is_external: bool,
    pub through: Through,
    /// Whether it goes before the IGP's repairs. It does if the route's own exit is the neighbour,
    /// since no repair of the IGP's can help once that router has died.
    pub comes_first: bool,
}

/// How a repaired packet gets to the other path's next hop.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Through {
    Gateway(NextHop),
    /// The IGP's next hops, which lead straight to that router.
    Neighbour,
    /// The IGP's labels, and this one below them, which tells that router of the repair.
    Labels {
        mark: u32,
    },
}
