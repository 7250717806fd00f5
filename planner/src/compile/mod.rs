//! From a topology to the rule IR.

mod anycast;
mod balanced;
mod failover;
mod fold;
mod policy;
mod ports;
mod sids;
mod summary;

use std::sync::Arc;

use ipnet::IpNet;
use rayon::prelude::*;

pub use summary::Summary;

use self::anycast::Anycast;
use self::balanced::Balancing;
use self::fold::Folder;
use self::sids::Sids;
use crate::balance::{Balancer, Steering};
use crate::ir::{
    ExitSet, FORMAT, LabelAction, LabelRule, Ladder, MAX_NEXT_HOPS, Plan, PlanLink, Port, PortId,
    PrefixRule, RouterRules, Stack,
};
use crate::paths::{
    Distances, Edge, ExitRow, Graph, Obstacle, RepairRow, Repairer, RiskGroups, UNREACHABLE,
    Unprotected,
};
use crate::topology::{LinkId, Protection, RouterId, Topology};
use crate::{Depth, Label, Progress};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    #[error("policy {policy:?}: {cause}")]
    Policy { policy: String, cause: String },
    #[error("router {0:?} has more than 256 ports")]
    TooManyPorts(String),
}

/// Plans one topology.
pub struct Planner<'a> {
    topology: &'a Topology,
    down: &'a [LinkId],
    running: &'a [&'a RouterRules],
    steering: Option<&'a Steering>,
    progress: Progress<'a>,
}

/// What every part of the planning reads.
struct Network<'a> {
    topology: &'a Topology,
    distances: Distances,
    groups: RiskGroups<'a>,
    links: &'a [PlanLink],
    sids: Sids,
    /// By router: the prefixes that it alone has.
    attached: Vec<Vec<IpNet>>,
    anycasts: Vec<Anycast>,
    /// The routers whose stacks are bounded more tightly than the network's.
    shallow: Vec<(RouterId, Depth)>,
}

impl<'a> Planner<'a> {
    pub fn new(topology: &'a Topology) -> Self {
        Self { topology, down: &[], running: &[], steering: None, progress: &|_, _| () }
    }

    /// Keeps traffic off these links wherever another path exists.
    pub fn with_links_down(self, down: &'a [LinkId]) -> Self {
        Self { down, ..self }
    }

    /// Keeps the SIDs that these routers already use, unless the topology names others.
    pub fn keeping_sids_of(self, running: &'a [&'a RouterRules]) -> Self {
        Self { running, ..self }
    }

    /// Plans for the load that the balancer has measured, and the links that it was told are down.
    #[doc(hidden)]
    pub fn with_balancer(self, balancer: &'a Balancer) -> Self {
        self.with_steering(&balancer.steering)
    }

    pub(crate) fn with_steering(self, steering: &'a Steering) -> Self {
        Self { steering: Some(steering), down: &steering.down, ..self }
    }

    pub fn with_progress(self, progress: Progress<'a>) -> Self {
        Self { progress, ..self }
    }

    pub fn plan(&self) -> Result<Plan, PlanError> {
        Ok(self.plan_with_summary()?.0)
    }

    pub fn plan_with_summary(&self) -> Result<(Plan, Summary), PlanError> {
        let (ports, links) = ports::lay_out(self.topology)?;
        let network = self.network(&ports, &links);
        let mut folder = Folder::new(&network);
        let steered = policy::compile(&network, &mut folder)?;

        let compile = |(router, ports)| {
            let mut rules = network.primary_rules(router, ports);
            let tables = failover::compile(&network, &steered.labels_below, router, &mut rules);
            (self.progress)(1, network.len() as u64);
            (rules, tables)
        };
        let compiled: Vec<_> = ports.into_par_iter().enumerate().map(compile).collect();

        // Bindings are shared between routers, so they are made in a fixed order on one thread.
        let mut summary = Summary::default();
        let mut routers = Vec::with_capacity(compiled.len());
        for (mut rules, tables) in compiled {
            summary.add(&tables.finish(&mut folder, &mut rules));
            routers.push(rules);
        }
        steered.install(&mut routers);
        folder.install(&mut routers);
        routers.par_iter_mut().for_each(RouterRules::sort);

        let protect = self.topology.settings.protect;
        let no_transit =
            (0..routers.len()).filter(|&id| self.topology.routers[id].no_transit).collect();
        let exit_sets = network.anycasts.iter().map(|anycast| anycast.set.clone()).collect();
        let links = links.clone();
        let mut plan = Plan { format: FORMAT, protect, links, routers, no_transit, exit_sets };
        plan.format = plan.least_format();
        if let Some(settings) = self.topology.settings.balance.filter(|_| protect.has_repairs()) {
            let (network, steered, folder) = (&network, &steered, &folder);
            let Self { down, steering, .. } = *self;
            plan = Balancing { network, steered, folder, settings, down, steering }.apply_to(&plan);
        }
        Ok((plan, summary))
    }

    /// One row for each router, each of its primary links, and each destination behind that link.
    pub fn repairs(&self) -> Result<Repairs, PlanError> {
        let (ports, links) = ports::lay_out(self.topology)?;
        let network = self.network(&ports, &links);
        let rows_of = |router| {
            let (mut rows, mut exit_rows) = (Vec::new(), Vec::new());
            for edge in network.distances.graph.edges(router) {
                let repairer = network.repairer(router, edge);
                rows.extend(network.destinations_behind(router, edge).map(|destination| {
                    RepairRow {
                        router,
                        link: edge.link,
                        destination,
                        repair: repairer.repair(destination),
                    }
                }));
                for (exit_set, anycast) in network.anycasts.iter().enumerate() {
                    if network.anycast_hops(router, anycast).any(|hop| hop.link == edge.link) {
                        let repair = repairer.repair_to_nearest(&anycast.set.exits);
                        exit_rows.push(ExitRow { router, link: edge.link, exit_set, repair });
                    }
                }
            }
            (self.progress)(1, network.len() as u64);
            (rows, exit_rows)
        };
        let (rows, exit_rows): (Vec<_>, Vec<_>) =
            (0..network.len()).into_par_iter().map(rows_of).unzip();
        let exit_sets = network.anycasts.into_iter().map(|it| (it.set, it.prefixes)).collect();
        Ok(Repairs {
            sids: network.sids.nodes,
            rows: rows.into_iter().flatten().collect(),
            exit_sets,
            open_graph: Graph::new(vec![false; ports.len()], &links, &[]),
            exit_rows: exit_rows.into_iter().flatten().collect(),
        })
    }

    fn network<'n>(&'n self, ports: &[Vec<Port>], links: &'n [PlanLink]) -> Network<'n> {
        let topology = self.topology;
        let limits =
            (0..topology.routers.len()).map(|router| (router, ports::max_depth(topology, router)));
        let no_transit = topology.routers.iter().map(|router| router.no_transit);
        let graph = Graph::new(no_transit.collect(), links, self.down);
        let (exits, mut sids) = (topology.exits(), Sids::assign(topology, ports, self.running));
        Network {
            topology,
            anycasts: Anycast::all(exits.shared, topology, &graph, &mut sids),
            distances: Distances::new(graph),
            groups: RiskGroups::new(links),
            links,
            sids,
            attached: exits.own,
            shallow: limits.filter(|&(_, limit)| limit < topology.settings.max_depth).collect(),
        }
    }
}

/// Every repair of a network, before any is folded into binding SIDs.
#[non_exhaustive]
pub struct Repairs {
    /// Each router's node SID.
    pub sids: Vec<Label>,
    pub rows: Vec<RepairRow>,
    /// Each with its prefixes.
    pub exit_sets: Vec<(ExitSet, Vec<IpNet>)>,
    pub exit_rows: Vec<ExitRow>,
    /// As it would be if every router carried transit.
    open_graph: Graph,
}

impl Repairs {
    /// Gives the reason why a row of this link has no repair toward these routers.
    pub fn reasons(&self, link: LinkId) -> impl Fn(RouterId, &[RouterId]) -> Unprotected + use<> {
        let components = self.open_graph.components(&Obstacle::links(vec![link]));
        move |from, to| match to.iter().any(|&to| components.joins(from, to)) {
            true => Unprotected::NoTransit,
            false => Unprotected::Bridge,
        }
    }
}

impl Network<'_> {
    fn len(&self) -> usize {
        self.topology.routers.len()
    }

    fn repairer(&self, router: RouterId, edge: &Edge) -> Repairer<'_> {
        Repairer::new(&self.distances, &self.groups, self.topology.settings.protect, router, edge)
    }

    fn destinations_behind(&self, router: RouterId, edge: &Edge) -> impl Iterator<Item = RouterId> {
        (0..self.len()).filter(move |&to| self.distances.is_primary(router, edge, to))
    }

    /// The port by which `router` meets `link`, and the router at the other end.
    fn across(&self, router: RouterId, link: LinkId) -> (PortId, RouterId) {
        let link = &self.links[link];
        let near = usize::from(link.routers[1] == router);
        (link.ports[near], link.routers[1 - near])
    }

    /// The equal-cost ports that carry traffic from `router` to `destination`.
    fn group(&self, router: RouterId, destination: RouterId) -> impl Iterator<Item = PortId> {
        self.distances.next_hops(router, destination).map(|edge| edge.port).take(MAX_NEXT_HOPS)
    }

    fn primary_rules(&self, router: RouterId, ports: Vec<Port>) -> RouterRules {
        let mut labels = Vec::with_capacity(self.len() + ports.len());
        let mut prefixes = Vec::with_capacity(self.attached.iter().map(Vec::len).sum());
        let mut groups: Vec<Arc<[PortId]>> = Vec::new();
        let mut group = Vec::new();
        for to in (0..self.len()).filter(|&to| self.distances.between(router, to) < UNREACHABLE) {
            let label = self.sids.nodes[to];
            let (action, push) = if to == router {
                (LabelAction::Pop, Stack::new())
            } else {
                group.clear();
                group.extend(self.group(router, to));
                (LabelAction::Continue(share(&mut groups, &group)), Stack::from_slice(&[label]))
            };
            labels.push(LabelRule::new(label, action));
            let rule = |&prefix| PrefixRule { prefix, push: push.clone(), keep_waypoints: false };
            prefixes.extend(self.attached[to].iter().map(rule));
        }
        for anycast in self.anycasts.iter().filter(|anycast| anycast.costs[router] < UNREACHABLE) {
            let (label, group) = (anycast.set.sid, self.anycast_group(router, anycast));
            let action = match group[..] {
                [] => LabelAction::Pop,
                _ => LabelAction::Continue(share(&mut groups, &group)),
            };
            labels.push(LabelRule { label, action, fallback: self.fallback(router, anycast) });
            let push = Stack::from_slice(&[label]);
            let rule = |&prefix| PrefixRule { prefix, push: push.clone(), keep_waypoints: false };
            prefixes.extend(anycast.prefixes.iter().map(rule));
        }
        labels.extend(self.distances.graph.edges(router).iter().map(|edge| {
            let action = LabelAction::Adjacency { port: edge.port, backup: None };
            LabelRule::new(self.sids.adjacency(router, edge.port), action)
        }));

        let settings = &self.topology.settings;
        let is_switch = self.topology.routers[router].switch.is_some();
        let ladder = match settings.protect {
            Protection::None => Ladder::default(),
            // A switch's agent cannot write its tables, so it could not act on advice.
            protect => Ladder {
                igp: protect == Protection::Igp || settings.igp != Some(false),
                failure_messages: settings.failure_messages && !is_switch,
                cut_u_turns: settings.cut_u_turns && !is_switch,
            },
        };
        RouterRules {
            name: self.topology.routers[router].name.clone(),
            sid: self.sids.nodes[router],
            addresses: Topology::loopbacks(router).to_vec(),
            ladder,
            probes: settings.probes.unwrap_or_default(),
            ports,
            prefixes,
            labels,
            failover: Vec::new(),
        }
    }
}

/// Most of a router's rules repeat a few lists, so the latest ones are kept once and shared.
fn share<T: Clone + PartialEq>(known: &mut Vec<Arc<[T]>>, list: &[T]) -> Arc<[T]> {
    const REMEMBERED: usize = 32;
    if let Some(shared) = known.iter().rev().take(REMEMBERED).find(|shared| ***shared == *list) {
        return Arc::clone(shared);
    }
    known.push(list.into());
    Arc::clone(&known[known.len() - 1])
}
