//! Two paths that share as little as they can, and then cost as little as they can.
//!
//! Links and routers are kept apart by a minimum-cost flow of two units (Suurballe, 1974). Keeping
//! groups of links apart is NP-hard, so that is a search, which is exact unless it is cut short.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};

use super::{Cost, DOWN, Edge, Graph, Obstacle, UNREACHABLE};
use crate::ir::{PlanLink, Risk};
use crate::topology::{Protection, RouterId};

pub(crate) type Path = Vec<Edge>;

/// A cost, in which anything shared outweighs all metrics.
type Price = i128;
const SHARED: Price = 1 << 64;
/// The search's limits: paths that are tried as the first, and hops that are tried to find them.
const MOST_CANDIDATES: usize = 2000;
const MOST_STEPS: usize = 200_000;

#[derive(Clone, Copy)]
pub(crate) struct Disjoint<'a> {
    pub graph: &'a Graph,
    pub links: &'a [PlanLink],
    pub protect: Protection,
    pub avoid: &'a Obstacle,
    pub from: RouterId,
    pub to: RouterId,
    /// Whether a path may cross a link that is down.
    pub takes_dead_links: bool,
}

/// An arc of the flow's network. Its reverse is beside it, at the position that differs by 1.
struct Arc {
    head: usize,
    price: Price,
    is_free: bool,
    edge: Option<Edge>,
}

fn cost(path: &[Edge]) -> Cost {
    path.iter().map(|edge| edge.cost).sum()
}

impl Disjoint<'_> {
    pub(crate) fn edges(&self, router: RouterId) -> impl Iterator<Item = &Edge> {
        self.graph.edges(router).iter().filter(|edge| {
            !self.avoid.blocks(edge)
                && self.graph.admits(edge.to, self.to)
                && (edge.cost < DOWN || self.takes_dead_links)
        })
    }

    fn risks(&self, edge: &Edge) -> impl Iterator<Item = Risk> {
        let link = &self.links[edge.link];
        let router = (self.protect == Protection::Node && edge.to != self.to).then_some(edge.to);
        let groups = link.srlg.iter().filter(|_| self.protect == Protection::Srlg);
        [Risk::Link(edge.link)]
            .into_iter()
            .chain(router.map(Risk::Router))
            .chain(link.lan.iter().cloned().map(Risk::Lan))
            .chain(groups.cloned().map(Risk::Srlg))
    }

    fn risks_of(&self, path: &[Edge]) -> BTreeSet<Risk> {
        path.iter().flat_map(|edge| self.risks(edge)).collect()
    }

    pub(crate) fn shared(&self, [first, second]: &[Path; 2]) -> Vec<Risk> {
        self.risks_of(first).intersection(&self.risks_of(second)).cloned().collect()
    }

    /// How much a pair shares, and what it costs. The least is the best.
    fn rank(&self, pair: &[Path; 2]) -> (usize, Cost) {
        (self.shared(pair).len(), cost(&pair[0]) + cost(&pair[1]))
    }

    /// The cheaper path comes first.
    pub(crate) fn best_pair(&self) -> Option<[Path; 2]> {
        let mut best = self.by_flow()?;
        let is_group = |risk: &Risk| matches!(risk, Risk::Srlg(_) | Risk::Lan(_));
        if self.shared(&best).iter().any(is_group) {
            best = self.by_search(best);
        }
        best.sort_by_key(|path| (cost(path), path.len()));
        Some(best)
    }

    /// The path that shares the least with a given one, and then costs the least.
    pub(crate) fn best_beside(&self, given: &[Edge]) -> Option<Path> {
        let taken = self.risks_of(given);
        let mut best: Vec<(Price, Option<(RouterId, Edge)>)> =
            vec![(Price::MAX, None); self.graph.len()];
        best[self.from].0 = 0;
        let mut heap = BinaryHeap::from([Reverse((0, self.from))]);
        while let Some(Reverse((price, at))) = heap.pop().filter(|next| next.0.1 != self.to) {
            let is_current = price == best[at].0;
            for edge in self.edges(at).filter(|_| is_current) {
                let shared = self.risks(edge).filter(|risk| taken.contains(risk)).count();
                let further = price + Price::from(edge.cost) + SHARED * shared as Price;
                if further < best[edge.to].0 {
                    best[edge.to] = (further, Some((at, *edge)));
                    heap.push(Reverse((further, edge.to)));
                }
            }
        }
        let hops = std::iter::successors(Some(best[self.to].1?), |(from, _)| best[*from].1);
        let mut path: Path = hops.map(|(_, edge)| edge).collect();
        path.reverse();
        Some(path)
    }

    /// Each router is an entry and an exit, so that passing it has a price. Everything has two
    /// arcs: one for the first path to use it, and a dearer one for the second.
    fn by_flow(&self) -> Option<[Path; 2]> {
        let (entry, exit) = (|router| 2 * router, |router| 2 * router + 1);
        let (mut arcs, mut leaving) = (Vec::new(), vec![Vec::new(); 2 * self.graph.len()]);
        let mut add = |tail: usize, head: usize, price: Price, edge| {
            leaving[tail].push(arcs.len());
            arcs.push(Arc { head, price, is_free: true, edge });
            leaving[head].push(arcs.len());
            arcs.push(Arc { head: tail, price: -price, is_free: false, edge: None });
        };
        for router in 0..self.graph.len() {
            add(entry(router), exit(router), 0, None);
            add(
                entry(router),
                exit(router),
                SHARED * Price::from(self.protect == Protection::Node),
                None,
            );
            for edge in self.edges(router) {
                for extra in [0, SHARED] {
                    add(exit(router), entry(edge.to), Price::from(edge.cost) + extra, Some(*edge));
                }
            }
        }
        (0..2).try_for_each(|_| augment(&mut arcs, &leaving, exit(self.from), entry(self.to)))?;

        let mut follow = || {
            let (mut path, mut at) = (Path::new(), self.from);
            while at != self.to {
                let carries = |&&arc: &&usize| !arcs[arc].is_free && arcs[arc].edge.is_some();
                let arc = *leaving[exit(at)].iter().find(carries)?;
                path.push(arcs[arc].edge.take()?);
                at = path.last()?.to;
            }
            Some(path)
        };
        Some([follow()?, follow()?])
    }

    /// Tries each path as the first, cheapest first, until none can beat the best pair.
    fn by_search(&self, mut best: [Path; 2]) -> [Path; 2] {
        let remaining = self.graph.costs_to(self.to, self.avoid);
        // Each trail is a hop, and the position of the trail that it extends.
        let mut trails: Vec<(Edge, Option<usize>)> = Vec::new();
        let mut heap = BinaryHeap::from([(Reverse(remaining[self.from]), 0, None)]);
        let (mut rank, mut candidates) = (self.rank(&best), 0);
        while let Some((Reverse(estimate), cost_here, trail)) = heap.pop() {
            if (0, 2 * estimate) >= rank
                || candidates == MOST_CANDIDATES
                || trails.len() > MOST_STEPS
            {
                break;
            }
            let hops = std::iter::successors(trail, |&hop: &usize| trails[hop].1);
            let mut path: Path = hops.map(|hop| trails[hop].0).collect();
            path.reverse();
            let at = path.last().map_or(self.from, |edge| edge.to);
            if at == self.to {
                candidates += 1;
                let pair = self.best_beside(&path).map(|second| [path, second]);
                if let Some(pair) = pair.filter(|pair| self.rank(pair) < rank) {
                    (rank, best) = (self.rank(&pair), pair);
                }
                continue;
            }
            let is_new =
                |edge: &&Edge| edge.to != self.from && path.iter().all(|it| it.to != edge.to);
            for edge in self.edges(at).filter(is_new).filter(|it| remaining[it.to] < UNREACHABLE) {
                let cost_here = cost_here + edge.cost;
                heap.push((Reverse(cost_here + remaining[edge.to]), cost_here, Some(trails.len())));
                trails.push((*edge, trail));
            }
        }
        best
    }
}

/// Sends one more unit along the cheapest path that is left, by Bellman and Ford's method.
fn augment(arcs: &mut [Arc], leaving: &[Vec<usize>], source: usize, sink: usize) -> Option<()> {
    let (mut prices, mut came_by) = (vec![Price::MAX; leaving.len()], vec![None; leaving.len()]);
    prices[source] = 0;
    let (mut queue, mut is_queued) = (VecDeque::from([source]), vec![false; leaving.len()]);
    while let Some(at) = queue.pop_front() {
        is_queued[at] = false;
        for &index in leaving[at].iter().filter(|&&index| arcs[index].is_free) {
            let Arc { head, price, .. } = arcs[index];
            if prices[at] + price < prices[head] {
                (prices[head], came_by[head]) = (prices[at] + price, Some(index));
                if !std::mem::replace(&mut is_queued[head], true) {
                    queue.push_back(head);
                }
            }
        }
    }
    let mut at = sink;
    while at != source {
        let index = came_by[at]?;
        (arcs[index].is_free, arcs[index ^ 1].is_free) = (false, true);
        at = arcs[index ^ 1].head;
    }
    Some(())
}
