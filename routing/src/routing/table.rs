//! What has been installed for each prefix and label, and the groups' counts of that.

use std::collections::HashMap;
use std::time::Instant;

use ipnet::IpNet;

use super::{Entry, Routing};
use crate::Unprotected;
use crate::groups::GroupId;
use crate::kernel::{Key, Origin};
use crate::key_map::KeyMap;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Installed {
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
pub(super) enum Handling {
    Group(GroupId),
    /// It leads to a neighbour on this interface, and has no backup.
    Gap(Unprotected, u32),
    /// It leads to no neighbour.
    Kernel,
    Throw,
    Pop,
}

/// What the routes of one line of a tally share. The last is whether they are for IPv4.
pub(super) type Kind = (Handling, Origin, bool);

/// Of a route in the kernel.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Presence {
    Present,
    /// It has gone, and the cause may yet be told.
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
    pub(super) fn get(&self, key: Key) -> Option<Installed> {
        self.entries.get(key).copied()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Key, &Installed)> {
        self.entries.iter()
    }

    /// The keys that have a group.
    pub(crate) fn members(&self) -> impl Iterator<Item = (Key, GroupId)> {
        self.iter().filter_map(|(key, installed)| Some((key, installed.group()?)))
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn label_count(&self) -> usize {
        self.label_count
    }

    pub(super) fn tally(&self) -> impl Iterator<Item = (Kind, usize)> {
        self.tally.iter().map(|(&kind, &count)| (kind, count))
    }
}

impl Installed {
    pub(super) fn new(handling: Handling, origin: Origin) -> Self {
        Self { handling, origin, presence: Presence::Present, lacks_standby: false }
    }

    pub(super) fn entry(&self) -> Entry {
        match self.handling {
            Handling::Group(id) => Entry::Group(id),
            Handling::Gap(..) | Handling::Kernel => Entry::Kernel,
            Handling::Throw => Entry::Throw,
            Handling::Pop => Entry::Pop,
        }
    }

    pub(super) fn group(&self) -> Option<GroupId> {
        if let Handling::Group(id) = self.handling { Some(id) } else { None }
    }
}

impl Routing {
    /// What [`Self::settle`] has given for the main table inside a prefix of 16 bits or more, in order.
    pub fn entries_inside(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, Entry)> {
        self.table.entries.inside(prefix).map(|(prefix, installed)| (prefix, installed.entry()))
    }

    /// The one way to change the table. A group goes with its last route.
    pub(super) fn record(&mut self, now: Instant, key: Key, new: Option<Installed>) {
        let old = match new {
            Some(new) => self.table.entries.insert(key, new),
            None => self.table.entries.remove(key),
        };
        if old != new {
            new.into_iter().for_each(|new| self.count(now, key, new, 1));
            old.into_iter().for_each(|old| self.count(now, key, old, -1));
            old.and_then(|old| old.group())
                .into_iter()
                .for_each(|id| self.groups.remove_if_unused(now, id));
        }
    }

    fn count(&mut self, now: Instant, key: Key, installed: Installed, step: isize) {
        let add = |count: &mut usize, is_so: bool| {
            *count = count.wrapping_add_signed(step * isize::from(is_so))
        };
        let is_prefix = matches!(key, Key::Prefix { .. });
        add(&mut self.table.label_count, !is_prefix);
        if is_prefix {
            let kind = (installed.handling, installed.origin, key.is_ipv4());
            let count = self.table.tally.entry(kind).or_default();
            add(count, true);
            if *count == 0 {
                self.table.tally.remove(&kind);
            }
        }
        let Some(record) = installed.group().and_then(|id| self.groups.get_mut(id)) else { return };
        let counts = &mut record.counts;
        add(&mut counts.all, true);
        add(&mut counts.gone, installed.presence != Presence::Present);
        record.gone_since = (counts.gone > 0).then(|| record.gone_since.unwrap_or(now));
        let without_standby = &mut counts.without_standby[usize::from(!key.is_ipv4())];
        add(without_standby, installed.lacks_standby);
        self.are_last_resorts_stale |= installed.lacks_standby && *without_standby <= 1;
    }
}
