//! The routes that the agent adds to the main table, behind all others for their prefixes.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_REPLACE};

use super::fib::{RTA_VIA, RTAX_MTU, read_route};
use super::raw::{Body, octets};
use super::{FibKey, FibRoute, HEADER, Netlink};

/// zebra and BIRD pass over routes of this protocol, which the kernel no longer uses. They would
/// learn those of any other, and might advertise them.
const PROTOCOL: u8 = libc::RTPROT_REDIRECT;
const ONLINK: u8 = 4;

/// Why the agent adds a route. The value is its metric, which marks it as ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum OwnKind {
    /// In place of one that zebra could not install.
    Carried = 4_294_967_000,
    /// For the moment when the kernel removes the real one with its carrier.
    Standby = 4_294_967_001,
}

impl OwnKind {
    /// The prefix and the kind of a route that is ours.
    pub fn of(route: &FibRoute) -> Option<(IpNet, Self)> {
        let FibKey::Prefix { table: 254, prefix } = route.key else { return None };
        let is_it = |kind: &Self| route.protocol == PROTOCOL && route.metric == *kind as u32;
        Some((prefix, [Self::Carried, Self::Standby].into_iter().find(is_it)?))
    }
}

fn family(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

fn about(prefix: IpNet, kind: OwnKind) -> Body {
    let (family, length) = (family(prefix.addr()), prefix.prefix_len());
    let header = [family, length, 0, 0, libc::RT_TABLE_MAIN, PROTOCOL, 0, libc::RTN_UNICAST];
    Body([&header[..], &[0; 4]].concat())
        .with(libc::RTA_DST, &octets(prefix.addr()))
        .with_number(libc::RTA_PRIORITY, kind as u32)
}

impl Netlink {
    /// Adds or replaces a route. Each of its `gateways` is an interface and an address on it.
    pub fn set_own_route(
        &self,
        prefix: IpNet,
        kind: OwnKind,
        gateways: &[(u32, IpAddr)],
        source: Option<IpAddr>,
        mtu: Option<u32>,
    ) -> io::Result<()> {
        let mut hops = Vec::new();
        for &(ifindex, gateway) in gateways {
            let parts = if family(gateway) == family(prefix.addr()) {
                Body::default().with(libc::RTA_GATEWAY, &octets(gateway))
            } else {
                let family = u16::from(family(gateway)).to_ne_bytes();
                Body::default().with(RTA_VIA, &[&family[..], &octets(gateway)].concat())
            };
            hops.extend((8 + parts.0.len() as u16).to_ne_bytes());
            hops.extend([if gateway.is_ipv4() { ONLINK } else { 0 }, 0]);
            hops.extend(ifindex.to_ne_bytes().into_iter().chain(parts.0));
        }
        let mut body = about(prefix, kind).with(libc::RTA_MULTIPATH, &hops);
        if let Some(source) = source {
            body = body.with(libc::RTA_PREFSRC, &octets(source));
        }
        if let Some(mtu) = mtu {
            body = body.with(libc::RTA_METRICS, &Body::default().with_number(RTAX_MTU, mtu).0);
        }
        self.order(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, &body)
    }

    /// It is no error if the route has gone already.
    pub fn remove_own_route(&self, prefix: IpNet, kind: OwnKind) -> io::Result<()> {
        match self.order(libc::RTM_DELROUTE, 0, &about(prefix, kind)) {
            Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(()),
            outcome => outcome,
        }
    }

    /// Removes all of these kinds, and returns how many that was.
    pub fn remove_own_routes(&self, kinds: &[OwnKind]) -> io::Result<usize> {
        let mut found = Vec::new();
        for family in [libc::AF_INET, libc::AF_INET6] {
            // The kernel filters by protocol, so a large table costs little.
            let filter = Body(vec![family as u8, 0, 0, 0, 0, PROTOCOL, 0, 0, 0, 0, 0, 0]);
            let take = |reply: &[u8]| {
                found.extend(read_route(&reply[HEADER..]).as_ref().and_then(OwnKind::of));
            };
            match self.ask(libc::RTM_GETROUTE, NLM_F_DUMP, &filter, take) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => outcome?,
            }
        }
        found.retain(|(_, kind)| kinds.contains(kind));
        found.iter().try_for_each(|&(prefix, kind)| self.remove_own_route(prefix, kind))?;
        Ok(found.len())
    }
}
