//! An index of the main table, which `--accelerate` searches in place of the kernel's trie.
//!
//! The first bits of an address name its block. A block with longer prefixes inside has a small
//! tree of [`Bucket`]s. The agent builds a new tree and then changes one word, so a change of a
//! route costs as much as its block, whatever the size of the table.

use crate::Word;
use crate::router::Bucket;

/// How many bits of an address name its block. With so many, one window reaches past the /48 at
/// which the Internet's IPv6 prefixes end.
pub const BLOCK_BITS: u32 = 18;
/// The number of blocks. Those of IPv4 come first, and then those of IPv6.
pub const BLOCKS: u32 = 2 << BLOCK_BITS;
/// How many bits of the address a tree is sorted by.
pub const WINDOW_BITS: u32 = 31;
/// A search that takes more buckets goes to the trie.
pub const MAX_STEPS: u32 = 10;

/// An entry of `BLOCKS`.
#[repr(C)]
pub struct Block {
    /// The group of the longest prefix that has the whole block.
    pub cover: Word,
    /// An [`Answer`].
    pub root: Word,
}

/// What a block or a part of a bucket says of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer(pub u32);

impl Answer {
    /// No prefix inside the block has it.
    pub const COVER: Self = Self(0);
    /// The block's tree is out of date, or there was no room for it.
    pub const ASK_TRIE: Self = Self(1);
    const FIRST_GROUP: u32 = 2;
    const BUCKET: u32 = 1 << 31;
    const NEXT_WINDOW: u32 = 1 << 30;

    pub const fn of_group(id: u32) -> Self {
        Self(Self::FIRST_GROUP + id)
    }

    pub const fn of_bucket(number: u32) -> Self {
        Self(Self::BUCKET | number)
    }

    /// The same bucket, as the root of a tree that is sorted by the next bits.
    pub const fn in_next_window(self) -> Self {
        Self(self.0 | Self::NEXT_WINDOW)
    }

    #[inline(always)]
    pub const fn bucket(self) -> Option<u32> {
        if self.0 >= Self::BUCKET { Some(self.0 % Self::NEXT_WINDOW) } else { None }
    }
}

/// `high` is the first half of the address. An IPv4 address fills its top 32 bits.
#[inline(always)]
pub const fn block_number(is_ipv6: bool, high: u64) -> u32 {
    (is_ipv6 as u32) << BLOCK_BITS | (high >> (64 - BLOCK_BITS)) as u32
}

impl Block {
    /// The group of an address in this block, or `None` if only the trie knows.
    #[inline(always)]
    pub fn search<'a, const FAMILY: u8>(
        &self,
        address: [u64; 2],
        bucket: impl Fn(u32) -> Option<&'a Bucket>,
    ) -> Option<u32> {
        let shift =
            |[high, low]: [u64; 2], bits: u32| [high << bits | low >> (64 - bits), low << bits];
        let (mut answer, mut rest) = (Answer(self.root.get()), shift(address, BLOCK_BITS));
        for _ in 0..MAX_STEPS {
            let Some(number) = answer.bucket() else { break };
            if FAMILY == 6 && answer.0 & Answer::NEXT_WINDOW != 0 {
                rest = shift(rest, WINDOW_BITS);
            }
            answer = Answer(bucket(number)?.action_at((rest[0] >> (64 - WINDOW_BITS)) as u32));
        }
        if answer == Answer::ASK_TRIE || answer.bucket().is_some() {
            return None;
        }
        // The choice is made without a branch, since the CPU could not predict one.
        let is_covered = (u64::from(answer.0).wrapping_sub(1) >> 32) as u32;
        Some(
            self.cover.get() & is_covered
                | answer.0.wrapping_sub(Answer::FIRST_GROUP) & !is_covered,
        )
    }
}
