//! Finds the paths that the kernel's route stands for, and the best safe one among the others.

use std::cmp::{Ordering, Reverse};
use std::net::IpAddr;

use super::{Bgp, Path, Reach, Surroundings};
use crate::kernel::{Key, NextHop};
use crate::neighbours::Neighbours;
use crate::{Unprotected, Via};

/// RFC 3032, section 2.1.
const EXPLICIT_NULL: [u32; 2] = [0, 2];

pub(crate) struct Choice {
    /// The route's next hops that lie beyond the IGP. `None` if the paths do not tell.
    pub vias: Option<Vec<Via>>,
    pub other: Result<OtherPath, Unprotected>,
    /// How the routers of our AS that have another path are reached.
    pub exits: Vec<Reach>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct OtherPath {
    pub next_hop: IpAddr,
    pub is_external: bool,
    pub through: Through,
    /// The route's own exit is the neighbour, which no repair of the IGP's can help if it has died.
    pub comes_first: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Through {
    Gateway(NextHop),
    /// The IGP's next hops, which lead straight to that router.
    Neighbour,
    /// The IGP's labels, and this one below them, which tells that router of the repair.
    Labels {
        mark: u32,
    },
}

/// A path, with what its peer and its next hop add to it.
struct Rated<'a> {
    path: &'a Path,
    reach: &'a Reach,
    weight: u32,
    local_preference: u32,
}

impl Rated<'_> {
    /// By the attributes that every router of the AS sees (RFC 4271, section 9.1.2.2). The best is least.
    fn compare_attributes(&self, other: &Self) -> Ordering {
        let rank =
            |it: &Self| (Reverse(it.local_preference), it.path.as_path_length, it.path.origin);
        let has_one_neighbour = self.path.neighbour_as == other.path.neighbour_as;
        let by_med =
            if has_one_neighbour { self.path.med.cmp(&other.path.med) } else { Ordering::Equal };
        rank(self).cmp(&rank(other)).then(by_med)
    }

    fn compare(&self, other: &Self) -> Ordering {
        (other.weight.cmp(&self.weight))
            .then(self.compare_attributes(other))
            .then(other.path.is_external.cmp(&self.path.is_external))
    }

    fn leads_by(&self, hop: &NextHop, neighbours: &Neighbours) -> bool {
        match self.reach {
            Reach::Adjacent(own) => {
                own.leads_like(hop)
                    || own.ifindex == hop.ifindex && hop.gateway == Some(self.path.next_hop)
            }
            Reach::Static(hops) => hops.iter().any(|it| it.leads_like(hop)),
            Reach::Igp { hops, .. } => hops.iter().any(|it| {
                let neighbour = neighbours.get(it.port);
                it.labels == hop.labels
                    && neighbour.is_some_and(|it| it.is_at(hop.ifindex, hop.gateway))
            }),
            Reach::Unknown | Reach::Unreachable => false,
        }
    }

    /// Whether it has no way that avoids the interfaces of these next hops.
    fn needs_port_of(&self, primaries: &[NextHop], neighbours: &Neighbours) -> bool {
        let is_shared = |ifindex| primaries.iter().any(|hop| hop.ifindex == ifindex);
        match self.reach {
            Reach::Adjacent(hop) => is_shared(hop.ifindex),
            Reach::Static(hops) => is_shared(hops[0].ifindex),
            Reach::Igp { hops, .. } => hops.iter().all(|hop| {
                neighbours.get(hop.port).is_none_or(|it| is_shared(it.adjacency.ifindex))
            }),
            Reach::Unknown | Reach::Unreachable => true,
        }
    }

    /// `None` if a router on the way would route the packet by its own table.
    fn through(&self, is_ipv6: bool, neighbours: &Neighbours) -> Option<Through> {
        let gateway =
            |hop: &NextHop| neighbours.can_have_port(hop).then(|| Through::Gateway(hop.clone()));
        match (self.reach, self.path.is_external) {
            (Reach::Adjacent(hop), _) => gateway(hop),
            (Reach::Static(hops), true) => gateway(&hops[0]).filter(|_| hops[0].labels.is_empty()),
            (Reach::Igp { is_neighbour: true, .. }, false) => Some(Through::Neighbour),
            (Reach::Igp { is_labelled: true, .. }, false) => {
                Some(Through::Labels { mark: EXPLICIT_NULL[usize::from(is_ipv6)] })
            }
            _ => None,
        }
    }
}

impl Bgp {
    /// `primaries` are the next hops of the kernel's route. `None` if BGP has no path to the prefix.
    pub(crate) fn choose(
        &mut self,
        key: Key,
        primaries: &[NextHop],
        surroundings: &Surroundings,
    ) -> Option<Choice> {
        let (paths, is_ipv6, neighbours) =
            (self.paths.get(key)?, !key.is_ipv4(), surroundings.neighbours);
        paths.iter().for_each(|path| self.reaches.learn(path, surroundings));
        let rate = |path| {
            let &Path { peer, local_preference, .. } = path;
            let of_peer = self.preferences.get(&(peer, is_ipv6)).copied().unwrap_or_default();
            let local_preference = local_preference.unwrap_or(of_peer.local);
            Rated { path, reach: self.reaches.get(path), weight: of_peer.weight, local_preference }
        };
        let rated: Vec<_> = paths.iter().map(rate).collect();

        let (mut in_use, mut is_explained, mut is_certain) = (Vec::<&Rated>::new(), true, true);
        for hop in primaries {
            let matching = || rated.iter().filter(|it| it.leads_by(hop, neighbours));
            let Some(best) = matching().min_by(|a, b| a.compare(b)) else {
                is_explained = false;
                continue;
            };
            for tied in matching().filter(|it| it.compare(best).is_eq()) {
                is_certain &= tied.path.next_hop == best.path.next_hop;
                in_use.push(tied);
            }
        }
        let is_far = |it: &&&Rated| matches!(it.reach, Reach::Igp { .. });
        let mut far: Vec<_> = in_use.iter().filter(is_far).map(|it| it.path.next_hop).collect();
        far.sort();
        far.dedup();
        let vias = far.into_iter().map(|address| Via { address, labels: Vec::new() });

        let is_other = |it: &&Rated| {
            let shares_next_hop = in_use
                .iter()
                .any(|used| used.path.next_hop == it.path.next_hop && used.reach == it.reach)
                || !matches!(it.reach, Reach::Igp { .. })
                    && primaries.iter().any(|hop| it.leads_by(hop, neighbours));
            // If we cannot tell which path is in use, only another interface is sure to differ.
            !shares_next_hop && (is_explained || !it.needs_port_of(primaries, neighbours))
        };
        // A router prefers its own external path to an internal one that is no better.
        let keeps_packets = |it: &&Rated| {
            it.path.is_external
                || is_explained && in_use.iter().all(|used| it.compare_attributes(used).is_le())
        };
        let safe = rated.iter().filter(is_other).filter(keeps_packets);
        let safe = safe.filter_map(|it| Some((it, it.through(is_ipv6, neighbours)?)));
        let best = safe.min_by(|(a, _), (b, _)| {
            let needs_port = |it: &Rated| it.needs_port_of(primaries, neighbours);
            needs_port(a).cmp(&needs_port(b)).then(a.compare(b))
        });
        let is_beyond = |it: &&Rated| matches!(it.reach, Reach::Igp { is_neighbour: false, .. });
        let other = best.map(|(it, through)| OtherPath {
            next_hop: it.path.next_hop,
            is_external: it.path.is_external,
            through,
            comes_first: is_explained && !in_use.iter().any(is_beyond),
        });
        let has_others = rated.iter().any(|it| is_other(&it));
        let exits = rated.iter().filter(is_other).filter(|it| !it.path.is_external);
        Some(Choice {
            exits: exits.map(|it| it.reach.clone()).collect(),
            vias: (is_explained && is_certain).then(|| vias.collect()),
            other: other.ok_or(if has_others {
                Unprotected::MaySendBack
            } else {
                Unprotected::OnlyPath
            }),
        })
    }
}
