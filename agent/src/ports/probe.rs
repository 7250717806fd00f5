//! The probe: an unaffiliated BFD echo packet (RFC 9747).
//!
//! It is addressed to ourselves and handed to the neighbour, so any IP router sends it back. We
//! depart from section 2 in keeping the full rate while a link is down, to see it return at once.

use std::net::Ipv4Addr;

use etherparse::{
    EtherType, Ethernet2Header, IpDscp, IpHeaders, IpNumber, Ipv4Header, PacketBuilder,
};
use sidestep_dataplane_ebpf::frame::BFD_ECHO_PORT;
use sidestep_dataplane_ebpf::router::Port;

use sidestep_linux::word_mac;

pub(super) const UDP_PORT_OFFSET: u32 = 14 + 20 + 2;
const CONTROL_OFFSET: usize = 14 + 20 + 8;
/// RFC 5881, section 4.
const SOURCE_PORT: u16 = 49152;
const ONE_SECOND_US: u32 = 1_000_000;

pub(crate) fn write(
    frame: &mut Vec<u8>,
    port: &Port,
    address: Ipv4Addr,
    is_up: bool,
    multiplier: u8,
) {
    // RFC 5880, section 4.1: version 1; Up, or Down because the echo function failed.
    let (diagnostic, state) = if is_up { (0, 3) } else { (2, 1) };
    let mine = port.discriminator.get();
    let first = u32::from_be_bytes([1 << 5 | diagnostic, state << 6, multiplier, 24]);
    let control = [first, mine, if is_up { mine } else { 0 }, ONE_SECOND_US, ONE_SECOND_US, 0];

    let ip = Ipv4Header {
        dscp: IpDscp::CS6,
        time_to_live: 255,
        protocol: IpNumber::UDP,
        source: address.octets(),
        destination: address.octets(),
        ..Ipv4Header::default()
    };
    let (source, destination) = (word_mac(port.own_mac.get()), word_mac(port.peer_mac.get()));
    frame.clear();
    frame.extend(Ethernet2Header { source, destination, ether_type: EtherType::IPV4 }.to_bytes());
    let packet =
        PacketBuilder::ip(IpHeaders::Ipv4(ip, Default::default())).udp(SOURCE_PORT, BFD_ECHO_PORT);
    // Writing 24 bytes to a vector cannot fail.
    _ = packet.write(frame, control.map(u32::to_be_bytes).as_flattened());
}

/// Whether a frame is this port's own probe, back from one hop away.
pub(super) fn has_returned(frame: &[u8], port: &Port) -> bool {
    let mine = frame.get(CONTROL_OFFSET + 4..CONTROL_OFFSET + 8);
    frame.get(14 + 8) == Some(&254) && mine == Some(&port.discriminator.get().to_be_bytes())
}
