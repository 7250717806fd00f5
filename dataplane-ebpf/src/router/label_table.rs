//! The table of label rules and failover entries.
//!
//! It is an open-addressed hash table in an array. The kernel inlines array lookups, and its hash
//! map would cost more than the rest of a hop.

use super::MAX_NEXT_HOPS;

/// What a [`LabelEntry`] does with a packet. It is 0 in an empty entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct EntryKind(u8);

impl EntryKind {
    pub const CONTINUE: Self = Self(1);
    pub const POP: Self = Self(2);
    pub const ADJACENCY: Self = Self(3);
    pub const BINDING: Self = Self(4);
    pub const FAILOVER: Self = Self(5);
    pub const SERVICE: Self = Self(6);
}

/// A label rule, or an entry of a port's failover table: the value of `LABEL_TABLE`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct LabelEntry {
    /// A label, or a [`LabelEntry::failover_key`]; 0 in an empty entry.
    pub key: u32,
    pub kind: EntryKind,
    /// How many next hops or alternatives it has.
    pub count: u8,
    /// Two kinds share this byte. Each has its own constructor and its own getter.
    backup_tag_or_copy: u8,
    /// The position of the alternative that every flow tries first, unless flows are spread.
    pub first_choice: u8,
    /// Where in `LISTS` its alternatives, or its binding, start. A rule with one next hop names the
    /// alternative that every flow tries first, or [`LabelEntry::NO_LIST`] if there is none.
    pub list: u32,
    /// The sum of the alternatives' weights if flows are spread over several, or else 0.
    pub total_weight: u32,
    /// The number of the service that a service label belongs to.
    pub service: u32,
    pub ports: [u8; MAX_NEXT_HOPS],
    /// The label that replaces the last one if a label rule's action fails, or 0.
    pub fallback: u32,
}

impl LabelEntry {
    pub const NO_LIST: u32 = u32::MAX;
    /// An entry lies fewer than this many places past its [`LabelEntry::home`].
    pub const MAX_DISTANCE: u32 = 16;

    pub fn new(key: u32, kind: EntryKind) -> Self {
        Self { key, kind, ..Self::default() }
    }

    pub fn adjacency(label: u32, port: u8, backup_tag: Option<u8>) -> Self {
        let mut entry = Self::new(label, EntryKind::ADJACENCY);
        entry.ports[0] = port;
        entry.backup_tag_or_copy = backup_tag.map_or(0, |tag| tag + 1);
        entry
    }

    pub fn service_label(label: u32, service: u8, copy: u8) -> Self {
        let entry = Self::new(label, EntryKind::SERVICE);
        Self { service: service.into(), backup_tag_or_copy: copy, ..entry }
    }

    /// An adjacency's backup tag plus one, or 0 if it has none.
    #[inline(always)]
    pub const fn backup_tag(&self) -> u8 {
        self.backup_tag_or_copy
    }

    /// Which of a hitless packet's two copies a service label marks.
    #[inline(always)]
    pub const fn copy(&self) -> u8 {
        self.backup_tag_or_copy
    }

    #[inline(always)]
    pub const fn failover_key(port: u32, label: u32) -> u32 {
        (port + 1) << 20 | label
    }

    /// The place at which the search for a key starts, in a table of `1 << (32 - shift)` entries.
    ///
    /// This is Fibonacci hashing, which spreads a run of labels evenly.
    #[inline(always)]
    pub const fn home(key: u32, shift: u32) -> u32 {
        key.wrapping_mul(0x9e37_79b1) >> (shift & 31)
    }
}
