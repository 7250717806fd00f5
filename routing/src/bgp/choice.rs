//! Finds the paths that the kernel's route stands for, and the best safe one among the others.

use std::cmp::{Ordering, Reverse};

use super::path::{Path, Preference};
use super::reach::Reach;
use crate::Unprotected;
use crate::identity::{OtherPath, Through, Via};
use crate::kernel::NextHop;
use crate::neighbours::Neighbours;

/// RFC 3032, section 2.1.
const EXPLICIT_NULL: [u32; 2] = [0, 2];

pub(crate) struct Choice {
    /// The route's next hops that lie beyond the IGP. `None` if the paths do not tell.
    pub vias: Option<Vec<Via>>,
    pub other: Result<OtherPath, Unprotected>,
    /// How the routers of our AS that have another path are reached.
    pub exits: Vec<Reach>,
}

/// A path, with what its peer and its next hop add to it.
pub(super) struct Rated<'a> {
    path: &'a Path,
    reach: &'a Reach,
    weight: u32,
    local_preference: u32,
}

impl<'a> Rated<'a> {
    pub(super) fn new(path: &'a Path, reach: &'a Reach, of_peer: Preference) -> Self {
        let local_preference = path.local_preference.unwrap_or(of_peer.local);
        Self { path, reach, weight: of_peer.weight, local_preference }
    }

    fn is_by_igp(&self) -> bool {
        matches!(self.reach, Reach::Igp { .. })
    }

    /// Compares by the attributes that every router of the AS sees (RFC 4271, section 9.1.2.2). The
    /// better path is the lesser.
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

    /// Whether the path can be reached only by the interfaces of these next hops.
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

/// The paths that the kernel's route stands for.
struct InUse<'a> {
    paths: Vec<&'a Rated<'a>>,
    /// Whether some path leads by each of the kernel's next hops.
    is_explained: bool,
    /// Whether each of the kernel's next hops stands for only one of BGP's.
    is_certain: bool,
}

impl<'a> InUse<'a> {
    fn find(rated: &'a [Rated], primaries: &[NextHop], neighbours: &Neighbours) -> Self {
        let mut in_use = Self { paths: Vec::new(), is_explained: true, is_certain: true };
        for hop in primaries {
            let matching = || rated.iter().filter(|it| it.leads_by(hop, neighbours));
            let Some(best) = matching().min_by(|a, b| a.compare(b)) else {
                in_use.is_explained = false;
                continue;
            };
            for tied in matching().filter(|it| it.compare(best).is_eq()) {
                in_use.is_certain &= tied.path.next_hop == best.path.next_hop;
                in_use.paths.push(tied);
            }
        }
        in_use
    }

    fn vias(&self) -> Option<Vec<Via>> {
        if !self.is_explained || !self.is_certain {
            return None;
        }
        let by_igp = self.paths.iter().filter(|it| it.is_by_igp());
        let mut addresses: Vec<_> = by_igp.map(|it| it.path.next_hop).collect();
        addresses.sort();
        addresses.dedup();
        Some(addresses.into_iter().map(|address| Via { address, labels: Vec::new() }).collect())
    }

    fn has_next_hop_of(&self, other: &Rated) -> bool {
        let mut paths = self.paths.iter();
        paths.any(|used| used.path.next_hop == other.path.next_hop && used.reach == other.reach)
    }

    /// Whether the router at the end of another path would keep a packet, and not send it back.
    /// A router prefers its own external path to an internal one that is no better.
    fn is_safe_to_replace_by(&self, other: &Rated) -> bool {
        let is_no_worse = || self.paths.iter().all(|used| other.compare_attributes(used).is_le());
        other.path.is_external || self.is_explained && is_no_worse()
    }

    fn ends_at_neighbours(&self) -> bool {
        let is_beyond = |it: &&Rated| matches!(it.reach, Reach::Igp { is_neighbour: false, .. });
        self.is_explained && !self.paths.iter().any(is_beyond)
    }
}

impl Choice {
    /// `primaries` are the next hops of the kernel's route.
    pub(super) fn among(
        rated: &[Rated],
        primaries: &[NextHop],
        is_ipv6: bool,
        neighbours: &Neighbours,
    ) -> Self {
        let in_use = InUse::find(rated, primaries, neighbours);
        let needs_port = |it: &Rated| it.needs_port_of(primaries, neighbours);
        let is_other = |it: &&Rated| {
            let leads_by_primary = || primaries.iter().any(|hop| it.leads_by(hop, neighbours));
            let shares_next_hop =
                in_use.has_next_hop_of(it) || !it.is_by_igp() && leads_by_primary();
            // If we cannot tell which path is in use, only another interface is sure to differ.
            !shares_next_hop && (in_use.is_explained || !needs_port(it))
        };
        let others = || rated.iter().filter(is_other);

        let safe = others().filter(|it| in_use.is_safe_to_replace_by(it));
        let safe = safe.filter_map(|it| Some((it, it.through(is_ipv6, neighbours)?)));
        let best =
            safe.min_by(|(a, _), (b, _)| needs_port(a).cmp(&needs_port(b)).then(a.compare(b)));
        let other = match best {
            Some((best, through)) => Ok(OtherPath {
                next_hop: best.path.next_hop,
                is_external: best.path.is_external,
                through,
                comes_first: in_use.ends_at_neighbours(),
            }),
            None if others().next().is_some() => Err(Unprotected::MaySendBack),
            None => Err(Unprotected::OnlyPath),
        };
        let exits = others().filter(|it| !it.path.is_external).map(|it| it.reach.clone());
        Self { vias: in_use.vias(), other, exits: exits.collect() }
    }
}
