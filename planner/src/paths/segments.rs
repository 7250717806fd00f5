//! Paths written in the fewest segments.

use smallvec::SmallVec;

use super::distances::Crossing;
use super::{Cost, Distances, Edge, Obstacle, UNREACHABLE};
use crate::topology::{LinkId, RouterId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    /// Every shortest path to this router.
    Node(RouterId),
    /// This link, from the router that the segment before has reached.
    Adjacency(LinkId),
}

pub(crate) type Segments = SmallVec<[Segment; 3]>;

/// A list is priced by its number of segments, and then by how many are adjacencies. So a node
/// segment is preferred where either kind would do.
type Price = u32;
const NODE: Price = 1 << 16;
const ADJACENCY: Price = NODE + 1;

#[derive(Clone, Copy)]
enum Step {
    Root,
    /// A repairing router picks its outgoing link without a label.
    FirstHop(LinkId),
    From(RouterId, Segment),
}

#[derive(Clone, Copy)]
struct Reach {
    price: Price,
    step: Step,
    /// Where the closing node segment starts when this router is the destination.
    finish_from: RouterId,
}

/// The cheapest segment list from one root to every router, along the shortest paths that stay
/// off an obstacle, and safe on every equal-cost branch.
///
/// Routers are visited nearest first. Each keeps the starts of the node segments that reach it and
/// were cheaper to get to than itself. Any other start is no better than starting afresh here, so
/// the lists stay short and the whole tree costs about as much as its Dijkstra run.
pub(crate) struct SegmentTree {
    costs: Vec<Cost>,
    reach: Vec<Reach>,
}

impl SegmentTree {
    pub(crate) fn for_repair(distances: &Distances, root: RouterId, obstacle: &Obstacle) -> Self {
        Self::grow(distances, root, obstacle, true)
    }

    pub(crate) fn for_policy(distances: &Distances, root: RouterId, obstacle: &Obstacle) -> Self {
        Self::grow(distances, root, obstacle, false)
    }

    fn grow(
        distances: &Distances,
        root: RouterId,
        obstacle: &Obstacle,
        free_first_hop: bool,
    ) -> Self {
        let (costs, order) = distances.graph.costs_from(root, obstacle);
        let mut reach = vec![Reach { price: 0, step: Step::Root, finish_from: root }; costs.len()];
        let mut starts: Vec<RouterId> = if free_first_hop { Vec::new() } else { vec![root] };
        let mut starts_of = vec![0..0; costs.len()];
        starts_of[root] = 0..starts.len();
        let mut arriving = Vec::new();
        let crossings: Vec<_> = distances.crossings(obstacle).collect();
        // Over a link of cost 0, a router as near as this one may be still to come.
        let mut is_visited = vec![false; costs.len()];
        is_visited[root] = true;

        for &at in &order[1..] {
            let mut best = (Price::MAX, Step::Root);
            arriving.clear();
            for edge in distances.graph.edges(at) {
                let is_last_hop =
                    is_visited[edge.to] && costs[edge.to] + edge.reverse_cost == costs[at];
                if !is_last_hop || obstacle.blocks(edge) || !distances.graph.admits(edge.to, root) {
                    continue;
                }
                let hop = if free_first_hop && edge.to == root {
                    (0, Step::FirstHop(edge.link))
                } else {
                    (
                        reach[edge.to].price + ADJACENCY,
                        Step::From(edge.to, Segment::Adjacency(edge.link)),
                    )
                };
                if hop.0 < best.0 {
                    best = hop;
                }
                for &start in &starts[starts_of[edge.to].clone()] {
                    // The tree's path is the best that stays clear, so only a crossing can rival it.
                    let is_rival =
                        |it: &Crossing| it.is_within(costs[at] - costs[start], start, at);
                    if !arriving.contains(&start) && !crossings.iter().any(is_rival) {
                        arriving.push(start);
                    }
                }
            }
            let cheapest = arriving.iter().copied().min_by_key(|&s| (reach[s].price, costs[s], s));
            if let Some(start) = cheapest.filter(|&start| reach[start].price + NODE <= best.0) {
                best = (reach[start].price + NODE, Step::From(start, Segment::Node(at)));
            }
            let finish_from = cheapest.filter(|&start| reach[start].price < best.0).unwrap_or(at);
            reach[at] = Reach { price: best.0, step: best.1, finish_from };

            let first = starts.len();
            starts.extend(arriving.iter().filter(|&&start| reach[start].price < best.0));
            starts.push(at);
            starts_of[at] = first..starts.len();
            is_visited[at] = true;
        }
        Self { costs, reach }
    }

    pub(crate) fn cost(&self, to: RouterId) -> Option<Cost> {
        Some(self.costs[to]).filter(|&cost| cost < UNREACHABLE)
    }

    /// The segments that arrive at `to`, and a repair's outgoing link.
    pub(crate) fn reaching(&self, mut to: RouterId) -> (Option<LinkId>, Segments) {
        let mut segments = Segments::new();
        let first_hop = loop {
            match self.reach[to].step {
                Step::Root => break None,
                Step::FirstHop(link) => break Some(link),
                Step::From(start, segment) => {
                    segments.push(segment);
                    to = start;
                }
            }
        };
        segments.reverse();
        (first_hop, segments)
    }

    /// Like [`Self::reaching`], but always closed by the node segment of `to`.
    pub(crate) fn ending_at(&self, to: RouterId) -> (Option<LinkId>, Segments) {
        let (first_hop, mut segments) = self.reaching(self.reach[to].finish_from);
        segments.push(Segment::Node(to));
        (first_hop, segments)
    }
}

/// The fewest segments that hold a packet to a path from `start`. In place of an edge of the path,
/// the packet may take any that `is_alike` accepts.
///
/// Any part of a sole shortest path is one too, so it is always best to take the longest segment
/// first.
pub(crate) fn encode_strict(
    distances: &Distances,
    start: RouterId,
    path: &[Edge],
    is_alike: fn(&Edge, &Edge) -> bool,
) -> Segments {
    let mut segments = Segments::new();
    let (mut at, mut rest) = (start, path);
    while let Some(first) = rest.first() {
        let is_sole_path = |count: &usize| {
            let end = rest[count - 1].to;
            let mut from = at;
            rest[..*count].iter().all(|edge| {
                let mut hops = distances.next_hops(from, end).peekable();
                from = edge.to;
                hops.peek().is_some() && hops.all(|hop| is_alike(hop, edge))
            })
        };
        let covered = (1..=rest.len()).take_while(is_sole_path).last();
        at = rest[covered.unwrap_or(1) - 1].to;
        segments.push(covered.map_or(Segment::Adjacency(first.link), |_| Segment::Node(at)));
        rest = &rest[covered.unwrap_or(1)..];
    }
    if segments.last() != Some(&Segment::Node(at)) {
        segments.push(Segment::Node(at));
    }
    segments
}
