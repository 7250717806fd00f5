//! Reads the IP header under the labels, which plain transit never needs.

use aya_ebpf::maps::lpm_trie::Key;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, FRAGMENT, ICMP, ICMPV6, IPV4, IPV6, TCP, UDP};
use sidestep_dataplane_ebpf::router::{Address, PrefixKey, Slot, State, local_bit};

use crate::support::{Bytes, Frame};

/// What `family` holds for a payload that is not IP, or is cut short.
pub(crate) const NOT_IP: u32 = 0;
pub(crate) const TRUNCATED: u32 = 1;

pub(crate) const HOP_BY_HOP: u32 = 0;

/// An address as it lies in memory. One of IPv4 is followed by zeros.
#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
pub(crate) struct Halves(pub u64, pub u64);

impl Halves {
    #[inline(always)]
    pub(crate) fn words(self) -> Address {
        [self.0 as u32, (self.0 >> 32) as u32, self.1 as u32, (self.1 >> 32) as u32]
    }

    /// The XOR of its words.
    #[inline(always)]
    pub(crate) fn folded(self) -> u32 {
        let both = self.0 ^ self.1;
        (both ^ both >> 32) as u32
    }

    /// False for what no router forwards from or to, and for a few rare addresses besides.
    #[inline(always)]
    pub(crate) fn is_unicast<const FAMILY: u8>(self) -> bool {
        match (FAMILY, self.0 as u8) {
            (4, first) => (1..224).contains(&first) && first != 127,
            (_, first) => (1..0xfe).contains(&first),
        }
    }

    /// Whether it is unicast, and surely none of the router's own.
    #[inline(always)]
    pub(crate) fn is_ordinary<const FAMILY: u8>(self, state: &State) -> bool {
        let (word, bit) = local_bit(self.folded());
        self.is_unicast::<FAMILY>() && state.local_filter[word].get() & bit == 0
    }
}

/// Whether the checksum of an IPv4 header with no options, and no labels above it, is right.
#[inline(always)]
pub(crate) fn has_sound_header(frame: Frame) -> Option<bool> {
    let words = frame.at::<20>(ETHERNET_LEN)?;
    let [a, b, c] = [words.get::<u32, 0>(), words.get::<u32, 4>(), words.get::<u32, 8>()];
    let [d, e] = [words.get::<u32, 12>(), words.get::<u32, 16>()];
    // Folding is cheaper than the division that a remainder would take.
    let sum: u64 = [a, b, c, d, e].map(u64::from).iter().sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    Some((sum & 0xffff) + (sum >> 16) == 0xffff)
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Flow {
    pub source: Halves,
    pub destination: Halves,
    /// 4 or 6, if the packet is whole.
    pub family: u32,
    pub length: u32,
    pub ttl: u32,
    pub header_length: u32,
    /// What directly follows the IP header; [`FRAGMENT`] for a fragment of either family.
    pub protocol: u32,
    /// The first word of a TCP or UDP header, or 0.
    ports: u32,
}

#[inline(always)]
pub(crate) const fn usual_header(family: u8) -> usize {
    if family == 4 { 20 } else { 40 }
}

#[inline(always)]
pub(crate) fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b1);
    product ^ (product >> 15)
}

impl Flow {
    /// Leaves the ports unread. The error is [`NOT_IP`] or [`TRUNCATED`].
    #[inline(always)]
    pub(crate) fn read_header(frame: Frame, offset: usize, frame_length: u32) -> Result<Self, u32> {
        let first: u8 = frame.at::<2>(offset).ok_or(TRUNCATED)?.get::<_, 0>();
        Self::read_family(first >> 4, frame, offset, frame_length)
    }

    /// Reads a whole packet with no IPv4 options, in which every field has a constant offset.
    #[inline(always)]
    pub(crate) fn read_usual<const FAMILY: u8>(
        frame: Frame,
        offset: usize,
        frame_length: u32,
    ) -> Option<Self> {
        let flow = Self::read_family(FAMILY, frame, offset, frame_length).ok()?;
        (flow.header_length as usize == usual_header(FAMILY))
            .then(|| flow.with_ports(frame, offset + usual_header(FAMILY)))
    }

    /// With a constant `family`, only that one's code is left.
    #[inline(always)]
    fn read_family(
        family: u8,
        frame: Frame,
        offset: usize,
        frame_length: u32,
    ) -> Result<Self, u32> {
        let (first, flow): (u8, _) = match family {
            4 => {
                let ip = frame.at::<20>(offset).ok_or(TRUNCATED)?;
                let first = ip.get::<_, 0>();
                // Only a first fragment has ports, and all fragments must take one path.
                let is_fragment = ip.get::<u16, 6>() & 0x3fff_u16.to_be() != 0;
                let flow = Self {
                    source: Halves(ip.get::<u32, 12>().into(), 0),
                    destination: Halves(ip.get::<u32, 16>().into(), 0),
                    family: 4,
                    length: ip.be16::<2>().into(),
                    ttl: ip.get::<u8, 8>().into(),
                    header_length: u32::from(first & 15) * 4,
                    protocol: if is_fragment { FRAGMENT } else { ip.get::<u8, 9>() }.into(),
                    ports: 0,
                };
                (first, flow)
            }
            6 => {
                let ip = frame.at::<40>(offset).ok_or(TRUNCATED)?;
                let flow = Self {
                    source: Halves(ip.get::<_, 8>(), ip.get::<_, 16>()),
                    destination: Halves(ip.get::<_, 24>(), ip.get::<_, 32>()),
                    family: 6,
                    length: u32::from(ip.be16::<4>()) + 40,
                    ttl: ip.get::<u8, 7>().into(),
                    header_length: 40,
                    protocol: ip.get::<u8, 6>().into(),
                    ports: 0,
                };
                (ip.get::<_, 0>(), flow)
            }
            _ => return Err(NOT_IP),
        };
        let is_whole = first >> 4 == family
            && flow.header_length >= 20
            && flow.header_length <= flow.length
            && offset as u32 + flow.length <= frame_length;
        if is_whole { Ok(flow) } else { Err(TRUNCATED) }
    }

    #[inline(always)]
    pub(crate) fn with_ports(mut self, frame: Frame, payload_offset: usize) -> Self {
        if let TCP | UDP = self.protocol as u8
            && let Some(ports) = frame.at::<4>(payload_offset)
        {
            self.ports = u32::from_be(ports.get::<_, 0>());
        }
        self
    }

    #[inline(always)]
    pub(crate) fn is_ip(&self) -> bool {
        self.family >= 4
    }

    #[inline(always)]
    pub(crate) fn ether_type(&self) -> u16 {
        if self.family == 4 { IPV4 } else { IPV6 }
    }

    #[inline(always)]
    pub(crate) fn payload_offset(&self, ip_offset: usize) -> usize {
        ip_offset + (crate::support::opaque(self.header_length.into()) as usize & 63)
    }

    /// The destination port, or 0 unless the packet is UDP.
    #[inline(always)]
    pub(crate) fn udp_port(&self) -> u16 {
        if self.protocol == UDP.into() { self.ports as u16 } else { 0 }
    }

    /// The destination, for a longest-prefix match.
    #[inline(always)]
    pub(crate) fn key(&self, slot: u32) -> Key<PrefixKey> {
        let (slot, family) = (slot as u16, self.family as u16);
        let bits = 8 * size_of::<PrefixKey>() as u32;
        Key::new(bits, PrefixKey { slot, family, address: self.destination.words() })
    }

    /// False if the destination is surely none of the router's addresses.
    #[inline(always)]
    pub(crate) fn may_be_local(&self, state: &State) -> bool {
        let (word, bit) = local_bit(self.destination.folded());
        state.local_filter[word].get() & bit != 0
    }

    /// A number below `total`, from the 16 bits of the salted flow hash that start at `shift`.
    #[inline(always)]
    pub(crate) fn pick(&self, slot: &Slot, total: u32, shift: u32) -> u32 {
        ((self.salted_hash(slot) >> shift & 0xffff) * total) >> 16
    }

    #[inline(always)]
    pub(crate) fn salted_hash(&self, slot: &Slot) -> u32 {
        let [source, destination] =
            [self.source, self.destination].map(|it| u32::from_be(it.folded()));
        let hash = if self.is_ip() { mix(mix(mix(0, source), destination), self.ports) } else { 0 };
        mix(mix(hash, slot.sid.get()), 0)
    }
}

// In a tunnel, the unfinished checksum may be that of the inner packet.
const VXLAN: u16 = 4789;
const OLD_VXLAN: u16 = 8472;
const GENEVE: u16 = 6081;

#[derive(PartialEq)]
pub(crate) enum Checksum {
    Finished,
    Unfinished,
    /// Only the kernel can be sure.
    Unknown,
}

impl Flow {
    #[inline(always)]
    pub(crate) fn checksum(&self, frame: Frame, payload_offset: usize) -> Checksum {
        match self.protocol as u8 {
            TCP | UDP if !matches!(self.udp_port(), VXLAN | OLD_VXLAN | GENEVE) => {}
            ICMP | ICMPV6 | FRAGMENT => return Checksum::Finished,
            _ => return Checksum::Unknown,
        }
        match self.holds_pseudo_header(frame, payload_offset) {
            Some(true) => Checksum::Unfinished,
            Some(false) => Checksum::Finished,
            None => Checksum::Unknown,
        }
    }

    /// Whether the place of a TCP or UDP checksum holds the sum of the pseudo-header.
    #[inline(always)]
    pub(crate) fn holds_pseudo_header(&self, frame: Frame, payload_offset: usize) -> Option<bool> {
        let field = u64::from(self.checksum_field(frame, payload_offset)?.get::<u16, 0>());
        let words = |Halves(a, b)| (a & 0xffff_ffff) + (a >> 32) + (b & 0xffff_ffff) + (b >> 32);
        let length_and_protocol = self.length - self.header_length + self.protocol;
        let pseudo_header =
            words(self.source) + words(self.destination) + u64::from(length_and_protocol.to_be());
        // One's complement sums are remainders, with all ones for 0.
        Some((pseudo_header - 1) % 0xffff + 1 == field)
    }

    #[inline(always)]
    pub(crate) fn checksum_field(&self, frame: Frame, payload_offset: usize) -> Option<Bytes<2>> {
        frame.at(payload_offset + if self.protocol == u32::from(TCP) { 16 } else { 6 })
    }
}
