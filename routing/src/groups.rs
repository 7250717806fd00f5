//! The next-hop groups that are in use, with their ids and the counts of their routes.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::fallback::Fallback;
use crate::group::Group;
use crate::identity::Identity;

/// A group outlives its last route by this much, for the packets that are on their way.
const AFTERLIFE: Duration = Duration::from_millis(250);

/// No group has the id 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(u32);

impl From<GroupId> for u32 {
    fn from(id: GroupId) -> Self {
        id.0
    }
}

pub(crate) struct Record {
    pub identity: Identity,
    pub group: Group,
    pub fallback: Option<Fallback>,
    /// Whether one of its ports had failed at the last review, so that its routes may be held or diverted.
    pub has_failure: bool,
    pub counts: Counts,
    /// Since when the kernel has lacked some of its routes.
    pub gone_since: Option<Instant>,
}

/// How many routes a group has.
#[derive(Default)]
pub(crate) struct Counts {
    pub all: usize,
    /// Those that the kernel no longer has.
    pub gone: usize,
    /// Those that have no standby route for want of room: of IPv4, then of IPv6.
    pub without_standby: [usize; 2],
}

#[derive(Default)]
pub(crate) struct Groups {
    ids: HashMap<Identity, GroupId>,
    records: HashMap<GroupId, Record>,
    unused: VecDeque<(Instant, GroupId)>,
    free: Vec<GroupId>,
    highest: u32,
}

impl Groups {
    pub(crate) fn len(&self) -> usize {
        self.records.len()
    }

    pub(crate) fn find(&self, identity: &Identity) -> Option<GroupId> {
        self.ids.get(identity).copied()
    }

    pub(crate) fn get(&self, id: GroupId) -> Option<&Record> {
        self.records.get(&id)
    }

    pub(crate) fn get_mut(&mut self, id: GroupId) -> Option<&mut Record> {
        self.records.get_mut(&id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (GroupId, &Record)> {
        self.records.iter().map(|(&id, record)| (id, record))
    }

    pub(crate) fn add(&mut self, record: Record) -> GroupId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.highest += 1;
            GroupId(self.highest)
        });
        self.ids.insert(record.identity.clone(), id);
        self.records.insert(id, record);
        id
    }

    pub(crate) fn remove_if_unused(&mut self, now: Instant, id: GroupId) {
        if let Some(record) = self.records.get(&id).filter(|record| record.counts.all == 0) {
            self.ids.remove(&record.identity);
            self.records.remove(&id);
            self.unused.push_back((now + AFTERLIFE, id));
        }
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.unused.front().map(|&(due, _)| due)
    }

    /// Frees the id of a removed group, once no packet can still be using it.
    pub(crate) fn take_expired(&mut self, now: Instant) -> Option<GroupId> {
        let (_, id) = self.unused.pop_front_if(|(due, _)| now >= *due)?;
        self.free.push(id);
        Some(id)
    }
}
