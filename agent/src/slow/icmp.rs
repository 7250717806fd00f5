//! ICMP errors, for IPv4 (RFC 792) and IPv6 (RFC 4443).

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, IpSlice, PacketBuilder};

use super::received::Received;
use crate::interfaces::is_routable;

#[derive(Clone, Copy)]
pub(super) enum Problem {
    TimeExceeded,
    Unreachable,
    TooBig(u32),
}

/// RFC 4884: an error with an extension quotes at least this much, padded.
const QUOTED: usize = 128;

/// RFC 1812, section 4.3.2.7: no error about an error, a later fragment, or a group's packet.
fn deserves_error(about: &Received) -> bool {
    let payload = about.slice.payload();
    let is_later_fragment =
        matches!(&about.slice, IpSlice::Ipv4(v4) if v4.header().fragments_offset().value() > 0);
    let is_error = match (payload.ip_number, payload.payload.first()) {
        (IpNumber::ICMP, Some(kind)) => matches!(kind, 3..=5 | 11 | 12),
        (IpNumber::IPV6_ICMP, Some(kind)) => *kind < 128 && !payload.fragmented,
        _ => false,
    };
    is_routable(about.source)
        && !about.headers.destination.is_multicast()
        && !is_later_fragment
        && !is_error
}

/// The whole IP packet that tells the sender of `about` what became of it.
pub(super) fn error(
    about: &Received,
    problem: Problem,
    source: IpAddr,
    ttl: u8,
) -> Option<Vec<u8>> {
    if !deserves_error(about) {
        return None;
    }
    let is_v4 = source.is_ipv4();
    let most = if is_v4 { 576 - 28 } else { 1280 - 48 };
    let mut body = about.ip[..about.ip.len().min(most)].to_vec();
    let (v4, v6, mut rest) = match problem {
        Problem::TimeExceeded => ([11, 0], [3, 0], [0; 4]),
        Problem::Unreachable => ([3, 1], [1, 0], [0; 4]),
        Problem::TooBig(mtu) => ([3, 4], [2, 0], mtu.to_be_bytes()),
    };
    if matches!(problem, Problem::TimeExceeded) && !about.entries.is_empty() {
        body.resize(QUOTED, 0);
        body.extend(label_extension(about.entries));
        rest = if is_v4 { [0, (QUOTED / 4) as u8, 0, 0] } else { [(QUOTED / 8) as u8, 0, 0, 0] };
    }
    let mut packet = Vec::new();
    let written = match (source, about.source) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), ttl)
            .icmpv4_raw(v4[0], v4[1], rest)
            .write(&mut packet, &body),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), ttl)
            .icmpv6_raw(v6[0], v6[1], rest)
            .write(&mut packet, &body),
        _ => return None,
    };
    written.ok().map(|()| packet)
}

/// RFC 4950: the label stack, which `traceroute -e` shows.
fn label_extension(entries: &[u8]) -> Vec<u8> {
    let [high, low] = (4 + entries.len() as u16).to_be_bytes();
    let mut extension = [&[0x20, 0, 0, 0, high, low, 1, 1], entries].concat();
    let checksum = Sum16BitWords::new().add_slice(&extension).ones_complement();
    extension[2..4].copy_from_slice(&checksum.to_ne_bytes());
    extension
}
