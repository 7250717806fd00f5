//! Numbers that appear on the wire.

pub const ETHERNET_LEN: usize = 14;
pub const LABEL_LEN: usize = 4;
/// RFC 8964, section 4.2.1.
pub const CONTROL_WORD_LEN: usize = 4;

pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const MPLS_MULTICAST: u16 = 0x8848;
/// Link failure messages use the first local experimental EtherType of IEEE 802.
pub const MESSAGES: u16 = 0x88b5;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const FRAGMENT: u8 = 44;
pub const ICMPV6: u8 = 58;
pub const OSPF: u8 = 89;
/// RFC 5881, section 4.
pub const BFD_CONTROL_PORT: u16 = 3784;
pub const BFD_ECHO_PORT: u16 = 3785;
/// The source ports of our probes, and of those that leave with a label (RFC 5881, section 4).
pub const PROBE_PORT: u16 = 49152;
pub const LABELLED_PROBE_PORT: u16 = 49153;
/// The data of our pings begins with this, and goes on with the port's discriminator.
pub const PING_MARK: u32 = u32::from_be_bytes(*b"STEP");

/// RFC 5880, section 4.1.
pub mod bfd_state {
    pub const ADMIN_DOWN: u16 = 0;
    pub const UP: u16 = 3;

    /// From the first word of a control packet.
    #[inline(always)]
    pub const fn of(word: u32) -> u16 {
        (word >> 22 & 3) as u16
    }
}

/// RFC 3032, section 2.1.
pub const IPV4_EXPLICIT_NULL: u32 = 0;
pub const ROUTER_ALERT: u32 = 1;
pub const IPV6_EXPLICIT_NULL: u32 = 2;
pub const FIRST_LABEL: u32 = 16;

/// An Ethernet header before a whole frame, that names the port which the frame is for.
///
/// It is used only on the agent's own veths.
pub const fn envelope(port: u8) -> [u8; ETHERNET_LEN] {
    let [high, low] = MESSAGES.to_be_bytes();
    [2, port, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, high, low]
}

/// One entry of a label stack, in host byte order (RFC 3032, section 2.1).
///
/// On our own wire, the traffic class of the top entry carries the packet's epoch and its number of repairs. That
/// of the bottom entry, in a stack of two or more, says whether to keep the waypoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry(pub u32);

impl Entry {
    #[inline(always)]
    pub const fn new(label: u32, class: u32, is_bottom: bool, ttl: u32) -> Self {
        Self(label << 12 | class << 9 | (is_bottom as u32) << 8 | ttl)
    }

    #[inline(always)]
    pub const fn top_class(epoch: u32, repairs: u32) -> u32 {
        epoch << 2 | repairs
    }

    #[inline(always)]
    pub const fn label(self) -> u32 {
        self.0 >> 12
    }

    #[inline(always)]
    pub const fn class(self) -> u32 {
        self.0 >> 9 & 7
    }

    #[inline(always)]
    pub const fn epoch(self) -> u32 {
        self.0 >> 11 & 1
    }

    #[inline(always)]
    pub const fn repairs(self) -> u32 {
        self.0 >> 9 & 3
    }

    #[inline(always)]
    pub const fn keeps_waypoints(self) -> bool {
        self.0 >> 9 & 1 == 1
    }

    #[inline(always)]
    pub const fn is_bottom(self) -> bool {
        self.0 >> 8 & 1 == 1
    }

    #[inline(always)]
    pub const fn ttl(self) -> u32 {
        self.0 & 0xff
    }
}
