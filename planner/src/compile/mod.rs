//! From a topology to the rule IR.

mod anycast;
mod balanced;
mod error;
mod failover;
mod fold;
mod hitless;
mod network;
mod policy;
mod ports;
mod primary;
mod repairs;
mod sids;
mod summary;

use rayon::prelude::*;

pub use error::PlanError;
pub use repairs::Repairs;
pub use summary::{Sizes, Summary};

use self::balanced::Balancing;
use self::error::MOST_WITH_RULES;
use self::failover::Unfinished;
use self::fold::Folder;
use self::network::Network;
use self::policy::Steered;
use crate::Progress;
use crate::balance::Steering;
use crate::ir::{FORMAT, Plan, PlanLink, Port, RouterRules};
use crate::topology::{LinkId, RouterId, Topology};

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
        let mut folder = Folder::new(&network.sids);
        let steered = policy::compile(&network, &mut folder, self.running)?;

        let compile = |(router, ports)| self.compile_router(&network, &steered, router, ports);
        let compiled: Vec<_> = ports.into_par_iter().enumerate().map(compile).collect();

        // Bindings are shared between routers, so they are made in a fixed order on one thread.
        let mut summary = Summary::default();
        let mut routers = Vec::with_capacity(compiled.len());
        for (mut rules, unfinished) in compiled {
            summary.add(&unfinished.finish(&mut folder, &mut rules));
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
        let mut folder = Folder::new(&network.sids);
        let steered = policy::compile(&network, &mut folder, self.running)?;
        let measure = |(router, ports)| {
            let (mut rules, unfinished) = self.compile_router(&network, &steered, router, ports);
            if !rules.hitless.is_empty() {
                rules.sort();
                hitless::check_limits(&rules)?;
            }
            Ok((Sizes::of(&rules), unfinished))
        };
        let measured: Vec<_> =
            ports.into_par_iter().enumerate().map(measure).collect::<Result<_, _>>()?;

        let (mut all, mut summary) = (Vec::new(), Summary::default());
        for (sizes, unfinished) in measured {
            summary.add(&unfinished.finish_without_rules(&mut folder));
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
    ) -> (RouterRules, Unfinished) {
        let mut rules = primary::rules(network, router, ports);
        let unfinished = failover::compile(network, &steered.labels_below, router, &mut rules);
        steered.install(router, &mut rules);
        (self.progress)(1, network.len() as u64);
        (rules, unfinished)
    }

    /// One row for each router, each of its primary links, and each destination behind that link.
    pub fn repairs(&self) -> Result<Repairs, PlanError> {
        self.check_size()?;
        let (ports, links) = ports::lay_out(self.topology)?;
        Ok(Repairs::of(self.network(&ports, &links), self.progress))
    }

    fn network<'n>(&'n self, ports: &[Vec<Port>], links: &'n [PlanLink]) -> Network<'n> {
        Network::new(self.topology, ports, links, self.down, self.running)
    }
}
