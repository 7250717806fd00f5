//! The maps of the programs that protect the kernel's own forwarding.
//!
//! They have the forwarding program's `STATE`, `COUNTERS` and `ECHOES` too, so ports are watched
//! alike in both.

use crate::router::{Address, MAX_PORTS, PortSet};
use crate::{Long, Word};

/// The most labels of one next hop.
pub const MAX_LABELS: usize = 8;
/// Primaries and backups of one group together.
pub const MAX_GROUP_HOPS: usize = 24;
/// The most adjacent exit routers that one group knows.
pub const MAX_OTHER_EXITS: usize = 7;
/// Routing rules of both families together.
pub const MAX_POLICY_RULES: u32 = 128;
pub const MAIN_TABLE: u32 = 254;
/// In a [`PolicyRule`]: the table of the packet's VRF, by `VRFS`.
pub const TABLE_OF_VRF: u32 = u32::MAX;
/// In `ROUTES`: the kernel alone forwards by this route.
pub const NO_GROUP: u32 = 0;
/// In `LABELS`: the label is the router's own.
pub const POP: u32 = u32::MAX;
/// No label has this value.
pub const NO_LABEL: u32 = u32::MAX;

/// The one value of `SETTINGS`, which the agent maps into its memory.
#[repr(C)]
pub struct Settings {
    /// Until this time of the monotonic clock, the maps are known to follow the kernel. After it,
    /// the programs act only on what the kernel could not forward at all.
    pub lease_until: Long,
    /// The ports that are a primary of some protected group.
    pub protected_ports: PortSet,
    /// Whether some group has a primary that works, and leads to a router that the IGP has lost.
    pub has_lost_next_hops: Word,
    /// Whether it may matter to a repair which neighbour a packet has come from.
    pub notes_senders: Word,
    /// Whether some route's labels are ours to push, as the kernel has no MPLS.
    pub carries_routes: Word,
    /// Whether labelled frames are ours to forward, likewise.
    pub carries_labels: Word,
    /// Set while `ROUTES` or `RULES` lacks something, so that no packet's route can be told.
    pub is_incomplete: Word,
    /// How many entries `RULES` has. With none, every packet is routed by the main table.
    pub rule_count: Word,
    /// The interface that takes packets to where XDP changes their labels.
    pub relay_ifindex: Word,
    /// The TTL of a pushed label, or 0 to copy the packet's own (`net.mpls.ip_ttl_propagate`).
    pub label_ttl: Word,
    /// Goes up with each update of IS-IS or OSPF that comes or goes, which spares polling the daemon.
    pub updates_seen: Long,
    /// How many labelled probes each neighbour has returned.
    pub labelled_echoes: [Word; MAX_PORTS],
    /// The XOR of the words of each neighbour's address, by which its ARP replies and its
    /// advertisements are known.
    pub gateways: [Word; MAX_PORTS],
}

/// The key of `OWN_ADDRESSES`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(C)]
pub struct OwnAddress {
    pub ifindex: u32,
    pub address: Address,
}

/// The key of `ROUTES`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RouteKey {
    pub table: u32,
    /// 4 or 6.
    pub family: u32,
    pub address: Address,
}

impl RouteKey {
    /// The bits that come before the address.
    pub const FIXED_BITS: u32 = 64;
}

/// The value of `ROUTES`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct RouteEntry {
    pub group: u32,
    /// A rule that demands a longer prefix passes the route over. It is -1 for a `throw` route, so
    /// that every rule passes that over.
    pub prefix_length: i32,
}

/// Who has supplied a next hop.
pub mod source {
    pub const KERNEL: u8 = 0;
    pub const IGP: u8 = 1;
    /// BGP, for an external peer. The next hop takes no packet that has come from that peer.
    pub const EXTERNAL_PEER: u8 = 2;
    /// BGP, for another exit router. The next hop takes no packet that another exit has repaired.
    pub const OTHER_EXIT: u8 = 3;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct NextHop {
    pub port: u8,
    pub depth: u8,
    /// Whether it serves only a packet's last label.
    pub needs_last_label: u8,
    /// For a backup, the port that its repairs are counted for.
    pub failed_port: u8,
    /// One of [`source`].
    pub source: u8,
    /// The next hops of the least rank that work share the traffic, by their weights.
    pub rank: u8,
    /// With 0 it takes no traffic, whatever the state of its port.
    pub weight: u16,
    /// A bit for the position of each next hop that it can stand in for.
    pub stands_in_for: u32,
    /// For a backup, the label that the IGP pushes toward that neighbour once it has converged, or
    /// [`NO_LABEL`].
    pub direct_label: u32,
    /// Top first.
    pub labels: [u32; MAX_LABELS],
}

/// The value of `GROUPS`. The kernel replaces it whole, so no packet sees half of a change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Group {
    /// So many of `hops` are primaries, and the backups follow them.
    pub primaries: u8,
    pub count: u8,
    /// Whether a packet may leave a primary that has failed.
    pub is_protected: u8,
    /// Whether the primaries' labels are ours to push.
    pub is_carried: u8,
    /// Whether its routes are an IGP's, or resolved over one.
    pub follows_igp: u8,
    /// Whether XDP can do all that its routes say.
    pub may_accelerate: u8,
    /// The bits of a port's liveness that say nothing about these routes.
    pub ignored_liveness: u16,
    /// The ports of the neighbours that send its packets to us only as a repair.
    pub other_exit_count: u8,
    pub other_exits: [u8; MAX_OTHER_EXITS],
    pub hops: [NextHop; MAX_GROUP_HOPS],
}

/// One of the user's routing rules: an entry of `RULES`, which are in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct PolicyRule {
    /// 4 or 6.
    pub family: u32,
    /// The table to look in. With 0, the packet is left alone, unless `skip_to` is set.
    pub table: u32,
    /// For a `goto`, the position of the rule at which to go on.
    pub skip_to: u32,
    /// Routes with a shorter prefix are passed over.
    pub least_length: i32,
    pub is_inverted: u32,
    /// The interface that the packet came by; [`PolicyRule::ANY_INTERFACE`], or 0 for the router's own.
    pub ifindex: u32,
    /// 0 for any.
    pub protocol: u32,
    /// Each is a value and its mask.
    pub mark: [u32; 2],
    pub traffic_class: [u32; 2],
    pub source: [Address; 2],
    pub destination: [Address; 2],
    /// Each is a first and a last.
    pub source_ports: [u32; 2],
    pub destination_ports: [u32; 2],
    pub users: [u32; 2],
}

impl PolicyRule {
    pub const ANY_INTERFACE: u32 = u32::MAX;
}
