//! The probe: an unaffiliated BFD echo packet (RFC 9747).
//!
//! It is addressed to ourselves and handed to the neighbour, so any IP router sends it back. We
//! depart from section 2 in keeping the full rate while a link is down, to see it return at once.

use std::net::Ipv4Addr;

use etherparse::{EtherType, Ethernet2Header, IpDscp, IpNumber, Ipv4Header, UdpHeader};
use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, ETHERNET_LEN, Entry, LABELLED_PROBE_PORT, MPLS, PROBE_PORT,
};
use sidestep_dataplane_ebpf::router::Port;
use sidestep_linux::word_mac;

use super::detector::Size;

pub(super) const UDP_PORT_OFFSET: u32 = ETHERNET_LEN as u32 + 20 + 2;
const IP_AND_UDP: usize = 20 + 8;
const CONTROL_LEN: usize = 24;
pub(super) const SMALL_FRAME: usize = ETHERNET_LEN + IP_AND_UDP + CONTROL_LEN;
const ONE_SECOND_US: u32 = 1_000_000;

pub(crate) struct Probe {
    pub address: Ipv4Addr,
    /// It travels as the IP identification, which leaves the BFD packet standard.
    pub number: u16,
    pub size: Size,
    /// Whether our probes come back.
    pub is_answered: bool,
    pub multiplier: u8,
    /// A label that leads the neighbour back to us.
    pub label: Option<u32>,
}

impl Probe {
    pub(crate) fn write(&self, port: &Port, frame: &mut Vec<u8>) {
        // RFC 5880, section 4.1: version 1; Up, or Down because the echo function failed.
        let (diagnostic, state) = if self.is_answered { (0, 3) } else { (2, 1) };
        let first = [1 << 5 | diagnostic, state << 6, self.multiplier, CONTROL_LEN as u8];
        let mine = port.discriminator.get();
        let yours = if self.is_answered { mine } else { 0 };
        let control = [u32::from_be_bytes(first), mine, yours, ONE_SECOND_US, ONE_SECOND_US, 0];
        let control = control.map(u32::to_be_bytes);
        // RFC 9764: the padding is zeros, and the packet may not be fragmented.
        let mtu = port.mtu.get().try_into().unwrap_or(u16::MAX);
        let length =
            ((IP_AND_UDP + CONTROL_LEN) as u16).max(if self.size == Size::Large { mtu } else { 0 });

        let mut ip = Ipv4Header {
            dscp: IpDscp::CS6,
            total_len: length,
            identification: self.number,
            dont_fragment: true,
            time_to_live: 255,
            protocol: IpNumber::UDP,
            source: self.address.octets(),
            destination: self.address.octets(),
            ..Ipv4Header::default()
        };
        ip.header_checksum = ip.calc_header_checksum();
        let (source_port, destination_port) =
            (self.label.map_or(PROBE_PORT, |_| LABELLED_PROBE_PORT), BFD_ECHO_PORT);
        let mut udp = UdpHeader { source_port, destination_port, length: length - 20, checksum: 0 };
        // The padding adds nothing to the sum.
        udp.checksum = udp.calc_checksum_ipv4(&ip, control.as_flattened()).unwrap_or(0);

        let (source, destination) = (word_mac(port.own_mac.get()), word_mac(port.peer_mac.get()));
        let ethernet = Ethernet2Header { source, destination, ether_type: EtherType::IPV4 };
        frame.clear();
        for part in
            [&ethernet.to_bytes()[..], &ip.to_bytes(), &udp.to_bytes(), control.as_flattened()]
        {
            frame.extend_from_slice(part);
        }
        frame.resize(ETHERNET_LEN + usize::from(length), 0);
        if let Some(label) = self.label {
            let entry = Entry::new(label, 0, true, 255).0.to_be_bytes();
            frame.splice(
                ETHERNET_LEN - 2..ETHERNET_LEN,
                MPLS.to_be_bytes().into_iter().chain(entry),
            );
        }
    }
}

/// The probe's number, if a frame is this port's own probe, back from one hop away.
pub(super) fn returned(frame: &[u8], port: &Port) -> Option<u16> {
    let ip = frame.get(ETHERNET_LEN..)?.first_chunk::<{ IP_AND_UDP + CONTROL_LEN }>()?;
    let is_mine = ip[IP_AND_UDP + 4..][..4] == port.discriminator.get().to_be_bytes();
    (ip[8] == 254 && is_mine).then_some(u16::from_be_bytes([ip[4], ip[5]]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_of_either_size_is_a_whole_datagram() {
        let (port, address, mut frame) = (Port::default(), Ipv4Addr::new(10, 0, 0, 1), Vec::new());
        port.mtu.set(1501);
        for (size, length) in [(Size::Large, ETHERNET_LEN + 1501), (Size::Small, SMALL_FRAME)] {
            Probe { address, number: 7, size, is_answered: true, multiplier: 3, label: None }
                .write(&port, &mut frame);
            let (ip, rest) = Ipv4Header::from_slice(&frame[ETHERNET_LEN..]).unwrap();
            let (udp, payload) = UdpHeader::from_slice(rest).unwrap();
            let right =
                UdpHeader::with_ipv4_checksum(PROBE_PORT, BFD_ECHO_PORT, &ip, payload).unwrap();
            assert_eq!(
                (frame.len(), udp, ip.header_checksum),
                (length, right, ip.calc_header_checksum())
            );
            assert_eq!(usize::from(ip.total_len), length - ETHERNET_LEN);
        }
    }
}
