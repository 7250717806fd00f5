//! Reads a packet's labels and headers in tc.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_get_socket_uid;
use sidestep_dataplane_ebpf::frame::{FRAGMENT, LABEL_LEN, MPLS, TCP, UDP};
use sidestep_dataplane_ebpf::router::{Address, MAX_DEPTH};

use crate::flow::mix;
use crate::skb::Skb;
use crate::support::opaque;

/// What routing rules and the choice of a next hop depend on.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Packet {
    pub source: Address,
    pub destination: Address,
    /// 4 or 6; 0 if what the labels carry is not IP.
    pub family: u32,
    pub protocol: u32,
    pub traffic_class: u32,
    pub source_port: u32,
    pub destination_port: u32,
    /// How many labels it has.
    pub depth: u32,
    /// Its length without the Ethernet header. If it is still to be cut up, this is the length of
    /// one segment.
    pub length: u32,
    /// The interface that it came by, or 0 for the router's own.
    pub ifindex: u32,
    pub mark: u32,
    pub user: u32,
    /// The interface whose VRF it is routed in, if that has one.
    pub vrf_member: u32,
}

impl Packet {
    /// `link_header` is the length of its Ethernet header, or 0.
    #[inline(always)]
    pub(crate) fn read(&mut self, skb: Skb, link_header: u32) -> Option<()> {
        self.depth = if skb.ether_type() == MPLS { count_labels(skb.0) } else { 0 };
        (self.depth <= MAX_DEPTH as u32).then_some(())?;
        read_ip(skb.0, self, link_header);
        Some(())
    }

    #[inline(always)]
    pub(crate) fn hash(&self, salt: u32) -> u32 {
        let fold = |[a, b, c, d]: Address| a ^ b ^ c ^ d;
        let ports = self.source_port << 16 | self.destination_port;
        [fold(self.source), fold(self.destination), ports, 0].into_iter().fold(salt, mix)
    }
}

/// Returns more than [`MAX_DEPTH`] if the stack has no end.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn count_labels(ctx: *mut __sk_buff) -> u32 {
    for index in 0..MAX_DEPTH as u32 {
        match Skb(ctx).label(index) {
            Some(entry) if entry.is_bottom() => return index + 1,
            Some(_) => {}
            None => break,
        }
    }
    u32::MAX
}

/// Fills in what lies below the labels, as far as it can be read.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_ip(ctx: *mut __sk_buff, packet: *mut Packet, link_header: u32) -> u32 {
    // SAFETY: the caller passes its own reference. The verifier takes that as possibly null.
    let packet = unsafe { (opaque(packet as u64) as *mut Packet).as_mut() };
    let (skb, Some(packet)) = (Skb(ctx), packet) else { return 0 };
    (packet.ifindex, packet.mark) = (skb.ingress_ifindex(), skb.mark());
    packet.vrf_member = if packet.ifindex == 0 { skb.ifindex() } else { packet.ifindex };
    packet.length = skb.len().wrapping_sub(link_header);
    // SAFETY: the context is valid. The kernel routes what it forwards as root.
    packet.user = if packet.ifindex == 0 { unsafe { bpf_get_socket_uid(ctx) } } else { 0 };
    let start = link_header + LABEL_LEN as u32 * packet.depth;
    let Some(words) = skb.read::<[u32; 5]>(start) else { return 0 };
    let [first, second, third] = [words[0], words[1], words[2]].map(u32::from_be);
    let header_length = match first >> 28 {
        4 => {
            let is_fragment = second & 0x3fff != 0;
            packet.protocol = if is_fragment { FRAGMENT.into() } else { third >> 16 & 0xff };
            (packet.source[0], packet.destination[0]) = (words[3], words[4]);
            packet.traffic_class = first >> 16 & 0xff;
            4 * (first >> 24 & 15)
        }
        6 => {
            let Some([source, destination]) = skb.read::<[Address; 2]>(start + 8) else { return 0 };
            (packet.source, packet.destination) = (source, destination);
            (packet.protocol, packet.traffic_class) = (second >> 8 & 0xff, first >> 20 & 0xff);
            40
        }
        _ => return 0,
    };
    packet.family = first >> 28;
    let payload = start + header_length;
    if let TCP | UDP = packet.protocol as u8 {
        let ports = skb.read(payload).map_or(0, u32::from_be);
        (packet.source_port, packet.destination_port) = (ports >> 16, ports & 0xffff);
    }
    if skb.gso_size() != 0 {
        let of_tcp = || skb.read::<u8>(payload + 12).map_or(0, |byte| 4 * u32::from(byte >> 4));
        let transport = if packet.protocol == TCP.into() { of_tcp() } else { 8 };
        packet.length = payload - link_header + transport + skb.gso_size();
    }
    1
}
