//! A router's ports, and what is at the other end of each.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::Depth;
use crate::topology::LinkId;

/// A position in [`RouterRules::ports`](super::RouterRules::ports).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub(crate) u8);

impl PortId {
    pub fn new(index: usize) -> Option<Self> {
        u8::try_from(index).ok().map(Self)
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Port {
    /// On a LAN, each neighbour has a port of its own, and all those ports have this interface.
    pub interface: String,
    /// Its number, if the router is a BMv2 switch. On a LAN, it is a number that no interface has.
    pub switch_port: u16,
    /// Absent on a port that faces hosts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<Peer>,
    /// The host on this port, for a backend that cannot ask a kernel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<PortHost>,
}

impl Port {
    /// The LAN that its neighbour is on.
    pub fn lan(&self) -> Option<&PeerLan> {
        self.peer.as_ref()?.lan.as_ref()
    }

    /// What tells it from its router's other ports: `eth1`, or on a LAN, `eth1/NEIGHBOUR`.
    pub fn name(&self) -> String {
        match &self.peer {
            Some(Peer { router, lan: Some(_), .. }) => format!("{}/{router}", self.interface),
            _ => self.interface.clone(),
        }
    }
}

/// The router at the other end of a port.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    pub router: String,
    /// Its [`RouterRules::system_id`](super::RouterRules::system_id).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub system_id: Option<String>,
    pub link: LinkId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<IpAddr>,
    /// The deepest stack that both ends can take.
    pub max_depth: Depth,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lan: Option<PeerLan>,
}

/// The LAN on which a neighbour is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerLan {
    pub name: String,
    /// The number of the interface, if the router is a BMv2 switch.
    pub switch_port: u16,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortHost {
    pub addresses: Vec<IpAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mac: Option<[u8; 6]>,
    /// Another router reaches it too, so a silent failure of this port is worth finding.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_multihomed: bool,
}
