//! From a topology to the rule IR.

mod anycast;
mod balanced;
mod failover;
mod fold;
mod hitless;
mod network;
mod policy;
mod ports;
mod sids;
mod summary;

use ipnet::IpNet;
use rayon::prelude::*;

pub use summary::{Sizes, Summary};

use self::anycast::Anycast;
use self::balanced::Balancing;
use self::failover::Tables;
use self::fold::Folder;
use self::network::{Network, share};
use self::policy::Steered;
use self::sids::Sids;
use crate::balance::{Balancer, Steering};
use crate::ir::{ExitSet, FORMAT, Plan, PlanLink, Port, RouterRules};
use crate::paths::{Distances, ExitRow, Graph, Obstacle, RepairRow, RiskGroups, Unprotected};
use crate::topology::{LinkId, RouterId, Topology};
use crate::{Label, Progress};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlanError {
    #[error("policy {policy:?}: {cause}")]
    Policy { policy: String, cause: String },
    #[error("router {0:?} has more than 256 ports")]
    TooManyPorts(String),
    #[error(
        "it has {0} routers, and the rules of more than {MOST_WITH_RULES} take too much memory; `plan` can summarise them"
    )]
    TooLarge(usize),
}

/// The rules grow with the square of the routers, and take about 4 GB for so many.
const MOST_WITH_RULES: usize = 4000;

/// Plans one topology.
pub struct Planner<'a> {
    topology: &'a Topology,
    down: &'a [LinkId],
    running: &'a [&'a RouterRules],
    steering: Option<&'a Steering>,
    progress: Progress<'a>,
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
        self.check_size()?;
        let (ports, links) = ports::lay_out(self.topology)?;
        let network = self.network(&ports, &links);
        let mut folder = Folder::new(&network);
        let steered = policy::compile(&network, &mut folder, self.running)?;

        let compile = |(router, ports)| self.compile_router(&network, &steered, router, ports);
        let compiled: Vec<_> = ports.into_par_iter().enumerate().map(compile).collect();

        // Bindings are shared between routers, so they are made in a fixed order on one thread.
        let mut summary = Summary::default();
        let mut routers = Vec::with_capacity(compiled.len());
        for (mut rules, tables) in compiled {
            summary.add(&tables.finish(&mut folder, &mut rules));
            routers.push(rules);
        }

        folder.install(&mut routers);
        routers.par_iter_mut().for_each(RouterRules::sort);
        routers.iter().try_for_each(hitless::check_limits)?;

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

    /// The summary, and how many rules each router has. It keeps no router's rules, which in a large
    /// network take gigabytes.
    #[doc(hidden)]
    pub fn sizes_with_summary(&self) -> Result<(Vec<Sizes>, Summary), PlanError> {
        if self.topology.settings.balance.is_some() {
            let (plan, summary) = self.plan_with_summary()?;
            return Ok((plan.routers.iter().map(Sizes::of).collect(), summary));
        }
        let (ports, links) = ports::lay_out(self.topology)?;
        let network = self.network(&ports, &links);
        let mut folder = Folder::new(&network);
        let steered = policy::compile(&network, &mut folder, self.running)?;
        let measure = |(router, ports)| {
            let (mut rules, tables) = self.compile_router(&network, &steered, router, ports);
            if !rules.hitless.is_empty() {
                rules.sort();
                hitless::check_limits(&rules)?;
            }
            Ok((Sizes::of(&rules), tables))
        };
        let measured: Vec<_> =
            ports.into_par_iter().enumerate().map(measure).collect::<Result<_, _>>()?;

        let (mut all, mut summary) = (Vec::new(), Summary::default());
        for (sizes, tables) in measured {
            summary.add(&tables.fold(&mut folder, |_, _| ()));
            all.push(sizes);
        }
        for router in folder.owners() {
            all[router].labels += 1;
            all[router].bindings += 1;
        }
        Ok((all, summary))
    }

    fn check_size(&self) -> Result<(), PlanError> {
        match self.topology.routers.len() {
            ..=MOST_WITH_RULES => Ok(()),
            count => Err(PlanError::TooLarge(count)),
        }
    }

    fn compile_router(
        &self,
        network: &Network,
        steered: &Steered,
        router: RouterId,
        ports: Vec<Port>,
    ) -> (RouterRules, Tables) {
        let mut rules = network.primary_rules(router, ports);
        let tables = failover::compile(network, &steered.labels_below, router, &mut rules);
        steered.install(router, &mut rules);
        (self.progress)(1, network.len() as u64);
        (rules, tables)
    }

    /// One row for each router, each of its primary links, and each destination behind that link.
    pub fn repairs(&self) -> Result<Repairs, PlanError> {
        self.check_size()?;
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
            has_links_down: !self.down.is_empty(),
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
