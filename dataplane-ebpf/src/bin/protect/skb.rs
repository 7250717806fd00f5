//! The packet in a tc program's hand.

use core::mem::MaybeUninit;

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS};
use aya_ebpf::helpers::generated::{
    bpf_redirect, bpf_skb_change_head, bpf_skb_load_bytes, bpf_skb_store_bytes,
};
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, Entry, LABEL_LEN};
use sidestep_dataplane_ebpf::router::Port;

use crate::note::Note;

/// Leaves the packet to the next filter, or to the kernel. It is the same under tcx.
pub(crate) const NEXT: i32 = -1;
pub(crate) const SHOT: i32 = 2;
/// Frees the packet, and counts no drop.
pub(crate) const STOLEN: i32 = 4;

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

    /// Whether the frame is addressed to the interface itself. Frames for a VLAN or a macvlan on it
    /// pass its programs too.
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
    pub(crate) fn set_note(self, note: Note) {
        // SAFETY: the kernel passes a valid context, in which a tc program may write this.
        unsafe { (&raw mut (*self.0).tc_index).write_volatile(note.0) }
    }

    /// Returns our note, if there is one, and removes it. A veth would carry it to another router.
    #[inline(always)]
    pub(crate) fn take_note(self) -> Note {
        let note = Note(self.tc_index());
        if !note.is_ours() {
            return Note::NONE;
        }
        self.set_note(Note::NONE);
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
        self.set_note(Note::DECIDED);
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
