//! The maps of the lab's wire, and of the speed benchmark's peers.

use crate::{Long, Word};

/// One direction of a link: the value of `WIRES`, by the index of the receiving interface.
#[repr(C)]
pub struct Wire {
    /// The index of the interface that frames leave by.
    pub exit: Word,
    pub is_silent: Word,
    pub is_captured: Word,
    /// Longer frames are lost; 0 for no limit.
    pub max_frame: Word,
    /// A frame is lost if a random 32-bit number is below this.
    pub loss: Long,
    /// If either of these is set, frames go to the lab's relay, which sends them on when they are
    /// due.
    pub delay_us: Word,
    pub jitter_us: Word,
    /// How long a byte occupies the wire; 0 for no limit.
    pub picoseconds_per_byte: Long,
    /// When the frames let through so far will have left, in nanoseconds since boot.
    pub busy_until: Long,
    /// Frames over the capacity.
    pub overflowed: Long,
    /// Frames that a capture had no room for.
    pub uncaptured: Long,
    /// A LAN member's interface starts a chain of wires here, one to each other member; 0 ends it.
    pub next: Long,
    /// The MAC address whose frames take this wire of a chain, in the first six bytes of memory.
    pub destination: Long,
}

/// What precedes the frame in a record of `CAPTURED` or `DELAYED`.
#[repr(C)]
pub struct RecordHeader {
    pub nanoseconds_since_boot: u64,
    /// The place in `WIRES` of the wire that the frame took.
    pub wire: u32,
    /// Whether it may be dropped to make room for probes and routing protocols.
    pub is_data: u32,
}

pub const CIRCUIT_FRAME: usize = 64;
/// The first CPUs, which may each run a circuit.
pub const CIRCUIT_CPUS: usize = 2;

/// A loop of interfaces in which the speed benchmark's frames circle: a CPU's value of `CIRCUIT`.
#[repr(C)]
pub struct Circuit {
    /// The frames stop by themselves when this runs out.
    pub laps_left: Long,
    /// What each frame is reset to on every lap.
    pub frame: [Long; CIRCUIT_FRAME / 8],
    /// One word of the frame changes on each lap. The high half of this times `laps_left` is
    /// masked, and XORed into the word.
    pub multiplier: Long,
    pub mask: Word,
    pub offset: Word,
    /// The offset of a checksum that covers that word, or 0.
    pub checksum_offset: Long,
    /// If this is set, the word gets the first word of an entry of `DESTINATIONS` instead. If there
    /// is no checksum, the next word gets the second.
    pub takes_listed: Long,
    /// Keeps two CPUs off one cache line.
    _gap: [Long; 19],
}

pub const MOST_DESTINATIONS: u32 = 1 << 20;

/// An entry of `DESTINATIONS`: the first two words of an address.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Destination(pub [u32; 2]);

/// The length of the Ethernet, IPv4 and TCP headers before a frame that the relay sends. They begin
/// with the index of the interface that the frame leaves by.
pub const BATCH_HEADERS: usize = 14 + 20 + 20;
