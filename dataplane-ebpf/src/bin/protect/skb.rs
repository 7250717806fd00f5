//! The packet in a tc program's hand.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use aya_ebpf::helpers::generated::{
    bpf_get_socket_uid, bpf_redirect, bpf_skb_change_head, bpf_skb_load_bytes, bpf_skb_store_bytes,
};
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, Entry, FRAGMENT, LABEL_LEN, MPLS, TCP, UDP};
use sidestep_dataplane_ebpf::router::{Address, MAX_DEPTH, Port};

/// Leaves the packet to the next filter, or to the kernel. It is the same under tcx.
pub(crate) const NEXT: i32 = -1;
pub(crate) const SHOT: i32 = 2;
/// Frees the packet, and counts no drop.
pub(crate) const STOLEN: i32 = 4;

/// What one of our programs tells the next in `tc_index`, which firewalls and rules cannot see.
pub(crate) mod note {
    pub(crate) const OURS: u32 = 0x8000;
    /// With a port's number added: the packet has come from that neighbour. A lower note is the
    /// group of its incoming label.
    pub(crate) const FROM: u32 = 0xfe00;
    /// Its labels showed that another exit router had repaired it.
    pub(crate) const REPAIRED: u32 = 0xff00;
    /// The packet's way has been chosen.
    pub(crate) const DECIDED: u32 = 0xffff;
}

#[derive(Clone, Copy)]
pub(crate) struct Skb(pub *mut __sk_buff);

macro_rules! fields {
    ($($name:ident),*) => {$(
        #[inline(always)]
        pub(crate) fn $name(self) -> u32 {
            // SAFETY: the kernel passes a valid context.
            unsafe { (&raw const (*self.0).$name).read_volatile() }
        }
    )*};
}

impl Skb {
    fields!(len, protocol, ifindex, ingress_ifindex, mark, pkt_type, vlan_present, gso_size);
    fields!(tc_index, data, data_end);

    #[inline(always)]
    pub(crate) fn ether_type(self) -> u16 {
        u16::from_be(self.protocol() as u16)
    }

    /// Frames for a VLAN or a macvlan on the interface pass its programs too.
    #[inline(always)]
    pub(crate) fn is_for_router(self) -> bool {
        const PACKET_HOST: u32 = 0;
        self.pkt_type() == PACKET_HOST && self.vlan_present() == 0
    }

    /// Whether its socket has asked for this very interface, as `ping -I` does.
    #[inline(always)]
    pub(crate) fn is_bound_here(self) -> bool {
        // SAFETY: the kernel passes a valid context, whose socket is null or valid.
        unsafe {
            let socket = (&raw const (*self.0).__bindgen_anon_2.sk).read_volatile();
            !socket.is_null()
                && (&raw const (*socket).bound_dev_if).read_volatile() == self.ifindex()
        }
    }

    /// Gives a packet from a tunnel an Ethernet header, with no addresses yet. A redirect to another
    /// tunnel takes it off again.
    #[inline(always)]
    pub(crate) fn add_ethernet(self) -> Option<()> {
        // SAFETY: the context is valid, and no pointer into the packet is held.
        (unsafe { bpf_skb_change_head(self.0, ETHERNET_LEN as u32, 0) } == 0).then_some(())?;
        self.write(12, self.protocol() as u16)
    }

    #[inline(always)]
    pub(crate) fn set_note(self, note: u32) {
        // SAFETY: the kernel passes a valid context, in which a tc program may write this.
        unsafe { (&raw mut (*self.0).tc_index).write_volatile(note) }
    }

    /// Our note, or 0. It is removed, since a veth would carry it to another router.
    #[inline(always)]
    pub(crate) fn take_note(self) -> u32 {
        let note = self.tc_index();
        if note & note::OURS == 0 {
            return 0;
        }
        self.set_note(0);
        note
    }

    /// One byte, if it can be read in place, which spares a call.
    #[inline(always)]
    #[expect(clippy::int_plus_one, reason = "the verifier learns a packet's length from this form")]
    pub(crate) fn peek<const AT: usize>(self) -> Option<u8> {
        let (start, end) = (self.data() as usize, self.data_end() as usize);
        // SAFETY: the byte is inside the packet.
        (start + AT + 1 <= end).then(|| unsafe { ((start + AT) as *const u8).read_volatile() })
    }

    /// `T` must hold only integers.
    #[inline(always)]
    pub(crate) fn read<T: Copy>(self, offset: u32) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let length = size_of::<T>() as u32;
        // SAFETY: the helper writes all `length` bytes, and any bytes are a valid `T`.
        unsafe {
            let failed =
                bpf_skb_load_bytes(self.0.cast(), offset, value.as_mut_ptr().cast(), length);
            (failed == 0).then(|| value.assume_init())
        }
    }

    #[inline(always)]
    pub(crate) fn write<T: Copy>(self, offset: u32, value: T) -> Option<()> {
        let (from, length) = ((&raw const value).cast(), size_of::<T>() as u32);
        // SAFETY: the pointer and the length describe `value`.
        (unsafe { bpf_skb_store_bytes(self.0, offset, from, length, 0) } == 0).then_some(())
    }

    /// The destination's address, then the source's, each in the low six bytes.
    #[inline(always)]
    pub(crate) fn macs(self) -> Option<[u64; 2]> {
        let [low, middle, high] = self.read::<[u32; 3]>(0)?.map(u64::from);
        Some([low | (middle & 0xffff) << 32, middle >> 16 | high << 16])
    }

    #[inline(always)]
    pub(crate) fn set_macs(self, destination: u64, source: u64) -> Option<()> {
        let middle = (destination >> 32 & 0xffff | source << 16) as u32;
        self.write(0, [destination as u32, middle, (source >> 16) as u32])
    }

    #[inline(always)]
    pub(crate) fn label(self, index: u32) -> Option<Entry> {
        let offset = ETHERNET_LEN as u32 + LABEL_LEN as u32 * index;
        Some(Entry(u32::from_be(self.read(offset)?)))
    }

    #[inline(always)]
    pub(crate) fn redirect(self, ifindex: u32) -> i32 {
        // SAFETY: the helper takes only integers.
        unsafe { bpf_redirect(ifindex, 0) as i32 }
    }

    /// Sends the packet to a port's neighbour, through that interface's qdisc.
    #[inline(always)]
    pub(crate) fn leave_by(self, port: &Port) -> Option<i32> {
        self.set_macs(port.peer_mac.get(), port.own_mac.get())?;
        self.set_note(note::DECIDED);
        Some(self.redirect(port.ifindex.get()))
    }

    /// Hands the packet to the kernel as if it had come from a port's neighbour.
    #[inline(always)]
    pub(crate) fn arrive_by(self, port: &Port) -> Option<i32> {
        self.set_macs(port.own_mac.get(), port.peer_mac.get())?;
        // SAFETY: the helper takes only integers.
        Some(unsafe { bpf_redirect(port.ifindex.get(), BPF_F_INGRESS.into()) as i32 })
    }
}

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
    /// Without its Ethernet header; of one segment, if it is still to be cut up.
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
        [fold(self.source), fold(self.destination), ports, 0]
            .into_iter()
            .fold(salt, crate::flow::mix)
    }
}

/// More than [`MAX_DEPTH`] if the stack has no end.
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
    let packet = unsafe { (crate::support::opaque(packet as u64) as *mut Packet).as_mut() };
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
