//! Paths by price, their segments, and the lanes that those segments load.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::sync::OnceLock;

use crate::Segment;
use crate::ir::{MAX_NEXT_HOPS, PlanLink};
use crate::load::{Lane, lane, sender_of};
use crate::paths::{DOWN, Distances, Edge, Obstacle, Segments};
use crate::topology::{LinkId, RouterId};

/// Lanes in order, each with the share of the traffic that crosses it.
pub(super) type Shares = Vec<(Lane, f64)>;

/// A path from the point of failure to the destination.
#[derive(Clone, Debug)]
pub(crate) struct Backup {
    pub via: LinkId,
    /// They start at the neighbour that `via` leads to.
    pub segments: Segments,
    pub(super) shares: Shares,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Hop {
    pub from: RouterId,
    pub edge: Edge,
    pub lane: Lane,
}

pub(crate) struct Routes<'a> {
    pub(super) distances: &'a Distances,
    links: &'a [PlanLink],
    /// What each node segment loads, by its start and end, worked out when first needed.
    spreads: Vec<OnceLock<Vec<OnceLock<Shares>>>>,
}

/// The cheapest paths from one router.
pub(super) struct Tree {
    pub prices: Vec<f64>,
    arrivals: Vec<Option<Hop>>,
}

impl Tree {
    pub(super) fn path_to(&self, router: RouterId) -> Option<Vec<Hop>> {
        let backward = std::iter::successors(self.arrivals[router], |hop| self.arrivals[hop.from]);
        let mut path: Vec<_> = backward.collect();
        path.reverse();
        (!path.is_empty()).then_some(path)
    }
}

impl<'a> Routes<'a> {
    pub(crate) fn new(distances: &'a Distances, links: &'a [PlanLink]) -> Self {
        Self { distances, links, spreads: vec![OnceLock::new(); distances.graph.len()] }
    }

    fn lane(&self, from: RouterId, link: LinkId) -> Lane {
        lane(link, usize::from(self.links[link].routers[1] == from))
    }

    /// The equal-cost next hops that a router's label rule holds.
    pub(super) fn group(&self, from: RouterId, to: RouterId) -> impl Iterator<Item = &Edge> {
        self.distances.next_hops(from, to).take(MAX_NEXT_HOPS)
    }

    /// Prices must not be negative. Links that are down, and hops without a price, are not used.
    pub(super) fn cheapest(&self, root: RouterId, price: impl Fn(&Hop) -> Option<f64>) -> Tree {
        let graph = &self.distances.graph;
        let mut prices = vec![f64::INFINITY; graph.len()];
        let mut arrivals = vec![None; graph.len()];
        prices[root] = 0.0;
        // Floats that are not negative sort as their bits do.
        let mut heap = BinaryHeap::from([Reverse((0, root))]);
        while let Some(Reverse((bits, from))) = heap.pop() {
            if bits != prices[from].to_bits() || !graph.admits(from, root) {
                continue;
            }
            for &edge in graph.edges(from).iter().filter(|edge| edge.cost < DOWN) {
                let hop = Hop { from, edge, lane: self.lane(from, edge.link) };
                let Some(price) = price(&hop).filter(|&price| price >= 0.0) else { continue };
                let further = prices[from] + price;
                if further < prices[edge.to] {
                    (prices[edge.to], arrivals[edge.to]) = (further, Some(hop));
                    heap.push(Reverse((further.to_bits(), edge.to)));
                }
            }
        }
        Tree { prices, arrivals }
    }

    fn spread(&self, from: RouterId, to: RouterId) -> &Shares {
        let by_end = self.spreads[from].get_or_init(|| vec![OnceLock::new(); self.spreads.len()]);
        by_end[to].get_or_init(|| {
            let mut shares = Shares::new();
            let key = |router| (self.distances.between(router, to), router);
            let mut waiting = BTreeMap::from([(key(from), 1.0)]);
            while let Some(((_, at), share)) = waiting.pop_last() {
                let share = share / self.group(at, to).count() as f64;
                for edge in self.group(at, to) {
                    shares.push((self.lane(at, edge.link), share));
                    *waiting.entry(key(edge.to)).or_default() += share;
                }
            }
            shares.sort_unstable_by_key(|&(lane, _)| lane);
            shares
        })
    }

    pub(super) fn backup(&self, router: RouterId, via: LinkId, segments: Segments) -> Backup {
        let mut shares = Shares::new();
        let mut at = router;
        for &segment in [Segment::Adjacency(via)].iter().chain(&segments) {
            at = match segment {
                Segment::Node(to) => {
                    shares.extend(self.spread(at, to));
                    to
                }
                Segment::Adjacency(link) => {
                    let lane = self.lane(at, link);
                    shares.push((lane, 1.0));
                    self.links[link].routers[1 - sender_of(lane)]
                }
            };
        }
        Backup { via, segments, shares: merged(shares) }
    }

    /// A backup that keeps to `path`, which must not be empty, on every branch.
    pub(super) fn strict(&self, path: &[Hop], obstacle: &Obstacle) -> Backup {
        self.loose(path, obstacle, |shares, hops| {
            shares.len() == hops.len() && shares.iter().all(|&(_, share)| share == 1.0)
        })
    }

    /// Like [`Self::strict`], but a node segment stands for a run of hops wherever all its
    /// branches are safe and `may_replace` accepts what they load.
    pub(super) fn loose(
        &self,
        path: &[Hop],
        obstacle: &Obstacle,
        may_replace: impl Fn(&Shares, &[Hop]) -> bool,
    ) -> Backup {
        let mut segments = Segments::new();
        let mut rest = &path[1..];
        while let Some(first) = rest.first() {
            let mut cost = 0;
            let shortest = rest.iter().take_while(|hop| {
                cost += hop.edge.cost;
                cost == self.distances.between(first.from, hop.edge.to)
            });
            let covered = (1..=shortest.count()).rev().find(|&count| {
                let end = rest[count - 1].edge.to;
                self.distances.is_safe(first.from, end, obstacle)
                    && may_replace(self.spread(first.from, end), &rest[..count])
            });
            segments.push(match covered {
                Some(count) => Segment::Node(rest[count - 1].edge.to),
                None => Segment::Adjacency(first.edge.link),
            });
            rest = &rest[covered.unwrap_or(1)..];
        }
        let destination = Segment::Node(path[path.len() - 1].edge.to);
        if segments.last() != Some(&destination) {
            segments.push(destination);
        }
        self.backup(path[0].from, path[0].edge.link, segments)
    }

    /// A shortest path, then the shortest without its links, and so on.
    pub(super) fn disjoint(
        &self,
        from: RouterId,
        to: RouterId,
        obstacle: &Obstacle,
    ) -> impl Iterator<Item = Backup> {
        let mut used = vec![false; self.links.len()];
        std::iter::from_fn(move || {
            let is_free = |edge: &Edge| !used[edge.link] && !obstacle.blocks(edge);
            let tree =
                self.cheapest(from, |hop| is_free(&hop.edge).then_some(hop.edge.cost as f64));
            let path = tree.path_to(to)?;
            for hop in &path {
                used[hop.edge.link] = true;
            }
            Some(self.strict(&path, obstacle))
        })
    }
}

/// Sorts by lane, and adds up the shares of each.
pub(super) fn merged(mut shares: Shares) -> Shares {
    shares.sort_by_key(|&(lane, _)| lane);
    shares.dedup_by(|next, kept| {
        let same = next.0 == kept.0;
        if same {
            kept.1 += next.1;
        }
        same
    });
    shares
}
