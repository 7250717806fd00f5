//! Seeded comparisons of the repairs with an exhaustive search.

mod support;

use petgraph::graph::{DiGraph, NodeIndex};
use sidestep_planner::topology::{Protection, Topology};
use sidestep_planner::{Planner, RepairRow, Segment};
use support::random_topology;

/// Each direction of each link: id, from, to and cost.
fn arcs(topology: &Topology) -> Vec<(usize, usize, usize, u64)> {
    let both = topology.links.iter().enumerate().flat_map(|(id, link)| {
        [0, 1].map(|end| {
            (
                id,
                link.ends[end].router,
                link.ends[1 - end].router,
                link.ends[end].metric.get().into(),
            )
        })
    });
    both.collect()
}

struct Search {
    arcs: Vec<(usize, usize, usize, u64)>,
    routers: usize,
    no_transit: Vec<bool>,
    before: Vec<Vec<Option<u64>>>,
    failed: Vec<usize>,
}

impl Search {
    fn costs(&self, from: usize, without: &[usize]) -> Vec<Option<u64>> {
        let mut graph = DiGraph::<(), u64>::new();
        (0..self.routers).for_each(|_| _ = graph.add_node(()));
        let is_open = |arc: &&(usize, usize, usize, u64)| {
            !without.contains(&arc.0) && (arc.1 == from || !self.no_transit[arc.1])
        };
        for &(_, a, b, cost) in self.arcs.iter().filter(is_open) {
            graph.add_edge(NodeIndex::new(a), NodeIndex::new(b), cost);
        }
        let costs =
            petgraph::algo::dijkstra(&graph, NodeIndex::new(from), None, |edge| *edge.weight());
        (0..self.routers).map(|to| costs.get(&NodeIndex::new(to)).copied()).collect()
    }

    /// Walks every equal-cost branch.
    fn is_safe(&self, at: usize, to: usize) -> bool {
        let mut next_hops = self.arcs.iter().filter(|&&(_, a, b, cost)| {
            a == at
                && (b == to || !self.no_transit[b])
                && self.before[b][to].map(|rest| cost + rest) == self.before[at][to]
        });
        next_hops.all(|&(id, _, b, _)| !self.failed.contains(&id) && self.is_safe(b, to))
    }

    fn follow(&self, (at, spent): (usize, u64), segment: Segment) -> Option<(usize, u64)> {
        if spent > 0 && self.no_transit[at] && segment != Segment::Node(at) {
            return None;
        }
        match segment {
            Segment::Node(to) => {
                Some((to, spent + self.before[at][to]?)).filter(|_| self.is_safe(at, to))
            }
            Segment::Adjacency(link) => {
                let arc = self.arcs.iter().find(|arc| (arc.0, arc.1) == (link, at))?;
                Some((arc.2, spent + arc.3)).filter(|_| !self.failed.contains(&link))
            }
        }
    }

    /// Whether `count` segments, the last for `to`, can arrive at exactly `cost`.
    fn can_finish(&self, state: (usize, u64), count: usize, to: usize, cost: u64) -> bool {
        if count == 1 {
            return self.follow(state, Segment::Node(to)) == Some((to, cost));
        }
        let any = (0..self.routers)
            .map(Segment::Node)
            .chain((0..self.arcs.len() / 2).map(Segment::Adjacency));
        any.filter_map(|segment| self.follow(state, segment))
            .any(|next| next.1 <= cost && self.can_finish(next, count - 1, to, cost))
    }
}

fn links_failing_with(topology: &Topology, row: &RepairRow, protect: Protection) -> Vec<usize> {
    let link = &topology.links[row.link];
    let neighbour = link.routers().into_iter().find(|&router| router != row.router).unwrap();
    let fails = |&id: &usize| match protect {
        _ if id == row.link => true,
        Protection::Node => topology.links[id].routers().contains(&neighbour),
        Protection::Srlg => topology.links[id].srlg.iter().any(|group| link.srlg.contains(group)),
        _ => false,
    };
    (0..topology.links.len()).filter(fails).collect()
}

fn check(topology: &Topology) -> usize {
    let routers = topology.routers.len();
    let no_transit = topology.routers.iter().map(|router| router.no_transit).collect();
    let mut search = Search {
        arcs: arcs(topology),
        routers,
        no_transit,
        before: Vec::new(),
        failed: Vec::new(),
    };
    search.before = (0..routers).map(|from| search.costs(from, &[])).collect();
    let rows = Planner::new(topology).repairs().unwrap().rows;
    let primaries = search.arcs.iter().flat_map(|&(_, a, b, cost)| {
        let before = &search.before;
        (0..routers)
            .filter(move |&to| to == b || !topology.routers[b].no_transit)
            .filter(move |&to| before[b][to].is_some_and(|rest| before[a][to] == Some(cost + rest)))
    });
    assert_eq!(rows.len(), primaries.count());

    for row in &rows {
        let expected =
            [topology.settings.protect, Protection::Link].into_iter().find_map(|protect| {
                search.failed = links_failing_with(topology, row, protect);
                Some((protect, search.costs(row.router, &search.failed)[row.destination]?))
            });
        assert_eq!(
            row.repair.as_ref().map(|repair| (repair.protects, repair.cost)),
            expected,
            "{row:?}"
        );
        let Some(repair) = &row.repair else { continue };

        let leave_by = |link| search.follow((row.router, 0), Segment::Adjacency(link));
        let end = repair
            .segments()
            .iter()
            .try_fold(leave_by(repair.via).unwrap(), |at, s| search.follow(at, *s));
        assert_eq!(end, Some((row.destination, repair.cost)), "{row:?}");
        assert_eq!(repair.segments().last(), Some(&Segment::Node(row.destination)));
        let shorter = repair.segments().len() - 1;
        let mut first_hops = (0..topology.links.len()).filter_map(leave_by);
        let beaten = shorter > 0
            && first_hops.any(|at| search.can_finish(at, shorter, row.destination, repair.cost));
        assert!(!beaten, "{row:?} has more segments than it needs");
    }
    rows.len()
}

#[test]
fn repairs_are_shortest_safe_and_minimal_on_random_multigraphs() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut rows = 0;
    for round in 0..600 {
        let mut topology = random_topology(&mut random);
        if round >= 300 {
            topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..4) == 0);
        }
        for protect in [Protection::Link, Protection::Node, Protection::Srlg] {
            topology.settings.protect = protect;
            rows += check(&topology);
        }
    }
    assert!(rows > 10_000, "only {rows} rows were checked");
}
