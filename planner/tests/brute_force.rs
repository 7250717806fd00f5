//! Seeded comparisons of the repairs with an exhaustive search.

mod support;

use petgraph::graph::{DiGraph, NodeIndex};
use sidestep_planner::topology::{Protection, Topology};
use sidestep_planner::{Planner, Repair, Segment};
use support::{add_lans_and_exits, random_topology};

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

/// What a repair of a link should stay off, the widest first, and what it would then protect.
fn obstacles(
    topology: &Topology,
    from: usize,
    failed: usize,
    avoids_neighbour: bool,
) -> Vec<(Protection, Vec<usize>)> {
    let (link, protect) = (&topology.links[failed], topology.settings.protect);
    let neighbour = link.routers().into_iter().find(|&router| router != from).unwrap();
    let mut all = Vec::new();
    for node in [true, false].into_iter().filter(|node| !node || avoids_neighbour) {
        for srlg in [true, false].into_iter().filter(|srlg| !srlg || protect == Protection::Srlg) {
            for reach in ["lan", "neighbour", "pair"] {
                let fails = |&id: &usize| {
                    let other = &topology.links[id];
                    let (is_neighbours, is_on_lan) = (
                        other.routers().contains(&neighbour),
                        link.lan.is_some() && other.lan == link.lan,
                    );
                    id == failed
                        || node && is_neighbours
                        || srlg && other.srlg.iter().any(|group| link.srlg.contains(group))
                        || is_on_lan && (reach == "lan" || reach == "neighbour" && is_neighbours)
                };
                let kind = match (srlg, node) {
                    (true, _) => Protection::Srlg,
                    (_, true) => Protection::Node,
                    _ => Protection::Link,
                };
                all.push((kind, (0..topology.links.len()).filter(fails).collect()));
            }
        }
    }
    all
}

impl Search {
    /// Checks the repair toward the nearest of some routers, each with its metric.
    fn check(
        &mut self,
        topology: &Topology,
        [from, link]: [usize; 2],
        exits: &[(usize, u64)],
        repair: Option<&Repair>,
    ) {
        let ends = topology.links[link].routers();
        let is_exit = |router| exits.iter().find(|exit| exit.0 == router);
        let avoids_neighbour = topology.settings.protect == Protection::Node
            || exits.len() > 1 && is_exit(ends[0] + ends[1] - from).is_some();
        let mut obstacles = obstacles(topology, from, link, avoids_neighbour).into_iter();
        let expected = obstacles.find_map(|(protect, failed)| {
            self.failed = failed;
            let costs = self.costs(from, &self.failed);
            Some((
                protect,
                exits.iter().filter_map(|&(exit, metric)| Some(costs[exit]? + metric)).min()?,
            ))
        });
        let expected = expected.filter(|(_, cost)| is_exit(from).is_none_or(|own| *cost < own.1));
        let context = format!("from {from} by link {link} to {exits:?}: {repair:?}");
        assert_eq!(repair.map(|repair| (repair.protects, repair.cost)), expected, "{context}");
        let Some(repair) = repair else { return };

        let leave_by = |link| self.follow((from, 0), Segment::Adjacency(link));
        let segments = repair.segments();
        let (end, spent) = segments
            .iter()
            .try_fold(leave_by(repair.via).unwrap(), |at, s| self.follow(at, *s))
            .unwrap();
        assert_eq!(spent + is_exit(end).unwrap().1, repair.cost, "{context}");
        assert_eq!(segments.last(), Some(&Segment::Node(end)));
        let is_shorter = |at| {
            let mut near = exits.iter().filter(|exit| exit.1 <= repair.cost);
            near.any(|&(exit, metric)| {
                self.can_finish(at, segments.len() - 1, exit, repair.cost - metric)
            })
        };
        let mut first_hops = (0..topology.links.len()).filter_map(leave_by);
        assert!(
            segments.len() == 1 || !first_hops.any(is_shorter),
            "{context} has too many segments"
        );
    }
}

/// Returns how many rows there were toward routers, and toward sets of exits.
fn check(topology: &Topology) -> [usize; 2] {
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
    let repairs = Planner::new(topology).repairs().unwrap();
    let rows = &repairs.rows;
    let primaries = search.arcs.iter().flat_map(|&(_, a, b, cost)| {
        let before = &search.before;
        (0..routers)
            .filter(move |&to| to == b || !topology.routers[b].no_transit)
            .filter(move |&to| before[b][to].is_some_and(|rest| before[a][to] == Some(cost + rest)))
    });
    assert_eq!(rows.len(), primaries.count());

    for row in rows {
        search.check(
            topology,
            [row.router, row.link],
            &[(row.destination, 0)],
            row.repair.as_ref(),
        );
    }
    for row in &repairs.exit_rows {
        let exits = repairs.exit_sets[row.exit_set].0.exits.iter();
        let exits: Vec<_> = exits.map(|exit| (exit.router, u64::from(exit.metric))).collect();
        let nearest = |from: usize| {
            let may_leave = |exit: &&(usize, u64)| {
                from == row.router || !search.no_transit[from] || exit.0 == from
            };
            let costs = exits.iter().filter(may_leave);
            costs.filter_map(|&(exit, metric)| Some(search.before[from][exit]? + metric)).min()
        };
        let &(.., next, cost) =
            search.arcs.iter().find(|arc| (arc.0, arc.1) == (row.link, row.router)).unwrap();
        assert_eq!(nearest(row.router), nearest(next).map(|rest| cost + rest), "{row:?}");
        search.check(topology, [row.router, row.link], &exits, row.repair.as_ref());
    }
    [rows.len(), repairs.exit_rows.len()]
}

#[test]
fn repairs_are_shortest_safe_and_minimal_on_random_multigraphs() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut rows = [0; 2];
    for round in 0..900 {
        let mut topology = random_topology(&mut random);
        if round >= 300 && round % 2 == 0 {
            topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..4) == 0);
        }
        if round >= 500 {
            add_lans_and_exits(&mut topology, &mut random);
        }
        for protect in [Protection::Link, Protection::Node, Protection::Srlg] {
            topology.settings.protect = protect;
            rows.iter_mut().zip(check(&topology)).for_each(|(sum, more)| *sum += more);
        }
    }
    assert!(rows[0] > 10_000 && rows[1] > 2000, "only {rows:?} rows were checked");
}
