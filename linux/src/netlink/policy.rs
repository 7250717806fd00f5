//! What the user has set up around forwarding: routing rules, qdiscs, firewalls and IPsec.

use std::io;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use nix::sys::socket::SockFlag;

use super::Netlink;
use super::raw::{Body, address, attribute, attributes, number, text};

/// From `linux/netfilter/nf_tables.h` and `linux/xfrm.h`.
const GET_CHAIN: u16 = (libc::NFNL_SUBSYS_NFTABLES << 8 | libc::NFT_MSG_GETCHAIN) as u16;
const GET_IPSEC_POLICY: u16 = 0x15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RuleAction {
    Lookup(u32),
    /// The priority of the rule at which to go on.
    Goto(u32),
    Nothing,
    /// It refuses the packet.
    Refuse,
    /// It looks in the table of the packet's VRF, if that has one.
    Vrf,
}

/// A routing rule, as `ip rule` lists them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoutingRule {
    pub is_ipv6: bool,
    pub priority: u32,
    /// Whether it is one that every namespace starts with.
    pub is_default: bool,
    /// Whether the agent made it, under a controller or in an earlier release.
    pub is_ours: bool,
    pub action: RuleAction,
    pub is_inverted: bool,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub interface: Option<String>,
    /// Each is a value and its mask.
    pub mark: [u32; 2],
    pub traffic_class: [u32; 2],
    pub protocol: u8,
    pub source_ports: RangeInclusive<u32>,
    pub destination_ports: RangeInclusive<u32>,
    pub users: RangeInclusive<u32>,
    /// It passes over routes whose prefixes are no longer than this.
    pub suppressed_length: Option<u32>,
    /// It selects only the packets of sockets that are bound to an interface.
    pub is_for_bound_sockets: bool,
    /// It selects by something else, such as a tunnel's id.
    pub has_other_selector: bool,
}

/// A chain of nftables that packets enter by a hook.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chain {
    /// Its table's name, and its own.
    pub name: String,
    /// Whether it sits on an interface, where it sees labelled frames too.
    pub is_on_interface: bool,
    pub sees_transit: bool,
    pub is_nat: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Qdisc {
    pub ifindex: u32,
    pub kind: String,
    /// The kernel gives a handle only to one that somebody has added.
    pub is_default: bool,
}

impl Netlink {
    /// Those of IPv4 and then those of IPv6, each in the order in which they are tried.
    pub fn routing_rules(&self) -> io::Result<Vec<RoutingRule>> {
        self.list(libc::RTM_GETRULE, &Body(vec![0; 12]), read_rule)
    }

    pub fn qdiscs(&self) -> io::Result<Vec<Qdisc>> {
        self.list(libc::RTM_GETQDISC, &Body(vec![0; 20]), |body| {
            Some(Qdisc {
                ifindex: number(body.get(4..)?)?,
                kind: text(attribute(body.get(20..)?, libc::TCA_KIND)?),
                is_default: number(body.get(8..)?)? == 0,
            })
        })
    }

    /// A socket that hears of changes to nftables. `None` on a kernel without netfilter.
    pub fn follow_firewall() -> Option<Self> {
        let group = 1 << (libc::NFNLGRP_NFTABLES - 1);
        Self::bound(libc::NETLINK_NETFILTER, group, SockFlag::SOCK_NONBLOCK).ok()
    }

    pub fn firewall_chains() -> io::Result<Vec<Chain>> {
        list_if_built_in(libc::NETLINK_NETFILTER, GET_CHAIN, &Body(vec![0; 4]), read_chain)
    }

    pub fn has_ipsec_policies() -> io::Result<bool> {
        let (protocol, body) = (libc::NETLINK_XFRM, Body::default());
        Ok(!list_if_built_in(protocol, GET_IPSEC_POLICY, &body, |_| Some(()))?.is_empty())
    }
}

/// A kernel that lacks a subsystem has nothing in its tables.
fn list_if_built_in<T>(
    protocol: libc::c_int,
    kind: u16,
    body: &Body,
    read: impl Fn(&[u8]) -> Option<T>,
) -> io::Result<Vec<T>> {
    let lacking = [libc::EPROTONOSUPPORT, libc::EOPNOTSUPP, libc::EINVAL].map(Some);
    match Netlink::bound(protocol, 0, SockFlag::empty()).and_then(|it| it.list(kind, body, read)) {
        Err(error) if lacking.contains(&error.raw_os_error()) => Ok(Vec::new()),
        outcome => outcome,
    }
}

fn read_chain(body: &[u8]) -> Option<Chain> {
    let (family, parts) = (i32::from(*body.first()?), body.get(4..)?);
    let [table, name, hook, kind] = [1, 3, 4, 7].map(|kind| attribute(parts, kind));
    let hook = i32::from_be_bytes(*attribute(hook?, 1)?.first_chunk()?);
    let is_on_interface = family == libc::NFPROTO_NETDEV || hook == libc::NF_INET_INGRESS;
    let is_of_ip = [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6].contains(&family);
    let is_local = [libc::NF_INET_LOCAL_IN, libc::NF_INET_LOCAL_OUT].contains(&hook);
    Some(Chain {
        name: format!("{} {}", text(table?), text(name?)),
        is_on_interface,
        sees_transit: is_on_interface || is_of_ip && !is_local,
        is_nat: kind.is_some_and(|kind| text(kind) == "nat"),
    })
}

/// The numbers are those of `linux/fib_rules.h`.
fn read_rule(body: &[u8]) -> Option<RoutingRule> {
    const INVERT: u32 = 2;
    let (header, parts) = body.split_first_chunk::<12>()?;
    let [family, destination_length, source_length, tos, table, _, _, action, ..] = *header;
    [libc::AF_INET, libc::AF_INET6].contains(&family.into()).then_some(())?;
    let find = |kind| attribute(parts, kind);
    let word = |kind| find(kind).and_then(number);
    let byte = |kind| find(kind).and_then(<[u8]>::first).copied();
    let prefix = |kind, length| IpNet::new(address(find(kind)?)?, length).ok();
    let ports = |kind| match find(kind).and_then(<[u8]>::first_chunk) {
        Some(&[a, b, c, d]) => {
            u16::from_ne_bytes([a, b]).into()..=u16::from_ne_bytes([c, d]).into()
        }
        None => 0..=u32::MAX,
    };
    let users = find(20).and_then(|range| Some(number(range)?..=number(range.get(4..)?)?));
    let traffic_class = match (byte(25), tos) {
        (Some(dscp), _) => [dscp, byte(30).unwrap_or(0x3f)].map(|bits| u32::from(bits) << 2),
        (None, 0) => [0, 0],
        (None, tos) => [tos.into(), if family == libc::AF_INET as u8 { 0x1c } else { 0xfc }],
    };
    let action = match action {
        _ if byte(19).is_some_and(|is_on| is_on != 0) => RuleAction::Vrf,
        1 => RuleAction::Lookup(word(15).unwrap_or(table.into())),
        2 => RuleAction::Goto(word(4)?),
        3 => RuleAction::Nothing,
        _ => RuleAction::Refuse,
    };
    // A realm selects nothing. A port's mask comes with every single port, and is then all ones.
    let is_known = |(kind, value): (u16, &[u8])| {
        matches!(kind, 1..=4 | 6 | 10 | 11 | 14..=25 | 30)
            || matches!(kind, 28 | 29) && value == [0xff; 2]
    };
    Some(RoutingRule {
        is_ipv6: family == libc::AF_INET6 as u8,
        priority: word(6).unwrap_or(0),
        is_default: byte(21) == Some(libc::RTPROT_KERNEL) && action != RuleAction::Vrf,
        is_ours: byte(21) == Some(super::rules::PROTOCOL_NUMBER),
        action,
        is_inverted: number(&header[8..])? & INVERT != 0,
        source: prefix(2, source_length),
        destination: prefix(1, destination_length),
        interface: find(3).map(text),
        mark: [word(10).unwrap_or(0), word(16).unwrap_or(0)],
        traffic_class,
        protocol: byte(22).unwrap_or(0),
        source_ports: ports(23),
        destination_ports: ports(24),
        users: users.unwrap_or(0..=u32::MAX),
        suppressed_length: word(14).filter(|&length| length != u32::MAX),
        is_for_bound_sockets: find(17).is_some(),
        has_other_selector: !attributes(parts).all(is_known),
    })
}
