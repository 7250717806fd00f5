//! What has been installed for each prefix and label.

use std::collections::HashMap;

use ipnet::IpNet;

use crate::Unprotected;
use crate::change::Entry;
use crate::groups::GroupId;
use crate::kernel::{Key, Origin};
use crate::key_map::KeyMap;

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Installed {
    pub handling: Handling,
    pub origin: Origin,
    pub presence: Presence,
    /// It would have a standby route, were there room.
    pub lacks_standby: bool,
}

// A full table has over a million of these.
const _: () = assert!(size_of::<Installed>() == 12);

/// An [`Entry`], and what coverage must know of a route that has no group.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Handling {
    Group(GroupId),
    /// It leads to a neighbour on this interface, and has no backup.
    Gap(Unprotected, u32),
    /// It leads to no neighbour.
    Kernel,
    Throw,
    Pop,
}

/// What the routes of one line of a tally share.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Kind {
    pub handling: Handling,
    pub origin: Origin,
    pub is_ipv4: bool,
}

/// Whether the kernel has a route.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Presence {
    Present,
    /// It has gone, and the kernel may yet report the cause.
    JustGone,
    Gone,
}

#[derive(Default)]
pub(crate) struct Table {
    entries: KeyMap<Installed>,
    label_count: usize,
    /// How many prefixes there are of each kind, so that coverage need not look at each.
    tally: HashMap<Kind, usize>,
}

impl Table {
    pub(crate) fn get(&self, key: Key) -> Option<Installed> {
        self.entries.get(key).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Key, &Installed)> {
        self.entries.iter()
    }

    /// The keys that have a group.
    pub(crate) fn members(&self) -> impl Iterator<Item = (Key, GroupId)> {
        self.iter().filter_map(|(key, installed)| Some((key, installed.group()?)))
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn label_count(&self) -> usize {
        self.label_count
    }

    pub(crate) fn tally(&self) -> impl Iterator<Item = (Kind, usize)> {
        self.tally.iter().map(|(&kind, &count)| (kind, count))
    }

    /// The main table's entries inside a prefix of 16 bits or more, in order.
    pub(crate) fn entries_inside(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, Entry)> {
        self.entries.inside(prefix).map(|(prefix, installed)| (prefix, installed.entry()))
    }

    /// With `None`, it removes the key. Returns what the key had before.
    pub(crate) fn set(&mut self, key: Key, new: Option<Installed>) -> Option<Installed> {
        let old = match new {
            Some(new) => self.entries.insert(key, new),
            None => self.entries.remove(key),
        };
        for (installed, step) in count_steps(old, new) {
            self.count(key, installed, step);
        }
        old
    }

    fn count(&mut self, key: Key, Installed { handling, origin, .. }: Installed, step: isize) {
        if let Key::Label(_) = key {
            self.label_count = self.label_count.wrapping_add_signed(step);
            return;
        }
        let kind = Kind { handling, origin, is_ipv4: key.is_ipv4() };
        let count = self.tally.entry(kind).or_default();
        *count = count.wrapping_add_signed(step);
        if *count == 0 {
            self.tally.remove(&kind);
        }
    }
}

/// What to add to the counts when one entry replaces another. The new one comes first, so that a
/// count which both belong to never passes through zero.
pub(crate) fn count_steps(
    old: Option<Installed>,
    new: Option<Installed>,
) -> impl Iterator<Item = (Installed, isize)> {
    let steps = if old == new { [None, None] } else { [new.zip(Some(1)), old.zip(Some(-1))] };
    steps.into_iter().flatten()
}

impl Installed {
    pub(crate) fn new(handling: Handling, origin: Origin) -> Self {
        Self { handling, origin, presence: Presence::Present, lacks_standby: false }
    }

    pub(crate) fn entry(&self) -> Entry {
        match self.handling {
            Handling::Group(id) => Entry::Group(id),
            Handling::Gap(..) | Handling::Kernel => Entry::Kernel,
            Handling::Throw => Entry::Throw,
            Handling::Pop => Entry::Pop,
        }
    }

    pub(crate) fn group(&self) -> Option<GroupId> {
        if let Handling::Group(id) = self.handling { Some(id) } else { None }
    }
}
