//! Follows the kernel's routes, its label routes and its next-hop objects, one change at a time.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_DUMP, NLM_F_REPLACE};

use super::raw::{Body, address, attribute, attributes, flags_of, number};
use super::{DATAGRAM, HEADER, Netlink, kind_of, split};

/// From `linux/rtnetlink.h`, `linux/nexthop.h`, `linux/lwtunnel.h` and `linux/mpls_iptunnel.h`.
pub(super) const NEW_NEXT_HOP: u16 = 104;
pub(super) const DELETE_NEXT_HOP: u16 = 105;
pub(super) const GET_NEXT_HOP: u16 = 106;
const NEXT_HOP_GROUP: u32 = 32;
pub(super) const RTA_NH_ID: u16 = 30;
pub(super) const RTA_VIA: u16 = 18;
const RTA_NEWDST: u16 = 19;
const RTA_ENCAP_TYPE: u16 = 21;
const RTA_ENCAP: u16 = 22;
pub(super) const RTAX_MTU: u16 = 2;
pub(super) const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_GROUP_TYPE: u16 = 3;
pub(super) const NHA_OIF: u16 = 5;
pub(super) const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
const NHA_ENCAP: u16 = 8;
const ENCAP_MPLS: u8 = 1;
const MPLS_IPTUNNEL_DST: u16 = 1;
const IMPLICIT_NULL: u32 = 3;
const ROUTE_HEADER: usize = 12;
pub(super) const OBJECT_HEADER: usize = 8;
/// A lost carrier can bring a notice for each IPv6 route of a full table. The buffer takes memory
/// only while notices wait in it.
const NOTICE_BUFFER: libc::c_int = 192 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FibKey {
    Prefix { table: u32, prefix: IpNet },
    Label(u32),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FibHop {
    pub ifindex: u32,
    pub gateway: Option<IpAddr>,
    /// Top first.
    pub labels: Vec<u32>,
    /// Whether it wraps packets in something other than labels.
    pub is_encapsulated: bool,
    pub weight: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FibTarget {
    Hops(Vec<FibHop>),
    /// The id of a next-hop object.
    Object(u32),
    /// The router's own addresses, and those of its networks' broadcasts.
    Local,
    Throw,
    /// It refuses packets, or serves only some sources or traffic classes.
    Other,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FibRoute {
    pub key: FibKey,
    /// Who made it, as `ip route` numbers them.
    pub protocol: u8,
    pub metric: u32,
    pub source: Option<IpAddr>,
    pub mtu: Option<u32>,
    pub target: FibTarget,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FibObject {
    Hop(FibHop),
    Group {
        /// Other objects' ids, and their weights.
        members: Vec<(u32, u16)>,
        is_resilient: bool,
    },
}

/// Where a new route goes among those with its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FibPlace {
    First,
    Last,
    InsteadOfFirst,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FibNotice {
    Route(FibRoute, FibPlace),
    RouteGone(FibRoute),
    /// With `None`, it has gone.
    Object(u32, Option<FibObject>),
    /// The kernel removes routes with an interface or an address, and announces few of them.
    Link {
        ifindex: u32,
        is_up: bool,
        has_carrier: bool,
    },
    Address {
        ifindex: u32,
        address: IpAddr,
        is_gone: bool,
    },
    Neighbour {
        ifindex: u32,
        has_failed: bool,
    },
    /// A routing rule, a qdisc, a filter or a forwarding setting has changed.
    Policy,
    /// Notices were lost to a full buffer.
    Overrun,
}

impl Netlink {
    /// A socket that hears of every [`FibNotice`], and never blocks.
    pub fn follow_fib() -> io::Result<Self> {
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE,
            RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_NETCONF, RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE,
            RTNLGRP_LINK, RTNLGRP_MPLS_NETCONF, RTNLGRP_MPLS_ROUTE, RTNLGRP_NEIGH, RTNLGRP_TC,
        };
        let groups = [
            [RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_MPLS_ROUTE, NEXT_HOP_GROUP].as_slice(),
            &[RTNLGRP_LINK, RTNLGRP_NEIGH, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR, RTNLGRP_TC],
            &[RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_RULE],
            &[RTNLGRP_IPV4_NETCONF, RTNLGRP_IPV6_NETCONF, RTNLGRP_MPLS_NETCONF],
        ];
        let bits = groups.concat().iter().fold(0_u32, |bits, group| bits | 1 << (group - 1));
        let notices = Self::subscribe(bits.cast_signed())?;
        crate::set_option(&notices, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &NOTICE_BUFFER)?;
        Ok(notices)
    }

    /// Hands on the notices of up to `most` datagrams. Returns whether none is left waiting.
    pub fn take_fib_notices(&self, most: usize, mut take: impl FnMut(FibNotice)) -> bool {
        let mut buffer = [0; DATAGRAM];
        for _ in 0..most {
            match self.notice(&mut buffer) {
                None => return true,
                Some([]) => take(FibNotice::Overrun),
                Some(datagram) => split(datagram).filter_map(read_notice).for_each(&mut take),
            }
        }
        false
    }

    /// Hands on every next-hop object, and then every route, as if each were new.
    ///
    /// What changes meanwhile comes as a notice too, so the dump need not be repeated for it.
    pub fn dump_fib(&self, mut take: impl FnMut(FibNotice)) -> io::Result<()> {
        for (kind, header) in [(GET_NEXT_HOP, OBJECT_HEADER), (libc::RTM_GETROUTE, ROUTE_HEADER)] {
            let take = |reply: &[u8]| match read_notice(reply) {
                Some(FibNotice::Route(route, _)) => take(FibNotice::Route(route, FibPlace::Last)),
                other => other.into_iter().for_each(&mut take),
            };
            match self.ask(kind, NLM_F_DUMP, &Body(vec![0; header]), take) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }
}

fn read_notice(message: &[u8]) -> Option<FibNotice> {
    let (kind, body) = (kind_of(message), &message[HEADER..]);
    let word = |at: usize| number(body.get(at..)?);
    Some(match kind {
        libc::RTM_NEWROUTE => {
            let (route, flags) = (read_route(body)?, flags_of(message));
            let has_several = matches!(&route.target, FibTarget::Hops(hops) if hops.len() > 1);
            let place = match body[0].into() {
                _ if flags & NLM_F_REPLACE != 0 => FibPlace::InsteadOfFirst,
                libc::AF_INET if flags & NLM_F_APPEND != 0 => FibPlace::Last,
                libc::AF_INET => FibPlace::First,
                // IPv6 tells of a new next hop with all its siblings. A route that it keeps apart,
                // such as a second router's advertised default, goes behind the others.
                libc::AF_INET6 if !has_several => FibPlace::Last,
                _ => FibPlace::InsteadOfFirst,
            };
            FibNotice::Route(route, place)
        }
        libc::RTM_DELROUTE => FibNotice::RouteGone(read_route(body)?),
        NEW_NEXT_HOP | DELETE_NEXT_HOP => {
            let (id, object) = read_object(body.get(OBJECT_HEADER..)?)?;
            FibNotice::Object(id, (kind == NEW_NEXT_HOP).then_some(object))
        }
        // A bridge sends notices of its own about its members.
        libc::RTM_NEWLINK | libc::RTM_DELLINK if body.first() == Some(&0) => {
            let flags = if kind == libc::RTM_NEWLINK { word(8)?.cast_signed() } else { 0 };
            FibNotice::Link {
                ifindex: word(4)?,
                is_up: flags & libc::IFF_UP != 0,
                has_carrier: flags & (libc::IFF_LOWER_UP | libc::IFF_RUNNING) != 0,
            }
        }
        libc::RTM_NEWADDR | libc::RTM_DELADDR => {
            let find = |kind| attribute(body.get(8..)?, kind);
            let own = address(find(libc::IFA_LOCAL).or_else(|| find(libc::IFA_ADDRESS))?)?;
            FibNotice::Address {
                ifindex: word(4)?,
                address: own,
                is_gone: kind == libc::RTM_DELADDR,
            }
        }
        // The kernel marks an entry as failed before it deletes it. While packets still use the
        // entry, no other notice follows.
        libc::RTM_NEWNEIGH => {
            let state = u16::from_ne_bytes(*body.get(8..)?.first_chunk()?);
            FibNotice::Neighbour { ifindex: word(4)?, has_failed: state & libc::NUD_FAILED != 0 }
        }
        libc::RTM_NEWRULE..=libc::RTM_DELTFILTER | libc::RTM_NEWNETCONF => FibNotice::Policy,
        _ => return None,
    })
}

fn labels(stack: &[u8]) -> Vec<u32> {
    let labels = stack.as_chunks().0.iter().map(|entry| u32::from_be_bytes(*entry) >> 12);
    labels.filter(|&label| label != IMPLICIT_NULL).collect()
}

/// Reads a next hop from the attributes of a route, or of one of its several next hops.
fn read_hop(ifindex: u32, weight: u16, parts: &[u8]) -> FibHop {
    let mut hop = FibHop { ifindex, weight, ..FibHop::default() };
    for (kind, value) in attributes(parts) {
        match kind {
            libc::RTA_OIF => hop.ifindex = number(value).unwrap_or(0),
            libc::RTA_GATEWAY => hop.gateway = address(value),
            RTA_VIA => hop.gateway = value.get(2..).and_then(address),
            RTA_NEWDST => hop.labels = labels(value),
            _ => {}
        }
    }
    hop.with_encapsulation(attribute(parts, RTA_ENCAP_TYPE), attribute(parts, RTA_ENCAP))
}

impl FibHop {
    fn with_encapsulation(mut self, kind: Option<&[u8]>, parts: Option<&[u8]>) -> Self {
        match kind.and_then(<[u8]>::first_chunk).map(|&bytes| u16::from_ne_bytes(bytes)) {
            Some(kind) if kind == ENCAP_MPLS.into() => {
                let stack = parts.and_then(|it| attribute(it, MPLS_IPTUNNEL_DST));
                self.labels = stack.map(labels).unwrap_or_default();
            }
            other => self.is_encapsulated = other.is_some(),
        }
        self
    }
}

fn read_multipath(mut bytes: &[u8]) -> Vec<FibHop> {
    let next = || {
        let [low, high, _, extra_weight] = *bytes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([low, high]));
        let parts = bytes.get(8..length)?;
        let hop = read_hop(number(&bytes[4..])?, u16::from(extra_weight) + 1, parts);
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(hop)
    };
    std::iter::from_fn(next).collect()
}

pub(super) fn read_route(body: &[u8]) -> Option<FibRoute> {
    let (header, parts) = body.split_first_chunk::<ROUTE_HEADER>()?;
    let [family, length, source_length, class, table, protocol, _, kind, ..] = *header;
    if number(&header[8..])? & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let find = |kind| attribute(parts, kind);
    let in_table = |any: IpAddr| {
        let prefix = IpNet::new(find(libc::RTA_DST).map_or(Some(any), address)?, length).ok()?;
        let table = find(libc::RTA_TABLE).and_then(number).unwrap_or(table.into());
        Some(FibKey::Prefix { table, prefix })
    };
    let key = match family.into() {
        libc::AF_INET => in_table(Ipv4Addr::UNSPECIFIED.into())?,
        libc::AF_INET6 => in_table(Ipv6Addr::UNSPECIFIED.into())?,
        libc::AF_MPLS => FibKey::Label(*labels(find(libc::RTA_DST)?).first()?),
        _ => return None,
    };
    let target = match (kind, find(RTA_NH_ID).and_then(number), find(libc::RTA_MULTIPATH)) {
        _ if source_length != 0 || class != 0 => FibTarget::Other,
        (libc::RTN_UNICAST, Some(id), _) => FibTarget::Object(id),
        (libc::RTN_UNICAST, None, Some(hops)) => FibTarget::Hops(read_multipath(hops)),
        (libc::RTN_UNICAST, None, None) => FibTarget::Hops(vec![read_hop(0, 1, parts)]),
        (libc::RTN_LOCAL | libc::RTN_BROADCAST | libc::RTN_ANYCAST, ..) => FibTarget::Local,
        (libc::RTN_THROW, ..) => FibTarget::Throw,
        _ => FibTarget::Other,
    };
    Some(FibRoute {
        key,
        protocol,
        metric: find(libc::RTA_PRIORITY).and_then(number).unwrap_or(0),
        source: find(libc::RTA_PREFSRC).and_then(address),
        mtu: find(libc::RTA_METRICS).and_then(|it| attribute(it, RTAX_MTU)).and_then(number),
        target,
    })
}

pub(super) fn read_object(parts: &[u8]) -> Option<(u32, FibObject)> {
    let find = |kind| attribute(parts, kind);
    let member = |entry: &[u8; 8]| {
        let weight = u16::from_le_bytes([entry[4], entry[5]]).saturating_add(1);
        Some((number(entry)?, weight))
    };
    let object = match find(NHA_GROUP) {
        Some(members) => FibObject::Group {
            members: members.as_chunks().0.iter().filter_map(member).collect(),
            is_resilient: find(NHA_GROUP_TYPE).is_some_and(|kind| kind != [0, 0]),
        },
        None => {
            let ifindex = find(NHA_OIF).and_then(number).unwrap_or(0);
            let gateway = find(NHA_GATEWAY).and_then(address);
            let hop = FibHop { ifindex, gateway, weight: 1, ..FibHop::default() };
            FibObject::Hop(hop.with_encapsulation(find(NHA_ENCAP_TYPE), find(NHA_ENCAP)))
        }
    };
    Some((number(find(NHA_ID)?)?, object))
}
