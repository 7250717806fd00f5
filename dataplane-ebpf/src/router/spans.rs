//! An index of the prefixes that the program searches by itself.
//!
//! The kernel's trie takes longer than all the rest of a hop. So the agent also cuts each family's
//! addresses into spans that are treated alike, and sorts those into buckets of equal width. Most
//! lookups read one bucket, which is one line of the CPU's cache.

use crate::{Long, Word};

/// An entry of `SPANS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Span {
    /// Its first address as a number, the high half first. One of IPv4 fills the top 32 bits.
    pub first: [u64; 2],
    /// The one label to push, a service's number with [`Span::HITLESS`], or 0 for anything else.
    pub action: u32,
    /// The last span that a search from this one can end at.
    pub search_until: u32,
}

impl Span {
    pub const HITLESS: u32 = 1 << 20;
    /// Enough halvings for the largest table.
    pub const MAX_STEPS: u32 = 22;
}

/// An entry of `BUCKETS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Bucket {
    /// The last [`SpanTable::place`] of each part, in order.
    pub ends: [u32; Self::PARTS],
    /// A [`Span::action`], or where in `SPANS` to start with [`Bucket::SEARCH`].
    pub actions: [u32; Self::PARTS],
}

impl Bucket {
    pub const PARTS: usize = 8;
    pub const SEARCH: u32 = 1 << 31;
    pub const LAST_PLACE: u32 = u32::MAX >> 1;

    /// It has no branch, since the CPU could not foresee one. It counts in 64 bits, because Linux
    /// 6.1 loses an index's bounds in a 32-bit `or`, which is what the compiler makes of the sum.
    #[inline(always)]
    pub fn action_at(&self, place: u32) -> u32 {
        let mut part = 0;
        for step in [4, 2, 1] {
            let end = u64::from(self.ends[(part + step - 1) as usize]);
            part += step * (end.wrapping_sub(place.into()) >> 63);
        }
        self.actions[part as usize]
    }
}

/// One family's part of `BUCKETS`.
#[derive(Default)]
#[repr(C)]
pub struct SpanTable {
    /// The high half of the address at which the buckets begin.
    pub base: Long,
    pub first: Word,
    pub buckets: Word,
    /// A bucket is two to this power wide, in high halves. It is at least 1.
    pub shift: Word,
    /// The actions below the buckets, and above them.
    pub outside: [Word; 2],
}

impl SpanTable {
    /// How far into its bucket an address lies, in 31 bits. `offset` is its high half less the base.
    #[inline(always)]
    pub const fn place(offset: u64, shift: u32) -> u32 {
        (offset << (shift.wrapping_neg() & 63) >> 33) as u32
    }

    /// The bucket of an address and its place there, or else its action.
    #[inline(always)]
    pub fn locate(&self, high: u64) -> Result<(u32, u32), u32> {
        let offset = high.checked_sub(self.base.get()).ok_or_else(|| self.outside[0].get())?;
        let shift = self.shift.get() & 63;
        if offset >> shift >= self.buckets.get().into() {
            return Err(self.outside[1].get());
        }
        Ok((self.first.get() + (offset >> shift) as u32, Self::place(offset, shift)))
    }
}
