//! Reads the routing rules, whoever has made them.

use std::io;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::Netlink;
use super::raw::{Body, address, attribute, attributes, number, text};
use super::rules::PROTOCOL_NUMBER;

/// From `linux/fib_rules.h`.
const RULE_HEADER: usize = 12;
const FIB_RULE_INVERT: u32 = 2;
const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_GOTO: u8 = 2;
const FR_ACT_NOP: u8 = 3;
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
const FRA_FWMARK: u16 = 10;
const FRA_FLOW: u16 = 11;
const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
const FRA_TABLE: u16 = 15;
const FRA_FWMASK: u16 = 16;
const FRA_OIFNAME: u16 = 17;
const FRA_L3MDEV: u16 = 19;
const FRA_UID_RANGE: u16 = 20;
const FRA_PROTOCOL: u16 = 21;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_DSCP: u16 = 25;
const FRA_SPORT_MASK: u16 = 28;
const FRA_DPORT_MASK: u16 = 29;
const FRA_DSCP_MASK: u16 = 30;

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

impl Netlink {
    /// The rules of IPv4 and then those of IPv6, each in the order in which they are tried.
    pub fn routing_rules(&self) -> io::Result<Vec<RoutingRule>> {
        self.list(libc::RTM_GETRULE, &Body(vec![0; RULE_HEADER]), read_rule)
    }

    /// Whether there are rules besides ours and those that every namespace starts with.
    pub fn has_other_rules(&self) -> io::Result<bool> {
        Ok(self.routing_rules()?.iter().any(|rule| !rule.is_default && !rule.is_ours))
    }
}

fn read_rule(body: &[u8]) -> Option<RoutingRule> {
    let (header, parts) = body.split_first_chunk::<RULE_HEADER>()?;
    let [family, destination_length, source_length, tos, table, _, _, action, ..] = *header;
    if !matches!(family.into(), libc::AF_INET | libc::AF_INET6) {
        return None;
    }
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
    let users =
        find(FRA_UID_RANGE).and_then(|range| Some(number(range)?..=number(range.get(4..)?)?));
    let traffic_class = match (byte(FRA_DSCP), tos) {
        (Some(dscp), _) => {
            [dscp, byte(FRA_DSCP_MASK).unwrap_or(0x3f)].map(|bits| u32::from(bits) << 2)
        }
        (None, 0) => [0, 0],
        (None, tos) => [tos.into(), if family == libc::AF_INET as u8 { 0x1c } else { 0xfc }],
    };
    let action = match action {
        _ if byte(FRA_L3MDEV).is_some_and(|is_on| is_on != 0) => RuleAction::Vrf,
        FR_ACT_TO_TBL => RuleAction::Lookup(word(FRA_TABLE).unwrap_or(table.into())),
        FR_ACT_GOTO => RuleAction::Goto(word(FRA_GOTO)?),
        FR_ACT_NOP => RuleAction::Nothing,
        _ => RuleAction::Refuse,
    };
    // A realm (`FRA_FLOW`) selects nothing. A port's mask comes with every single port, and is then
    // all ones.
    let is_known = |(kind, value): (u16, &[u8])| {
        matches!(kind, FRA_DST..=FRA_GOTO | FRA_PRIORITY | FRA_FWMARK | FRA_FLOW)
            || matches!(kind, FRA_SUPPRESS_PREFIXLEN..=FRA_DSCP | FRA_DSCP_MASK)
            || matches!(kind, FRA_SPORT_MASK | FRA_DPORT_MASK) && value == [0xff; 2]
    };
    Some(RoutingRule {
        is_ipv6: family == libc::AF_INET6 as u8,
        priority: word(FRA_PRIORITY).unwrap_or(0),
        is_default: byte(FRA_PROTOCOL) == Some(libc::RTPROT_KERNEL) && action != RuleAction::Vrf,
        is_ours: byte(FRA_PROTOCOL) == Some(PROTOCOL_NUMBER),
        action,
        is_inverted: number(&header[8..])? & FIB_RULE_INVERT != 0,
        source: prefix(FRA_SRC, source_length),
        destination: prefix(FRA_DST, destination_length),
        interface: find(FRA_IIFNAME).map(text),
        mark: [word(FRA_FWMARK).unwrap_or(0), word(FRA_FWMASK).unwrap_or(0)],
        traffic_class,
        protocol: byte(FRA_IP_PROTO).unwrap_or(0),
        source_ports: ports(FRA_SPORT_RANGE),
        destination_ports: ports(FRA_DPORT_RANGE),
        users: users.unwrap_or(0..=u32::MAX),
        suppressed_length: word(FRA_SUPPRESS_PREFIXLEN).filter(|&length| length != u32::MAX),
        is_for_bound_sockets: find(FRA_OIFNAME).is_some(),
        has_other_selector: !attributes(parts).all(is_known),
    })
}
