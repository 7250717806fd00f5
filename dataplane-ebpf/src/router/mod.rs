//! The maps of the forwarding program.
//!
//! Rules live in two slots. The agent fills the one that no packet uses, then changes one word,
//! so a packet sees a router's old rules or its new ones and never a mix.

mod counters;
mod hitless;
mod label_table;
mod spans;

pub use self::counters::{Counters, Drop, Event, PortCounters, Punt, PuntHeader, TapHeader};
pub use self::hitless::*;
pub use self::label_table::{EntryKind, LabelEntry};
pub use self::spans::{Bucket, Span, SpanTable};
use crate::{Long, Word};

/// Changes with any type here, so that an agent never adopts maps that it would misread.
pub const LAYOUT: u32 = 7;

pub const MAX_PORTS: usize = 256;
pub const MAX_DEPTH: usize = 16;
pub const MAX_NEXT_HOPS: usize = 16;
pub const MAX_ALTERNATIVES: usize = 24;
pub const MAX_LOOKUPS: usize = 8;
pub const MAX_REPAIRS: u32 = 3;
/// Interface indexes below this find their port in an array, and the rest in a hash map.
pub const LOW_IFINDEXES: usize = 4096;
/// The longest frame that the agent, or a capture, gets whole.
pub const MAX_FRAME: usize = 16 << 10;
/// Where the agent's own veths are in `EXITS`, after the ports.
pub const EDGE_EXIT: u32 = MAX_PORTS as u32;
pub const RELAY_EXIT: u32 = EDGE_EXIT + 1;
/// The MAC address of both ends of the edge, as the maps hold one.
pub const EDGE_MAC: u64 = u64::from_le_bytes([2, b'S', b'T', b'E', b'P', 0, 0, 0]);

/// The one value of the `STATE` map, which the agent maps into its memory.
#[repr(C)]
pub struct State {
    pub layout: Word,
    /// A [`Banks`].
    pub banks: Word,
    pub slots: [Slot; 2],
    pub ports: [Port; MAX_PORTS],
    /// The number of an interface's first port, plus one. Beside a daemon, the index is taken
    /// modulo the array's length, and interfaces that share a place share one chain of ports.
    pub port_of_ifindex: [Word; LOW_IFINDEXES],
    /// The interface on which the kernel's packets for other routers' prefixes arrive.
    pub edge_ifindex: Word,
    /// The interface on which frames for ports that take no redirects arrive, in envelopes.
    pub relay_ifindex: Word,
    /// Set while the main table alone says where a packet for a host goes.
    pub has_plain_routing: Word,
    /// A bit for each [`local_bit`] that is in `LOCAL`, which spares most packets that lookup.
    pub local_filter: [Long; 64],
    /// Set at the [`stale_slot`] of each host whose MAC address the kernel is due to check.
    pub stale_hosts: [Word; 1024],
    pub passive_watch: PassiveWatch,
    /// The interfaces on which the first and the second copy of a hitless packet come back, or 0.
    pub fork_ifindexes: [Word; 2],
    pub services: [Service; MAX_SERVICES],
    /// The ports whose liveness is not [`liveness::LIVE`], so that a packet need not look at each.
    pub impaired_ports: PortSet,
    /// The agent's count of its writes to `banks`.
    pub switches: Long,
}

/// A bit for each port.
pub type PortSet = [Long; MAX_PORTS / 64];

/// A word of [`State::local_filter`], and a bit in it, for the XOR of an address's words.
#[inline(always)]
pub const fn local_bit(folded_address: u32) -> (usize, u64) {
    let hash = folded_address.wrapping_mul(0x9e37_79b1);
    ((hash >> 26) as usize, 1 << (hash >> 20 & 63))
}

#[inline(always)]
pub const fn stale_slot(mac: u64) -> usize {
    ((mac << 16).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 54) as usize
}

/// Which slot serves each of the two epochs, and which epoch hosts' packets get.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Banks(pub u32);

impl Banks {
    pub const fn new(ingress_epoch: u32, slots: [u32; 2]) -> Self {
        Self(ingress_epoch << 2 | slots[1] << 1 | slots[0])
    }

    #[inline(always)]
    pub const fn ingress_epoch(self) -> u32 {
        self.0 >> 2 & 1
    }

    #[inline(always)]
    pub const fn slot(self, epoch: u32) -> u32 {
        self.0 >> epoch & 1
    }
}

#[repr(C)]
pub struct Slot {
    /// Where its part of `LABEL_TABLE` starts.
    pub first_entry: Word,
    /// Gives the size of that part: see [`LabelEntry::home`].
    pub hash_shift: Word,
    /// The router's node SID, which salts the flow hash.
    pub sid: Word,
    /// Bits from [`ladder`].
    pub ladder: Word,
    /// For IPv4, then IPv6.
    pub spans: [SpanTable; 2],
    pub max_depth: [Word; MAX_PORTS],
    /// Where in `LISTS` the two copies of each service that starts here are.
    pub copies: [Word; MAX_SERVICES],
}

pub mod ladder {
    pub const IGP: u32 = 1;
    pub const FAILURE_MESSAGES: u32 = 2;
    pub const CUT_U_TURNS: u32 = 4;
}

#[derive(Default)]
#[repr(C)]
pub struct Port {
    /// Bits from [`liveness`]. One write here moves all of the port's traffic.
    pub liveness: Word,
    /// How many entries of `ADVICE` are for this port.
    pub advice: Word,
    pub faces_router: Word,
    pub mtu: Word,
    /// MAC addresses, in the first six bytes of memory.
    pub peer_mac: Long,
    pub own_mac: Long,
    /// What marks our own probes.
    pub discriminator: Word,
    /// After this long a probe is overdue, as far as the agent has learnt; 0 if it has not.
    pub timeout_us: Word,
    pub ifindex: Word,
    /// Bits from [`wiring`].
    pub wiring: Word,
    /// Why the port is suspect. Only the next agent reads this.
    pub doubt: Word,
    /// Counts the rounds of [`PassiveWatch`] since the neighbour's last probe, from 1. It is 0 while the
    /// neighbour has sent none.
    pub silence: Word,
    /// The port is suspect once `silence` is above this.
    pub patience: Word,
    /// The next port in the chain that [`State::port_of_ifindex`] starts: its number plus one, or
    /// 0. On a LAN, that is the interface's next neighbour.
    pub next_on_lan: Word,
}

#[cfg(not(target_arch = "bpf"))]
impl Port {
    /// Leaves [`wiring::TAPPED`] as it is.
    pub fn set_wiring(&self, bits: u32) {
        use core::sync::atomic::Ordering::{AcqRel, Acquire};
        let new = |old| Some(bits & !wiring::TAPPED | old & wiring::TAPPED);
        _ = self.wiring.atomic().fetch_update(AcqRel, Acquire, new);
    }
}

/// How the program watches the ports by itself while no agent does.
///
/// The neighbours' probes serve as its clock. That is enough, since traffic has somewhere else to
/// go only while another neighbour is heard. A BPF timer would stop with the agent wherever the
/// maps' pins vanish with it.
#[repr(C)]
pub struct PassiveWatch {
    /// The agent keeps this ahead of the monotonic clock, in nanoseconds.
    pub agent_until: Long,
    pub next_round: Long,
    pub interval_us: Word,
    /// One more than the highest port number in use.
    pub port_count: Word,
}

/// A record of `ECHOES`: one of our own probes has been answered.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Echo {
    pub nanoseconds_since_boot: u64,
    pub port: u32,
    /// The number of the probe, or the state of a BFD session.
    pub number: u16,
    /// From [`echo_kind`].
    pub kind: u16,
}

/// What an [`Echo`] reports. The forwarding program reports only echoes, and the programs that
/// protect the kernel's forwarding report the rest too.
pub mod echo_kind {
    pub const ECHO: u16 = 0;
    pub const PING: u16 = 1;
    /// An ARP reply or a neighbour advertisement.
    pub const ADDRESS: u16 = 2;
    /// What the router's own BFD daemon has sent, or the neighbour's word that it is shutting down.
    pub const BFD_OVER_IPV4: u16 = 3;
    pub const BFD_OVER_IPV6: u16 = 4;
}

/// What the program must know of a port's interface.
pub mod wiring {
    /// A redirect from driver mode would vanish, so frames leave by the relay or by the edge.
    pub const NO_REDIRECTS: u32 = 1;
    /// The program runs in generic mode here, from which a redirect reaches any interface.
    pub const GENERIC: u32 = 2;
    /// The sender may have left checksums to hardware that a veth does not have.
    pub const VETH: u32 = 4;
    /// Its MTU is so large that the driver may split even a short frame into fragments.
    pub const JUMBO: u32 = 8;
    /// Beside a daemon: our programs may forward the labelled frames that arrive here.
    pub const TAKES_LABELS: u32 = 1 << 4;
    /// XDP may forward these, where the kernel would do just the same.
    pub const ACCELERATES_LABELS: u32 = 1 << 5;
    pub const ACCELERATES_IPV4: u32 = 1 << 6;
    pub const ACCELERATES_IPV6: u32 = 1 << 7;
    /// The interface's `rp_filter` is on.
    pub const FILTERS_SOURCES: u32 = 1 << 8;
    /// Its `rp_filter` is strict.
    pub const FILTERS_STRICTLY: u32 = 1 << 9;
    /// Toward hosts: the kernel forwards none of this family that arrives here.
    pub const REFUSES_IPV4: u32 = 1 << 10;
    pub const REFUSES_IPV6: u32 = 1 << 11;
    /// A sysctl has it accept some martians or source routes.
    pub const LENIENT: u32 = 1 << 12;
    /// `sidestep capture` wants a copy of each frame. That command alone writes this bit.
    pub const TAPPED: u32 = 1 << 13;
}

pub mod liveness {
    pub const CARRIER: u32 = 1;
    /// It has answered a probe, not long ago.
    pub const ANSWERS: u32 = 2;
    /// The program is attached, and the neighbour's MAC address is known.
    pub const READY: u32 = 4;
    /// Its probes come back in time, and it is not held down.
    pub const TRUSTED: u32 = 8;
    /// The IGP beside the agent has no adjacency on it.
    pub const NO_ADJACENCY: u32 = 16;
    /// An operator has moved its traffic for a few seconds.
    pub const DRILL: u32 = 32;
    /// The neighbour's probes have stopped while no agent runs. The program writes this byte alone.
    pub const UNHEARD: u32 = 1 << 8;

    /// A port that lacks one of these is dead.
    pub const USABLE: u32 = CARRIER | ANSWERS | READY;
    /// A port toward hosts that lacks one of these is passed over for another exit.
    pub const DELIVERS: u32 = CARRIER | ANSWERS | TRUSTED;
    /// A usable port with any other bits than these is suspect.
    pub const LIVE: u32 = USABLE | TRUSTED;
}

/// Labels to push: the value of `LISTS`, `PREFIXES` and `ADVICE`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct Labels {
    pub depth: u8,
    /// Whether a packet that has only these labels keeps its waypoints.
    pub keep_waypoints: u8,
    /// An alternative's port.
    pub port: u8,
    /// An [`AdviceKind`].
    pub advice: u8,
    /// The weights of the alternatives up to and including this one.
    pub weight_so_far: u32,
    /// When advice lapses, even if the agent has died, in seconds of the monotonic clock.
    pub expires: u32,
    /// For a hitless prefix, its service's number plus one.
    pub service: u32,
    pub bottom_first: [u32; MAX_DEPTH],
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum AdviceKind {
    None,
    Blocked,
    Detour,
    UseIgp,
}

impl AdviceKind {
    #[inline(always)]
    pub const fn from_number(number: u32) -> Self {
        match number {
            1 => Self::Blocked,
            2 => Self::Detour,
            3 => Self::UseIgp,
            _ => Self::None,
        }
    }
}

/// An address in network byte order. One of IPv4 is followed by zeros.
pub type Address = [u32; 4];

/// The key of `PREFIXES`, and with slot 0, of `LOCAL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct PrefixKey {
    pub slot: u16,
    /// 4 or 6.
    pub family: u16,
    pub address: Address,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct AdviceKey {
    pub egress: u32,
    pub port: u16,
    pub family: u16,
    pub address: Address,
}
