//! The routes that the agent adds, behind all others for their prefixes, and a lab's static routes.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};

use super::fib::{RTA_VIA, RTAX_MTU, read_route};
use super::raw::{Body, family_number, octets};
use super::{FibHop, FibKey, FibRoute, HEADER, Netlink};

/// The protocol that our routes claim to be of. It must be one that the routing daemon passes over,
/// or the daemon would learn them, and might advertise them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum OwnProtocol {
    /// The kernel no longer uses it, and zebra ignores it.
    #[default]
    Redirect = libc::RTPROT_REDIRECT,
    /// BIRD tries to remove a redirect, and so removes its own route to that prefix. It ignores the
    /// routes of this protocol.
    Kernel = libc::RTPROT_KERNEL,
}

const PROTOCOLS: [u8; 2] = [OwnProtocol::Redirect as u8, OwnProtocol::Kernel as u8];
pub(super) const ONLINK: u8 = 4;
/// The offset of `rtm_type`.
const ROUTE_TYPE: usize = 7;

/// Why the agent adds a route. The value is its metric, which marks it as ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum OwnKind {
    /// It stands for a route that zebra could not install.
    Carried = 4_294_967_000,
    /// It takes over when the kernel removes the real route at a lost carrier.
    Standby = 4_294_967_001,
    /// Half of a prefix whose gateway is dead.
    Diversion = 4_294_967_002,
    /// A `throw` route that hides the next two.
    Guard = 4_294_967_003,
    /// Default routes in a table of ours, for when the kernel removes a large table's routes.
    LastResort = 4_294_967_004,
    LastResortByBackup = 4_294_967_005,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnKey {
    pub table: u32,
    pub prefix: IpNet,
    pub kind: OwnKind,
}

impl OwnKey {
    /// `None` unless the route is ours.
    pub fn of(route: &FibRoute) -> Option<Self> {
        let FibKey::Prefix { table, prefix } = route.key else { return None };
        let is_it =
            |kind: &OwnKind| PROTOCOLS.contains(&route.protocol) && route.metric == *kind as u32;
        Some(Self { table, prefix, kind: OwnKind::ALL.into_iter().find(is_it)? })
    }
}

impl OwnKind {
    /// In an order in which they can be removed safely.
    pub const ALL: [Self; 6] = [
        Self::Carried,
        Self::Standby,
        Self::Diversion,
        Self::LastResortByBackup,
        Self::LastResort,
        Self::Guard,
    ];
}

fn about_route(table: u32, prefix: IpNet, protocol: u8, metric: u32) -> Body {
    let (family, length) = (family_number(prefix.addr()), prefix.prefix_len());
    let header = [family, length, 0, 0, libc::RT_TABLE_UNSPEC, protocol, 0, libc::RTN_UNICAST];
    Body([&header[..], &[0; 4]].concat())
        .with(libc::RTA_DST, &octets(prefix.addr()))
        .with_number(libc::RTA_TABLE, table)
        .with_number(libc::RTA_PRIORITY, metric)
}

pub(super) fn about(OwnKey { table, prefix, kind }: OwnKey, protocol: u8) -> Body {
    let mut body = about_route(table, prefix, protocol, kind as u32);
    if kind == OwnKind::Guard {
        body.0[ROUTE_TYPE] = libc::RTN_THROW;
    }
    body
}

fn with_hops(route: Body, prefix: IpNet, hops: &[FibHop]) -> Body {
    match hops {
        // IPv6 takes no next hop without a gateway in a list.
        [FibHop { ifindex, gateway: None, .. }] => route.with_number(libc::RTA_OIF, *ifindex),
        _ => {
            let list: Vec<_> = hops.iter().flat_map(|hop| write_hop(prefix, hop)).collect();
            route.with(libc::RTA_MULTIPATH, &list)
        }
    }
}

/// A `struct rtnexthop`, with its attributes.
fn write_hop(prefix: IpNet, &FibHop { ifindex, gateway, weight, .. }: &FibHop) -> Vec<u8> {
    let parts = match gateway {
        None => Body::default(),
        Some(gateway) if family_number(gateway) == family_number(prefix.addr()) => {
            Body::default().with(libc::RTA_GATEWAY, &octets(gateway))
        }
        Some(gateway) => {
            let family = u16::from(family_number(gateway)).to_ne_bytes();
            Body::default().with(RTA_VIA, &[&family[..], &octets(gateway)].concat())
        }
    };
    let flags = if gateway.is_some_and(|it| it.is_ipv4()) { ONLINK } else { 0 };
    let (length, extra_weight) = (8 + parts.0.len() as u16, weight.saturating_sub(1) as u8);
    [&length.to_ne_bytes()[..], &[flags, extra_weight], &ifindex.to_ne_bytes(), &parts.0].concat()
}

impl Netlink {
    pub fn add_static_route(&self, prefix: IpNet, metric: u32, hops: &[FibHop]) -> io::Result<()> {
        let route = about_route(libc::RT_TABLE_MAIN.into(), prefix, libc::RTPROT_STATIC, metric);
        self.order(libc::RTM_NEWROUTE, NLM_F_CREATE, &with_hops(route, prefix, hops))
    }

    /// Adds or replaces a route. The labels of its `hops` are not used.
    pub fn set_own_route(
        &self,
        own: OwnKey,
        protocol: OwnProtocol,
        hops: &[FibHop],
        source: Option<IpAddr>,
        mtu: Option<u32>,
    ) -> io::Result<()> {
        let mut body = with_hops(about(own, protocol as u8), own.prefix, hops);
        if let Some(source) = source {
            body = body.with(libc::RTA_PREFSRC, &octets(source));
        }
        if let Some(mtu) = mtu {
            body = body.with(libc::RTA_METRICS, &Body::default().with_number(RTAX_MTU, mtu).0);
        }
        self.order(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, &body)
    }

    /// It is no error if the route has gone already.
    pub fn remove_own_route(&self, own: OwnKey) -> io::Result<()> {
        match self.order(libc::RTM_DELROUTE, 0, &about(own, libc::RTPROT_UNSPEC)) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            outcome => outcome,
        }
    }

    /// Removes all our routes of these kinds, and returns how many there were.
    pub fn remove_own_routes(&self, kinds: &[OwnKind]) -> io::Result<usize> {
        let mut found = Vec::new();
        for (family, protocol) in [libc::AF_INET, libc::AF_INET6]
            .into_iter()
            .flat_map(|family| PROTOCOLS.map(|it| (family, it)))
        {
            // The kernel filters by protocol, so a large table costs little.
            let filter = Body(vec![family as u8, 0, 0, 0, 0, protocol, 0, 0, 0, 0, 0, 0]);
            let take = |reply: &[u8]| {
                found.extend(read_route(&reply[HEADER..]).as_ref().and_then(OwnKey::of));
            };
            match self.ask(libc::RTM_GETROUTE, NLM_F_DUMP, &filter, take) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => outcome?,
            }
        }
        found.retain(|own| kinds.contains(&own.kind));
        found.sort_by_key(|own| kinds.iter().position(|kind| *kind == own.kind));
        found.iter().try_for_each(|&own| self.remove_own_route(own))?;
        Ok(found.len())
    }
}
