//! Next-hop groups, which routes share.
//!
//! A group is known by its primaries and by what its backups lead to. So its id stays when the
//! topology changes its backups, and a route moves to another only when the route itself changes.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_planner::topology::Protection;

use crate::Unprotected;
use crate::bgp::OtherPath;
use crate::own_routes::Fallback;

/// A group outlives its last route by this much, for the packets that are on their way.
const AFTERLIFE: Duration = Duration::from_millis(250);

/// Never 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct GroupId(u32);

impl From<GroupId> for u32 {
    fn from(id: GroupId) -> Self {
        id.0
    }
}

/// A neighbour, and the labels that a packet has on its way there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub port: u8,
    /// Top first.
    pub labels: Vec<u32>,
    /// It leads on by the IP header, so it serves only a packet's last label.
    pub needs_last_label: bool,
    /// Its share among the next hops of its route.
    pub weight: u16,
}

/// Who has supplied a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// It is a next hop of one of the kernel's own routes.
    Kernel,
    Igp,
    /// BGP's path from another AS.
    ExternalPeer,
    /// BGP's path by another router of this AS.
    OtherExit,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backup {
    pub source: Source,
    /// The port of the primaries that it stands in for, and their leg. With `None`, any.
    pub failed: Option<u8>,
    pub leg: Option<u8>,
    /// From 1. The backups of the least rank that work share the traffic.
    pub rank: u8,
    pub protects: Protection,
    pub hop: Hop,
    /// What the IGP pushes toward that neighbour once it has converged.
    pub direct_label: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub primaries: Vec<Hop>,
    /// For each primary, the number of the next hop of a recursive route that it leads to. `None`
    /// if the IGP has lost that one, so that the primary takes no traffic.
    pub legs: Vec<Option<u8>>,
    /// In order, after the other primaries of the same leg. With an error, no packet leaves its primary.
    pub backups: Result<Vec<Backup>, Unprotected>,
    /// Whether the primaries are our planner's, because the kernel cannot have their labels.
    pub is_carried: bool,
    /// Whether its routes are an IGP's, or resolved over one. They then avoid a lost adjacency.
    pub follows_igp: bool,
    /// Whether BGP has another path for them.
    pub follows_bgp: bool,
    /// The ports of the adjacent routers of our AS that have such a path. A packet from one of
    /// them has been repaired already.
    pub other_exits: Vec<u8>,
    /// Whether XDP can do all that its routes say.
    pub may_accelerate: bool,
}

impl Group {
    pub fn has_labels(&self) -> bool {
        let backups = self.backups.iter().flatten().map(|backup| &backup.hop);
        self.primaries.iter().chain(backups).any(|hop| !hop.labels.is_empty())
    }

    pub(crate) fn has_primary(&self, port: u8) -> bool {
        self.primaries.iter().any(|hop| hop.port == port)
    }

    pub(crate) fn has_lost_next_hop(&self) -> bool {
        self.backups.is_ok() && self.legs.contains(&None)
    }
}

/// A next hop that zebra resolves over an IGP route, and the labels of the route that names it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Via {
    pub address: IpAddr,
    pub labels: Vec<u32>,
}

/// What a group's backups lead to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    Prefix(IpNet),
    Label(u32),
    Recursive(Vec<Via>),
    /// zebra has yet to say whether the route is recursive.
    Unresolved,
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub destination: Destination,
    pub primaries: Vec<Hop>,
    /// The next hops of each route with a higher metric, in order.
    pub floating: Vec<Vec<Hop>>,
    pub other_path: Result<OtherPath, Unprotected>,
    pub other_exits: Vec<u8>,
    /// Whether BGP's paths have told where the routes lead.
    pub is_in_feed: bool,
    pub is_carried: bool,
    pub has_own_mtu: bool,
    /// The address that the router's own packets get.
    pub source: Option<IpAddr>,
}

impl Identity {
    pub(crate) fn kernels_ports(&self) -> impl Iterator<Item = u8> {
        self.primaries.iter().chain(self.floating.iter().flatten()).map(|hop| hop.port)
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

/// Of a group's routes.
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

    /// One that no packet can still be using.
    pub(crate) fn take_expired(&mut self, now: Instant) -> Option<GroupId> {
        let (_, id) = self.unused.pop_front_if(|(due, _)| now >= *due)?;
        self.free.push(id);
        Some(id)
    }
}
