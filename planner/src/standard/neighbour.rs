//! Finds the interface behind each of the router's own links in the database.

use std::net::IpAddr;

use crate::Depth;
use crate::ir::{Peer, PeerLan, Port};
use crate::read::lsdb::{Attachment, Node};

/// An adjacency, as the router's own routing daemon describes it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Neighbour {
    /// Its hostname, or else its system id. In OSPF, its router id.
    pub name: String,
    /// In lower case, as `0000.0000.0001`. Hostnames need not differ, so unless this is empty, it
    /// alone says who the neighbour is. In OSPF, its router id.
    pub system_id: String,
    pub interface: String,
    pub is_on_lan: bool,
    /// Those of IPv4 first. If there are any, the link carries only the families among them.
    pub addresses: Vec<IpAddr>,
    /// Our adjacency SIDs toward it.
    pub labels: Vec<u32>,
}

/// What shows that a link leads to a neighbour, the strongest evidence first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Likeness {
    by_label: bool,
    by_address: bool,
    by_subnet: bool,
}

impl Neighbour {
    pub fn port(&self, link: usize) -> Port {
        let peer = Peer {
            router: self.name.clone(),
            system_id: Some(self.system_id.clone()).filter(|id| !id.is_empty()),
            link,
            address: self.addresses.first().copied(),
            max_depth: Depth::MAX,
            lan: self.is_on_lan.then(|| PeerLan { name: self.interface.clone(), switch_port: 0 }),
        };
        Port { interface: self.interface.clone(), switch_port: 0, peer: Some(peer), host: None }
    }

    /// How sure it is that this is the link from `local` to `remote`. It is `None` if this cannot
    /// be that link.
    pub(super) fn likeness(
        &self,
        nodes: &[Node],
        [local, remote]: [Attachment; 2],
    ) -> Option<Likeness> {
        let (own, other) = (&nodes[local.router], &nodes[remote.router]);
        let is_named = match &*self.system_id {
            "" => self.name == other.name || self.name == other.id,
            id => id.eq_ignore_ascii_case(&other.id),
        };
        let is_there = match &local.adjacency.interfaces[..] {
            [] => self.is_on_lan == nodes[local.adjacency.to].is_lan,
            // A point-to-multipoint interface has a LAN's neighbours, and a link to each.
            [only] => *only == self.interface,
            several => {
                several.contains(&self.interface)
                    && (self.is_on_lan || !nodes[local.adjacency.to].is_lan)
            }
        };
        if !is_named || !is_there {
            return None;
        }
        let by_label = local.adjacency.sids.iter().any(|sid| self.labels.contains(&sid.label));
        let by_address = remote.address.is_some_and(|address| self.addresses.contains(&address));
        // A link's subnet is advertised with the link's metric.
        let by_subnet = own.prefixes.iter().any(|prefix| {
            prefix.metric == local.adjacency.metric
                && self.addresses.iter().any(|address| prefix.net.contains(address))
        });
        Some(Likeness { by_label, by_address, by_subnet })
    }
}
