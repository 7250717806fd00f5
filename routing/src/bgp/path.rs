//! One of BGP's paths, and the peer that it is from.

use std::net::{IpAddr, Ipv6Addr};

/// One BGP session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer {
    pub address: IpAddr,
    /// Our own address in the session. It tells the interface of a link-local session.
    pub local_address: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The number of the BMP connection that has reported it.
    pub feed: u32,
    pub peer: Peer,
    /// Whether that peer is in another AS.
    pub is_external: bool,
    /// Tells one peer's paths to a prefix apart (RFC 7911).
    pub id: u32,
    pub next_hop: IpAddr,
    pub link_local: Option<Ipv6Addr>,
    pub local_preference: Option<u32>,
    pub as_path_length: u16,
    /// The first AS on the path. Only paths with the same one compare their MEDs.
    pub neighbour_as: u32,
    pub origin: u8,
    pub med: u32,
}

/// What the policy gives a peer's paths, where the feed leaves that out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preference {
    pub weight: u32,
    pub local: u32,
}

impl Default for Preference {
    fn default() -> Self {
        Self { weight: 0, local: 100 }
    }
}
