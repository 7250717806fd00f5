//! Takes the rules from the IS-IS database of the FRR beside the agent.

mod follower;
mod isisd;
mod route_reader;
mod routes;
mod trouble;
mod vty;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::Result;
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::read_sysctl;
use sidestep_planner::ir::{Port, PortId, RouterRules};
use sidestep_planner::standard::{Neighbour, Planned, plan_router};

use self::follower::Follower;
pub(crate) use self::isisd::{Isisd, read_database};
use self::routes::OtherRoutes;
use self::trouble::Trouble;
pub use self::vty::Vty;
use crate::Frr;
use crate::router::{Router, Shared};

const POLL: Duration = Duration::from_millis(40);
const RECONNECT: Duration = Duration::from_millis(250);
/// The least time that recursive routes outlive a failure of the router's own link.
const CONVERGENCE: Duration = Duration::from_secs(3);
const RETRY_INSTALL: Duration = Duration::from_secs(1);

/// The thread that follows FRR.
pub(crate) struct Following {
    is_over: Arc<AtomicBool>,
}

struct Driver {
    settings: Frr,
    router: Shared,
    is_over: Arc<AtomicBool>,
    isisd: Option<Isisd>,
    follower: Follower,
    planned: Option<Planned>,
    /// When to install that, with the other routes, unless the running rules have both.
    install_at: Option<Instant>,
    /// The running rules' [`Planned::linked`], if they are ours.
    linked: Option<Vec<PortId>>,
    new_routes: Receiver<OtherRoutes>,
    /// Absent until they have been read.
    routes: Option<OtherRoutes>,
    /// As they really are, while `routes` has more for the sake of a repair.
    routes_after_repair: Option<OtherRoutes>,
    /// How many ports in use were down at the last look, and until when the last failure is recent.
    ports_down: usize,
    is_repairing_until: Instant,
    troubles: Troubles,
}

#[derive(Default)]
struct Troubles {
    frr: Trouble,
    database: Trouble,
    planning: Trouble,
    installing: Trouble,
    /// What was assumed in reading the last database.
    warnings: Vec<String>,
}

fn neighbour_on(port: &Port) -> Option<Neighbour> {
    let peer = port.peer.as_ref()?;
    Some(Neighbour {
        name: peer.router.clone(),
        system_id: peer.system_id.clone().unwrap_or_default(),
        interface: port.interface.clone(),
        is_on_lan: peer.lan.is_some(),
        addresses: peer.address.into_iter().collect(),
        labels: Vec::new(),
    })
}

impl Following {
    pub(crate) fn start(router: Shared, settings: Frr) -> Result<Self> {
        let running = router.lock().store().running().cloned();
        let earlier = running.iter().flat_map(|rules| &rules.ir.ports).filter_map(neighbour_on);
        let (now, is_over) = (Instant::now(), Arc::new(AtomicBool::new(false)));
        let driver = Driver {
            follower: Follower::new(now, settings.microloop_delay, earlier.collect()),
            new_routes: route_reader::spawn(settings.folder.clone())?,
            settings,
            router,
            is_over: is_over.clone(),
            isisd: None,
            planned: None,
            install_at: None,
            linked: None,
            routes: None,
            routes_after_repair: None,
            ports_down: 0,
            is_repairing_until: now,
            troubles: Troubles::default(),
        };
        std::thread::Builder::new().name("frr".into()).spawn(|| driver.run())?;
        Ok(Self { is_over })
    }

    /// Rules that nobody follows go stale, so the kernel takes over if it can. The program stays on,
    /// since taking it off may lose packets.
    pub(crate) fn stop(self, router: &mut Router) -> Result<()> {
        self.is_over.store(true, Ordering::Relaxed);
        let Some(mut rules) = router.store().running().map(|running| running.ir.clone()) else {
            return Ok(());
        };
        if uses_labels(&rules) && read_sysctl("mpls/platform_labels").unwrap_or(0) == 0 {
            tracing::info!("this kernel forwards no labels, so the last rules stay");
            return Ok(());
        }
        (rules.prefixes, rules.labels, rules.failover) = Default::default();
        router.replace_rules(&rules)?;
        while router.write_routes() {}
        tracing::info!("the kernel forwards alone");
        Ok(())
    }
}

fn uses_labels(rules: &RouterRules) -> bool {
    rules.labels.iter().any(|rule| match &rule.swaps {
        Some(swaps) => swaps.iter().any(|swap| !swap.labels.is_empty()),
        None => true,
    })
}

impl Driver {
    fn run(mut self) {
        loop {
            let started = Instant::now();
            let polled = self.poll(started);
            // FRR has other work than answering us.
            let mut rest = POLL.max(started.elapsed());
            match self.troubles.frr.note("cannot follow FRR", polled) {
                Some(true) => self.plan(),
                Some(false) => {}
                None => {
                    (self.isisd, rest) = (None, RECONNECT);
                    self.follower.lose_frr(started);
                }
            }
            self.take_routes();
            if self.install_at.is_some_and(|at| Instant::now() >= at) {
                self.install();
            }
            self.mark_adjacencies();
            std::thread::sleep(rest);
        }
    }

    /// Returns whether the rules may have to change.
    fn poll(&mut self, now: Instant) -> Result<bool> {
        let isisd = match &mut self.isisd {
            Some(isisd) => isisd,
            None => self.isisd.insert(Isisd::connect(&self.settings.folder)?),
        };
        let (text, neighbours) = (isisd.changed_database()?, isisd.neighbours()?);
        let Troubles { database, warnings, .. } = &mut self.troubles;
        let read = |text: String| database.note("cannot read FRR's database", read_database(&text));
        if let Some(levels) = text.and_then(read) {
            let all: Vec<_> = levels.iter().flat_map(|level| level.warnings.clone()).collect();
            for new in all.iter().filter(|warning| !warnings.contains(warning)) {
                tracing::info!("in FRR's database: {new}");
            }
            *warnings = all;
            self.follower.see_database(levels);
        }
        Ok(self.follower.advance(now, neighbours))
    }

    fn take_routes(&mut self) {
        let (new, is_repairing) = (self.new_routes.try_iter().last(), self.is_repairing());
        let Some(mut new) = new.or_else(|| self.routes_after_repair.take_if(|_| !is_repairing))
        else {
            return;
        };
        self.routes_after_repair = is_repairing.then(|| new.clone());
        if let Some(earlier) = self.routes.as_ref().filter(|_| is_repairing) {
            new.keep_recursive_of(earlier);
        }
        if self.routes.as_ref() != Some(&new) {
            (self.routes, self.install_at) = (Some(new), Some(Instant::now()));
        }
    }

    /// Whether a link that the rules use has failed lately.
    fn is_repairing(&mut self) -> bool {
        let (router, now) = (self.router.lock(), Instant::now());
        let Some((running, linked)) = router.store().running().zip(self.linked.as_ref()) else {
            return false;
        };
        let linked = running.ir.port_ids().filter(|(id, _)| linked.contains(id));
        let down =
            linked.filter(|(id, _)| !router.port_states().is_live(running.number(*id))).count();
        if std::mem::replace(&mut self.ports_down, down) < down {
            self.is_repairing_until = now + self.settings.microloop_delay.max(CONVERGENCE);
        }
        now < self.is_repairing_until
    }

    fn plan(&mut self) {
        let Follower { known, in_use, .. } = &self.follower;
        if in_use.is_empty() {
            return;
        }
        let neighbours: Vec<_> = known.iter().map(|known| known.neighbour.clone()).collect();
        let planned = plan_router(in_use, &neighbours, self.settings.protect, self.settings.probes);
        let planned = planned.map_err(Into::into);
        if let Some(planned) = self.troubles.planning.note("cannot plan by FRR's database", planned)
        {
            (self.planned, self.install_at) = (Some(planned), Some(Instant::now()));
        }
    }

    fn install(&mut self) {
        let Some((planned, routes)) = self.planned.as_ref().zip(self.routes.as_ref()) else {
            return;
        };
        let mut rules = planned.rules.clone();
        routes.add_to(&mut rules);
        let mut router = self.router.lock();
        if self.is_over.load(Ordering::Relaxed) {
            return;
        }
        match self.troubles.installing.note("cannot install rules", router.replace_rules(&rules)) {
            Some(()) => (self.install_at, self.linked) = (None, Some(planned.linked.clone())),
            None => self.install_at = Some(Instant::now() + RETRY_INSTALL),
        }
    }

    /// FRR may know of a failure that no probe shows: the neighbour may return none.
    fn mark_adjacencies(&self) {
        let router = self.router.lock();
        let Some((running, linked)) = router.store().running().zip(self.linked.as_ref()) else {
            return;
        };
        for (id, port) in running.ir.port_ids().filter(|_| self.follower.trusts_frr()) {
            let is_up = self.follower.known.iter().any(|known| {
                known.lost_at.is_none()
                    && known.neighbour.interface == port.interface
                    && port.peer.as_ref().is_some_and(|peer| peer.router == known.neighbour.name)
            });
            let is_lost = !is_up || !linked.contains(&id);
            router.port_states().set_liveness(running.number(id), liveness::NO_ADJACENCY, is_lost);
        }
    }
}
