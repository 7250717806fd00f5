//! An index of the prefixes that the program searches by itself.
//!
//! The kernel's trie takes longer than all the rest of a hop. So the agent also cuts each family's
//! addresses into spans that are treated alike, and sorts those into buckets of equal width.

use crate::{Long, Word};

/// An entry of `SPANS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Span {
    /// Its first address as a number, the high half first. One of IPv4 fills the top 32 bits.
    pub first: [u64; 2],
    /// The one label to push, a service's number with [`Span::HITLESS`], or 0 for anything else.
    pub action: u32,
    /// For the bucket with this entry's number: the span in which that begins.
    pub bucket_start: u32,
    /// For the first two spans of that bucket: their actions, and the high halves at which they end.
    pub head_actions: [u32; 2],
    pub head_ends: [u64; 2],
}

impl Span {
    pub const HITLESS: u32 = 1 << 20;
    /// Enough halvings for the largest table.
    pub const MAX_STEPS: u32 = 22;
}

/// One family's part of `SPANS`.
#[derive(Default)]
#[repr(C)]
pub struct SpanTable {
    /// The high half of the address at which the buckets begin.
    pub base: Long,
    pub first: Word,
    /// 0 if the prefixes did not fit.
    pub buckets: Word,
    pub shift: Word,
}

impl SpanTable {
    #[inline(always)]
    pub fn bucket(&self, high: u64) -> Option<u32> {
        let last = self.buckets.get().checked_sub(1)?;
        let bucket = high.saturating_sub(self.base.get()) >> (self.shift.get() & 63);
        Some(self.first.get() + bucket.min(last.into()) as u32)
    }
}
