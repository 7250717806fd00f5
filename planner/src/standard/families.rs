//! Which routers, links and prefixes count for IPv4 and for IPv6, as FRR decides it.

use std::ops::Range;

use ipnet::IpNet;

use super::Neighbour;
use crate::read::lsdb::{Database, Node, Prefix};

/// The address families that one shortest-path tree serves.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Families {
    /// Nothing in the level treats them differently, so either's node SIDs can carry both.
    Both,
    Ipv4,
    /// IPv6 uses the same links as IPv4.
    Ipv6,
    /// IPv6 has a topology of its own (RFC 5120).
    Ipv6Topology,
}

impl Families {
    /// The trees that a router needs in one level.
    pub(super) fn of(database: &Database, own: &Node, neighbours: &[Neighbour]) -> &'static [Self] {
        let differs = |[ipv4, ipv6]: [bool; 2]| ipv4 != ipv6;
        if database.scope.is_ospf {
            if database.ospf.is_v3 { &[Self::Ipv6] } else { &[Self::Ipv4] }
        } else if own.has_ipv6_topology {
            &[Self::Ipv4, Self::Ipv6Topology]
        } else if !Self::Ipv6.is_run_by(own) {
            &[Self::Ipv4]
        } else if database.nodes.iter().any(|it| differs(it.lacks_family) || differs(it.lacks_sr))
            || neighbours.iter().any(|it| Self::Ipv4.reaches(it) != Self::Ipv6.reaches(it))
        {
            &[Self::Ipv4, Self::Ipv6]
        } else {
            &[Self::Both]
        }
    }

    /// `Both` counts as IPv4, since the two families are alike there.
    fn is_ipv6(self) -> bool {
        matches!(self, Self::Ipv6 | Self::Ipv6Topology)
    }

    pub(super) fn has(self, net: IpNet) -> bool {
        self == Self::Both || self.is_ipv6() == net.addr().is_ipv6()
    }

    pub(super) fn routes(self, prefix: &Prefix) -> bool {
        self.has(prefix.net) && prefix.is_of_ipv6_topology == (self == Self::Ipv6Topology)
    }

    /// Whether a router runs the family. If not, all that it advertises is ignored.
    pub(super) fn is_run_by(self, node: &Node) -> bool {
        self == Self::Ipv6Topology || !node.lacks_family[usize::from(self.is_ipv6())]
    }

    /// RFC 5120, section 4: the overload bit of an LSP's header is for the standard topology alone.
    pub(super) fn may_cross(self, node: &Node) -> bool {
        match self {
            Self::Ipv6Topology => !node.no_ipv6_transit,
            _ => !node.no_transit && self.is_run_by(node),
        }
    }

    /// Whether the link to a neighbour carries the family. With no address known, it carries both.
    pub(super) fn reaches(self, neighbour: &Neighbour) -> bool {
        let addresses = &neighbour.addresses;
        addresses.is_empty() || addresses.iter().any(|it| it.is_ipv6() == self.is_ipv6())
    }

    /// A router's SRGB, if it takes labelled packets of the family.
    pub(super) fn block_of(self, node: &Node) -> Option<Range<u32>> {
        node.block.clone().filter(|_| !node.lacks_sr[usize::from(self.is_ipv6())])
    }
}
