//! How the router reaches each of BGP's next hops.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::RouterPaths;

use super::path::Path;
use crate::fib::Fib;
use crate::group::Hop;
use crate::kernel::{Key, NextHop, Origin, covering_prefixes};
use crate::neighbours::{LabelSupport, Neighbours};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// It is on a connected network.
    Adjacent(NextHop),
    /// It is reached by a route that no IGP has given, such as a static one to a peer's loopback.
    Static(Vec<NextHop>),
    Igp {
        hops: Vec<Hop>,
        /// The router that has the address is the neighbour at the end of those next hops.
        is_neighbour: bool,
        /// Labels take a packet all the way there.
        is_labelled: bool,
    },
    /// The kernel has a route there, of which we can tell nothing.
    Unknown,
    Unreachable,
}

/// What a next hop's reach depends on.
pub(crate) struct Surroundings<'a> {
    pub fib: &'a Fib,
    pub neighbours: &'a Neighbours,
    pub plan: Option<&'a RouterPaths>,
    pub databases: &'a [Database],
}

/// Ordered by the address first, so that those within a prefix can be found.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct BgpNextHop {
    address: IpAddr,
    link_local: Option<Ipv6Addr>,
    local_address: IpAddr,
}

impl From<&Path> for BgpNextHop {
    fn from(&Path { next_hop: address, link_local, peer, .. }: &Path) -> Self {
        Self { address, link_local, local_address: peer.local_address }
    }
}

#[derive(Default)]
pub(crate) struct Reaches {
    known: BTreeMap<BgpNextHop, Reach>,
    is_in_doubt: bool,
    /// How many next hops were left when the unused ones were last removed.
    last_count: usize,
}

impl Reaches {
    pub(super) fn learn(&mut self, path: &Path, surroundings: &Surroundings) {
        self.known
            .entry(path.into())
            .or_insert_with_key(|next_hop| surroundings.reach_of(next_hop));
    }

    pub(super) fn get(&self, path: &Path) -> &Reach {
        self.known.get(&path.into()).unwrap_or(&Reach::Unknown)
    }

    pub(crate) fn doubt(&mut self) {
        self.is_in_doubt = !self.known.is_empty();
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    /// The kernel's route to this prefix has changed.
    pub(crate) fn doubt_within(&mut self, prefix: IpNet) {
        let (address, local_address) = (prefix.network(), [0; 4].into());
        let first = BgpNextHop { address, link_local: None, local_address };
        let next = self.known.range(first..).next();
        self.is_in_doubt |= next.is_some_and(|(it, _)| prefix.contains(&it.address));
    }

    /// Returns the addresses whose reach has changed.
    pub(super) fn review(&mut self, surroundings: &Surroundings) -> BTreeSet<IpAddr> {
        let mut changed = BTreeSet::new();
        if std::mem::take(&mut self.is_in_doubt) {
            for (next_hop, reach) in &mut self.known {
                let new = surroundings.reach_of(next_hop);
                if new != *reach {
                    *reach = new;
                    changed.insert(next_hop.address);
                }
            }
        }
        changed
    }

    pub(super) fn has_grown(&self) -> bool {
        self.known.len() > 2 * self.last_count + 1024
    }

    /// A remote exit stays, since its paths may go just before the IGP shows that it has died.
    pub(super) fn forget_unused<'a>(&mut self, paths: impl Iterator<Item = &'a Path>) {
        let used: BTreeSet<_> = paths.map(BgpNextHop::from).collect();
        let keeps_remote_exits = !self.has_grown();
        self.known.retain(|next_hop, reach| {
            used.contains(next_hop)
                || keeps_remote_exits && matches!(reach, Reach::Igp { .. } | Reach::Unknown)
        });
        self.last_count = self.known.len();
    }
}

fn gateway(ifindex: u32, address: IpAddr) -> NextHop {
    NextHop {
        ifindex,
        gateway: Some(address),
        is_encapsulated: false,
        labels: Vec::new(),
        weight: 1,
    }
}

impl Surroundings<'_> {
    fn reach_of(&self, next_hop: &BgpNextHop) -> Reach {
        let &BgpNextHop { address, link_local, local_address } = next_hop;
        if !matches!(address, IpAddr::V6(it) if it.is_unicast_link_local()) {
            return match (self.reach(address), link_local) {
                // The daemons install the link-local address, so the two routes share their probes.
                (Reach::Adjacent(hop), Some(own)) => {
                    Reach::Adjacent(gateway(hop.ifindex, own.into()))
                }
                (reach, _) => reach,
            };
        }
        let links = self.neighbours.links.iter();
        let mut with_session = links.filter(|(_, it)| it.addresses.contains(&local_address));
        match (with_session.next(), with_session.next()) {
            (Some((&ifindex, _)), None) => Reach::Adjacent(gateway(ifindex, address)),
            _ => Reach::Unknown,
        }
    }

    /// Finds how an address is reached, by the longest match. As in FRR, neither the default route
    /// nor one of BGP's counts.
    pub(crate) fn reach(&self, address: IpAddr) -> Reach {
        for prefix in covering_prefixes(address).filter(|it| it.prefix_len() > 0) {
            let route = self.fib.best(Key::main(prefix)).filter(|it| it.origin != Origin::Bgp);
            let is_igps = route.is_none_or(|it| matches!(it.origin, Origin::Igp(_) | Origin::Bird));
            if let Some(reach) = self.by_igp(prefix).filter(|_| is_igps) {
                return reach;
            }
            let Some(hops) = route.map(|route| self.fib.next_hops(route)) else { continue };
            return match &hops[..] {
                [] => Reach::Unreachable,
                [only] if only.gateway.is_none() => Reach::Adjacent(gateway(only.ifindex, address)),
                _ if is_igps => Reach::Unknown,
                _ => Reach::Static(hops),
            };
        }
        Reach::Unreachable
    }

    fn by_igp(&self, prefix: IpNet) -> Option<Reach> {
        let plan = self.plan?;
        let hops: Vec<_> = plan.prefixes.get(&prefix)?.primaries.iter().map(Hop::from).collect();
        let nodes = self.databases.iter().flat_map(|database| &database.nodes);
        let owners: Vec<_> =
            nodes.filter(|it| it.prefixes.iter().any(|it| it.net == prefix)).collect();
        let neighbour = |hop: &Hop| self.neighbours.get(hop.port);
        let is_owner = |hop: &Hop| {
            let Some(it) = neighbour(hop).map(|it| &it.adjacency.neighbour) else { return false };
            !owners.is_empty()
                && owners.iter().all(|owner| match &*it.system_id {
                    "" => owner.name == it.name,
                    id => owner.id.eq_ignore_ascii_case(id),
                })
        };
        let takes_labels = |hop: &Hop| {
            !hop.needs_last_label
                && neighbour(hop).is_some_and(|it| it.labels == LabelSupport::Proven)
        };
        Some(Reach::Igp {
            is_neighbour: hops.iter().all(is_owner),
            is_labelled: plan.prefix_labels.contains_key(&prefix) && hops.iter().all(takes_labels),
            hops,
        })
    }
}
