//! The state of hitless policies. Each is a numbered service, at its ingress and at its egress.

use crate::{Long, Word};

/// There is room for the services of two plans, while one replaces the other.
pub const MAX_SERVICES: usize = 128;
/// The words of `HISTORY` that a service has. Each remembers 32 packets.
pub const HISTORY_WORDS: u32 = 4096;
/// RFC 8964, section 4.2.1.
pub const SEQUENCE_MASK: u32 = (1 << 28) - 1;
/// The longest IP packet that is replicated: the kernel clones a frame into one page.
pub const LONGEST_REPLICATED: u32 = 3000;
/// No copy is this many [`ticks`] later than the other.
pub const LONGEST_SKEW: u32 = 200;

/// The time in ticks of about a millisecond. It is never 0.
#[inline(always)]
pub const fn ticks(nanoseconds_since_boot: u64) -> u32 {
    (nanoseconds_since_boot >> 20) as u32 | 1
}

#[repr(C)]
pub struct Service {
    /// At the ingress: the sequence number of the next packet.
    pub next_number: Long,
    /// At the egress: the history's generation, above the [`ticks`] of the last arrival.
    pub clock: Long,
    /// For each path, the time since which only the other path has brought packets. It is 0 if this
    /// path has brought one too.
    pub missed_since: [Word; 2],
}

/// The value of the per-CPU `SERVICE_COUNTS` map.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct ServiceCounters {
    /// Numbered at the ingress, or let through at the egress.
    pub packets: u64,
    /// Sent or received, on each path.
    pub copies: [u64; 2],
    /// When this CPU last asked the time for the service, and the answer in [`ticks`].
    pub kernel_tick: u32,
    pub time: u32,
}
