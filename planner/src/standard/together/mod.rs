//! All levels or areas of a database at once, with each router planned as its agent would plan it.

mod coverage;
mod trace;
mod wiring;

use ipnet::IpNet;
use rayon::prelude::*;

pub use self::coverage::Coverage;
use self::wiring::Wiring;
use super::{Neighbour, RouterPaths, Unplannable, loopbacks, plan_paths};
use crate::Progress;
use crate::ir::{FORMAT, MAX_PORTS, Plan, PlanLink, PortId, RouterRules};
use crate::read::lsdb::Database;
use crate::topology::{Link, LinkId, Protection, Router, RouterId, Topology};

pub struct Together {
    levels: Vec<Database>,
    wiring: Wiring,
}

impl Together {
    pub fn new(mut levels: Vec<Database>, protect: Protection) -> Self {
        levels.sort_by_key(|level| level.scope.number);
        for node in levels.iter_mut().flat_map(|level| &mut level.nodes) {
            node.is_own = false;
            // The agent's planner heeds the attached bit itself, and only outside level 2.
            if node.is_attached {
                node.prefixes.retain(|it| !(it.is_leaked && it.net.prefix_len() == 0));
            }
        }
        let mut wiring = Wiring::of(&mut levels);
        wiring.topology.settings.protect = protect;
        Self { levels, wiring }
    }

    /// Every router and link. Its metrics are those of the lowest level that has the link.
    pub fn topology(&self) -> &Topology {
        &self.wiring.topology
    }

    /// What is planned, and what was assumed in reading it.
    pub fn warnings(&self) -> Vec<String> {
        let scopes = Vec::from_iter(self.levels.iter().map(|it| it.scope.to_string())).join(", ");
        let first =
            format!("{scopes} are planned together, as agents would; --area picks one alone");
        let of_levels = self.levels.iter().flat_map(|level| {
            level.warnings.iter().map(|warning| format!("{}: {warning}", level.scope))
        });
        [first].into_iter().chain(of_levels).collect()
    }

    /// Its loopback, or else any prefix of its own.
    pub fn address_of(&self, router: RouterId) -> Option<IpNet> {
        let nodes =
            self.wiring.places[router].iter().map(|&(level, at)| &self.levels[level].nodes[at]);
        let loopback = nodes.clone().find_map(|node| loopbacks(node).first().copied());
        let any = || nodes.flat_map(|node| &node.prefixes).find(|it| !it.is_leaked);
        loopback.map(IpNet::from).or_else(|| Some(any()?.net))
    }

    fn paths_of(&self, router: RouterId) -> Result<RouterPaths, Unplannable> {
        let as_its_own = |&(level, at): &(usize, usize)| {
            let mut level = self.levels[level].clone();
            level.nodes[at].is_own = true;
            level
        };
        let levels: Vec<_> = self.wiring.places[router].iter().map(as_its_own).collect();
        plan_paths(&levels, &self.wiring.neighbours[router], self.wiring.topology.settings.protect)
    }

    fn rules_of(&self, router: RouterId, paths: &RouterPaths) -> RouterRules {
        paths.to_rules(&self.wiring.neighbours[router], Default::default())
    }

    /// Plans every router. All their rules may not fit in memory, so only what `keep` takes stays.
    pub fn plan<T: Send>(
        &self,
        progress: Progress,
        keep: impl Fn(&RouterRules) -> T + Sync,
    ) -> Result<(Coverage, Vec<T>), Unplannable> {
        let (count, asked) = (self.wiring.places.len(), self.wiring.topology.settings.protect);
        let plan_router = |router| {
            let paths = self.paths_of(router)?;
            progress(1, count as u64);
            let coverage = Coverage::of(&paths, &self.wiring.links[router], asked);
            Ok((coverage, keep(&self.rules_of(router, &paths))))
        };
        let planned: Vec<_> =
            (0..count).into_par_iter().map(plan_router).collect::<Result<_, _>>()?;
        let (mut coverage, mut kept) = (Coverage::default(), Vec::new());
        for (of_router, rules) in planned {
            coverage.add(of_router);
            kept.push(rules);
        }
        Ok((coverage, kept))
    }

    /// Whether the link's routers have any other way to each other.
    pub fn has_way_around(&self, link: LinkId, may_cross_any_router: bool) -> bool {
        let Topology { routers, links, .. } = &self.wiring.topology;
        let [from, to] = links[link].routers();
        let (mut is_reached, mut waiting) = (vec![false; routers.len()], vec![from]);
        while let Some(router) = waiting.pop() {
            for &other in self.wiring.links[router].iter().filter(|&&other| other != link) {
                let next = links[other].routers().iter().sum::<usize>() - router;
                let may_cross = may_cross_any_router || !routers[next].no_transit;
                if !std::mem::replace(&mut is_reached[next], true) && may_cross {
                    waiting.push(next);
                }
            }
        }
        is_reached[to]
    }

    /// The routers and links with no rules, which is enough to name the hops of a trace.
    pub fn outline(&self) -> Plan {
        let Topology { settings, routers, links, lans, .. } = &self.wiring.topology;
        let rules = |(router, neighbours): (&Router, &Vec<Neighbour>)| {
            let paths = RouterPaths { name: router.name.clone(), ..RouterPaths::default() };
            paths.to_rules(&neighbours[..neighbours.len().min(MAX_PORTS)], Default::default())
        };
        let link = |(id, link): (LinkId, &Link)| {
            let port = |router: RouterId| {
                self.wiring.links[router].binary_search(&id).ok().and_then(PortId::new)
            };
            PlanLink {
                routers: link.routers(),
                ports: link.routers().map(|router| port(router).unwrap_or(PortId(0))),
                metrics: link.ends.each_ref().map(|end| end.metric),
                srlg: Vec::new(),
                lan: link.lan.map(|lan| lans[lan].name.clone()),
            }
        };
        Plan {
            format: FORMAT,
            protect: settings.protect,
            links: links.iter().enumerate().map(link).collect(),
            routers: routers.iter().zip(&self.wiring.neighbours).map(rules).collect(),
            no_transit: (0..routers.len()).filter(|&router| routers[router].no_transit).collect(),
            exit_sets: Vec::new(),
        }
    }
}
