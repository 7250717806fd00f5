//! Takes the rules from the IS-IS database of the FRR beside the agent.

mod follower;
mod isisd;
mod routes;
mod vty;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::{Change, Netlink, TableRoute, read_sysctl};
use sidestep_planner::ir::{Port, RouterRules};
use sidestep_planner::standard::{Neighbour, Planned, plan_router};

use self::follower::Follower;
pub(crate) use self::isisd::{Isisd, read_database};
use self::routes::OtherRoutes;
pub use self::vty::Vty;
use crate::Frr;
use crate::router::{Router, Shared};

const POLL: Duration = Duration::from_millis(40);
const RECONNECT: Duration = Duration::from_millis(250);
/// The least time that recursive routes outlive a failure of the router's own link.
const CONVERGENCE: Duration = Duration::from_secs(3);
const REVIEW_ROUTES: Duration = Duration::from_secs(5);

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
    netlink: Netlink,
    notices: Netlink,
    routes: OtherRoutes,
    /// When to read those again, and the earliest that a large table allows.
    routes_due: Option<Instant>,
    routes_rest_until: Instant,
    /// How many ports in use were down at the last look, and until when the last failure is recent.
    ports_down: usize,
    is_repairing_until: Instant,
    /// What has been said to be wrong with FRR, the database, the routes and the rules.
    troubles: [Option<String>; 4],
}

#[derive(Clone, Copy)]
enum Part {
    Frr,
    Database,
    Routes,
    Rules,
}

fn neighbour_on(port: &Port) -> Option<Neighbour> {
    let peer = port.peer.as_ref()?;
    Some(Neighbour {
        name: peer.router.clone(),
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
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE;
        let driver = Driver {
            follower: Follower::new(now, settings.microloop_delay, earlier.collect()),
            settings,
            router,
            is_over: is_over.clone(),
            isisd: None,
            planned: None,
            netlink: Netlink::open()?,
            notices: Netlink::subscribe(groups)?,
            routes: OtherRoutes::default(),
            routes_due: Some(now),
            routes_rest_until: now,
            ports_down: 0,
            is_repairing_until: now,
            troubles: Default::default(),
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
            let asking = started.elapsed();
            let Some(must_plan) = self.note(Part::Frr, polled) else {
                self.isisd = None;
                self.follower.lose_frr(started);
                std::thread::sleep(RECONNECT);
                continue;
            };
            let have_routes_changed = self.review_routes();
            if must_plan {
                self.plan();
            }
            if must_plan || have_routes_changed {
                let installed = self.install();
                self.note(Part::Rules, installed);
            }
            self.mark_adjacencies();
            // FRR has other work than answering us.
            std::thread::sleep(POLL.max(asking));
        }
    }

    /// Logs an error once, and its end.
    fn note<T>(&mut self, part: Part, outcome: Result<T>) -> Option<T> {
        let trouble = outcome.as_ref().err().map(|error| format!("{error:#}"));
        match (std::mem::replace(&mut self.troubles[part as usize], trouble.clone()), trouble) {
            (old, Some(new)) if old.as_ref() != Some(&new) => {
                tracing::warn!("{new}; the running rules stay")
            }
            (Some(old), None) => {
                tracing::info!("no longer so: {}", old.lines().next().unwrap_or_default())
            }
            _ => {}
        }
        outcome.ok()
    }

    /// Returns whether the rules may have to change.
    fn poll(&mut self, now: Instant) -> Result<bool> {
        let isisd = match &mut self.isisd {
            Some(isisd) => isisd,
            None => self.isisd.insert(Isisd::connect(&self.settings.folder)?),
        };
        let (text, neighbours) = (isisd.changed_database()?, isisd.neighbours()?);
        if let Some(levels) = text.and_then(|text| self.note(Part::Database, read_database(&text)))
        {
            self.follower.see_database(levels);
        }
        Ok(self.follower.advance(now, neighbours))
    }

    /// Returns whether they have changed.
    fn review_routes(&mut self) -> bool {
        let now = Instant::now();
        let matters = |change: &Change| !matches!(change, Change::Route(it) if it.table != TableRoute::MAIN || it.is_from_isis);
        if std::iter::from_fn(|| self.notices.change()).filter(matters).count() > 0 {
            self.routes_due = Some(now);
        }
        if self.routes_due.is_none_or(|due| now < due.max(self.routes_rest_until)) {
            return false;
        }
        let read = OtherRoutes::read(&self.netlink, &self.settings.folder);
        let mut read = self.note(Part::Routes, read.context("cannot read the other routes"));
        if self.is_repairing() {
            read.iter_mut().for_each(|routes| routes.keep_recursive_of(&self.routes));
        }
        self.routes_rest_until = now + 5 * now.elapsed();
        self.routes_due = match &read {
            Some(routes) => routes.may_change_unseen().then_some(now + REVIEW_ROUTES),
            None => Some(now + RECONNECT),
        };
        read.filter(|new| *new != self.routes).map(|new| self.routes = new).is_some()
    }

    /// Whether a link that the rules use has failed lately.
    fn is_repairing(&mut self) -> bool {
        let (router, now) = (self.router.lock(), Instant::now());
        let Some((running, planned)) = router.store().running().zip(self.planned.as_ref()) else {
            return false;
        };
        let linked = running.ir.port_ids().filter(|(id, _)| planned.linked.contains(id));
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
        let planned = self.note(Part::Rules, planned.context("cannot plan by FRR's database"));
        self.planned = planned.or(self.planned.take());
    }

    fn install(&mut self) -> Result<()> {
        let Some(planned) = &self.planned else { return Ok(()) };
        let mut rules = planned.rules.clone();
        self.routes.add_to(&mut rules);
        let mut router = self.router.lock();
        if self.is_over.load(Ordering::Relaxed) { Ok(()) } else { router.replace_rules(&rules) }
    }

    /// FRR may know of a failure that no probe shows: the neighbour may return none.
    fn mark_adjacencies(&self) {
        let router = self.router.lock();
        let Some((running, planned)) = router.store().running().zip(self.planned.as_ref()) else {
            return;
        };
        for (id, port) in running.ir.port_ids().filter(|_| self.follower.trusts_frr()) {
            let is_up = self.follower.known.iter().any(|known| {
                known.lost_at.is_none()
                    && known.neighbour.interface == port.interface
                    && port.peer.as_ref().is_some_and(|peer| peer.router == known.neighbour.name)
            });
            let is_lost = !is_up || !planned.linked.contains(&id);
            router.port_states().set_liveness(running.number(id), liveness::NO_ADJACENCY, is_lost);
        }
    }
}
