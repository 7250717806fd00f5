//! Which routers a path still joins, once an obstacle is taken out of the graph.

use petgraph::unionfind::UnionFind;

use super::{Edge, Graph, Obstacle};
use crate::topology::RouterId;

pub(crate) struct Components {
    /// Routers that carry transit and are joined share a number. Any other has one of its own.
    numbers: Vec<usize>,
    /// Sorted.
    borders: Vec<Border>,
}

/// Where a router that carries no transit touches a component.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Border {
    router: RouterId,
    component: usize,
    /// Whether that component carries transit.
    leads_on: bool,
}

impl Graph {
    pub(crate) fn components(&self, obstacle: &Obstacle) -> Components {
        Components::of(self, obstacle)
    }
}

impl Components {
    fn of(graph: &Graph, obstacle: &Obstacle) -> Self {
        let is_open = |(from, edge): &&(RouterId, Edge)| {
            !obstacle.blocks(edge) && !obstacle.routers.contains(from)
        };
        let mut sets = UnionFind::new(graph.len());
        let mut dead_ends = Vec::new();
        for (from, edge) in graph.links().iter().filter(is_open) {
            if graph.carries_transit(*from) && graph.carries_transit(edge.to) {
                sets.union(*from, edge.to);
            } else {
                dead_ends.push([*from, edge.to]);
            }
        }
        let numbers = sets.into_labeling();
        let border = |(router, other): (RouterId, RouterId)| Border {
            router,
            component: numbers[other],
            leads_on: graph.carries_transit(other),
        };
        let both_directions = dead_ends.into_iter().flat_map(|[a, b]| [(a, b), (b, a)]);
        let touching = both_directions.filter(|&(router, _)| !graph.carries_transit(router));
        let mut borders: Vec<_> = touching.map(border).collect();
        borders.sort_unstable();
        borders.dedup();
        Self { numbers, borders }
    }

    pub(crate) fn joins(&self, a: RouterId, b: RouterId) -> bool {
        let borders_of = |router: RouterId| {
            let first = self.borders.partition_point(|border| border.router < router);
            self.borders[first..].iter().take_while(move |border| border.router == router)
        };
        let touches = |router, number| borders_of(router).any(|border| border.component == number);
        self.numbers[a] == self.numbers[b]
            || touches(a, self.numbers[b])
            || touches(b, self.numbers[a])
            || borders_of(a).any(|border| border.leads_on && touches(b, border.component))
    }
}
