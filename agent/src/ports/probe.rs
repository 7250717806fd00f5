//! The probe: an unaffiliated BFD echo packet (RFC 9747).
//!
//! It is addressed to ourselves and handed to the neighbour, so any IP router sends it back. We
//! depart from section 2 in keeping the full rate while a link is down, to see it return at once.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{
    EtherType, Ethernet2Header, IpDscp, IpHeaders, IpNumber, Ipv4Header, Ipv6FlowLabel, Ipv6Header,
    PacketBuilder, UdpHeader,
};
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
    pub address: IpAddr,
    /// The number travels as the IP identification or the flow label, which leaves the BFD packet
    /// standard.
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
        frame.clear();
        let address = match self.address {
            IpAddr::V4(address) => address,
            IpAddr::V6(address) => {
                return self.write_ipv6(address, port, control.as_flattened(), frame);
            }
        };
        // RFC 9764: the padding is zeros, and the packet may not be fragmented.
        let mtu = port.mtu.get().try_into().unwrap_or(u16::MAX);
        let least = (IP_AND_UDP + CONTROL_LEN) as u16;
        let length = if self.size == Size::Large { least.max(mtu) } else { least };

        let mut ip = Ipv4Header {
            dscp: IpDscp::CS6,
            total_len: length,
            identification: self.number,
            dont_fragment: true,
            time_to_live: 255,
            protocol: IpNumber::UDP,
            source: address.octets(),
            destination: address.octets(),
            ..Ipv4Header::default()
        };
        ip.header_checksum = ip.calc_header_checksum();
        let source_port = self.label.map_or(PROBE_PORT, |_| LABELLED_PROBE_PORT);
        let destination_port = BFD_ECHO_PORT;
        let mut udp = UdpHeader { source_port, destination_port, length: length - 20, checksum: 0 };
        // The padding adds nothing to the sum.
        udp.checksum = udp.calc_checksum_ipv4(&ip, control.as_flattened()).unwrap_or(0);

        let source = word_mac(port.own_mac.get());
        let destination = word_mac(port.peer_mac.get());
        let ethernet = Ethernet2Header { source, destination, ether_type: EtherType::IPV4 };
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

    fn write_ipv6(&self, address: Ipv6Addr, port: &Port, control: &[u8], frame: &mut Vec<u8>) {
        const HEADERS: usize = 40 + 8;
        let ip = Ipv6Header {
            traffic_class: IpDscp::CS6.value() << 2,
            flow_label: Ipv6FlowLabel::try_new(self.number.into()).unwrap_or_default(),
            hop_limit: 255,
            source: address.octets(),
            destination: address.octets(),
            ..Ipv6Header::default()
        };
        let mut payload = control.to_vec();
        if self.size == Size::Large {
            let mtu = port.mtu.get().min(u16::MAX.into()) as usize;
            payload.resize(mtu.saturating_sub(HEADERS).max(CONTROL_LEN), 0);
        }
        let own = word_mac(port.own_mac.get());
        let peer = word_mac(port.peer_mac.get());
        let packet =
            PacketBuilder::ethernet2(own, peer).ip(IpHeaders::Ipv6(ip, Default::default()));
        // A write to memory cannot fail, and the length fits.
        _ = packet.udp(PROBE_PORT, BFD_ECHO_PORT).write(frame, &payload);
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
        let (port, address, mut frame) = (Port::default(), IpAddr::from([10, 0, 0, 1]), Vec::new());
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
