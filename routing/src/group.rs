//! A next-hop group, which routes share: its primaries and its backups.

use sidestep_planner::topology::Protection;
use sidestep_planner::{Label, standard};

use crate::Unprotected;

/// A neighbour, and the labels that a packet has on its way there.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    pub port: u8,
    /// Top first.
    pub labels: Vec<u32>,
    /// The neighbour forwards by the IP header, so this next hop can replace only a packet's last
    /// label.
    pub needs_last_label: bool,
    /// Its share among the next hops of its route.
    pub weight: u16,
}

impl From<&standard::NextHop> for Hop {
    fn from(hop: &standard::NextHop) -> Self {
        Self {
            port: hop.port.index() as u8,
            labels: hop.labels.iter().copied().map(Label::get).collect(),
            needs_last_label: hop.needs_last_label,
            weight: 1,
        }
    }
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
    /// The port of the primaries that it stands in for. With `None`, it stands in for any.
    pub failed: Option<u8>,
    /// The leg of those primaries, as in [`Group::legs`]. With `None`, it serves any.
    pub leg: Option<u8>,
    /// Ranks count from 1. The backups of the least rank that work share the traffic.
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
    /// They are tried in order, after the other primaries of the same leg. With an error, no packet
    /// leaves its primary.
    pub backups: Result<Vec<Backup>, Unprotected>,
    /// Whether the primaries are our planner's, because the kernel cannot have their labels.
    pub is_carried: bool,
    /// Whether its routes are an IGP's, or resolved over one. They then avoid a lost adjacency.
    pub follows_igp: bool,
    /// Whether BGP has another path for its routes.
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
