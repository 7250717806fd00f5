//! The probe: an unaffiliated BFD echo packet (RFC 9747).
//!
//! It is addressed to ourselves and handed to the neighbour, so any IP router sends it back. We
//! depart from section 2 in keeping the full rate while a link is down, to see it return at once.

use std::net::Ipv4Addr;

use etherparse::{
    EtherType, Ethernet2Header, IpDscp, IpHeaders, IpNumber, Ipv4Header, PacketBuilder,
};
use sidestep_dataplane_ebpf::frame::{BFD_ECHO_PORT, ETHERNET_LEN};
use sidestep_dataplane_ebpf::router::Port;
use sidestep_linux::word_mac;

use super::detector::Size;

pub(super) const UDP_PORT_OFFSET: u32 = ETHERNET_LEN as u32 + 20 + 2;
const IP_AND_UDP: usize = 20 + 8;
const CONTROL_LEN: usize = 24;
pub(super) const SMALL_FRAME: usize = ETHERNET_LEN + IP_AND_UDP + CONTROL_LEN;
/// RFC 5881, section 4.
const SOURCE_PORT: u16 = 49152;
const ONE_SECOND_US: u32 = 1_000_000;

pub(crate) struct Probe {
    pub address: Ipv4Addr,
    /// It travels as the IP identification, which leaves the BFD packet standard.
    pub number: u16,
    pub size: Size,
    /// Whether our probes come back.
    pub is_answered: bool,
    pub multiplier: u8,
}

impl Probe {
    pub(crate) fn write(&self, port: &Port, frame: &mut Vec<u8>) {
        // RFC 5880, section 4.1: version 1; Up, or Down because the echo function failed.
        let (diagnostic, state) = if self.is_answered { (0, 3) } else { (2, 1) };
        let first = [1 << 5 | diagnostic, state << 6, self.multiplier, CONTROL_LEN as u8];
        let mine = port.discriminator.get();
        let yours = if self.is_answered { mine } else { 0 };
        let control = [u32::from_be_bytes(first), mine, yours, ONE_SECOND_US, ONE_SECOND_US, 0];
        let mut payload = control.map(u32::to_be_bytes).as_flattened().to_vec();
        if self.size == Size::Large {
            // RFC 9764: the padding is zeros, and the packet may not be fragmented.
            payload
                .resize((port.mtu.get() as usize).saturating_sub(IP_AND_UDP).max(CONTROL_LEN), 0);
        }

        let ip = Ipv4Header {
            dscp: IpDscp::CS6,
            identification: self.number,
            dont_fragment: true,
            time_to_live: 255,
            protocol: IpNumber::UDP,
            source: self.address.octets(),
            destination: self.address.octets(),
            ..Ipv4Header::default()
        };
        let (source, destination) = (word_mac(port.own_mac.get()), word_mac(port.peer_mac.get()));
        frame.clear();
        frame.extend(
            Ethernet2Header { source, destination, ether_type: EtherType::IPV4 }.to_bytes(),
        );
        let packet = PacketBuilder::ip(IpHeaders::Ipv4(ip, Default::default()));
        // It fails only past 64 KiB, and then the short frame is a probe that is lost.
        _ = packet.udp(SOURCE_PORT, BFD_ECHO_PORT).write(frame, &payload);
    }
}

/// The probe's number, if a frame is this port's own probe, back from one hop away.
pub(super) fn returned(frame: &[u8], port: &Port) -> Option<u16> {
    let ip = frame.get(ETHERNET_LEN..)?.first_chunk::<{ IP_AND_UDP + CONTROL_LEN }>()?;
    let is_mine = ip[IP_AND_UDP + 4..][..4] == port.discriminator.get().to_be_bytes();
    (ip[8] == 254 && is_mine).then_some(u16::from_be_bytes([ip[4], ip[5]]))
}
