//! Joins the parts of a protected router: each tells it what happened, and it tells the others.

mod applying;
mod hearing;
mod surveying;
mod takeover;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use sidestep_api::agent::{Event, Status};
use sidestep_linux::Netlink;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::{Routing, Settings};
use tokio::sync::mpsc::UnboundedSender;
use tokio_stream::Stream;

use self::takeover::{Stage, WAIT_FOR_FRR};
use super::hooks::Hooks;
use super::labelled_probes::LabelledProbes;
use super::lease::{Lease, RENEW_EVERY};
use super::maps::Maps;
use super::own_routes::OwnRoutes;
use crate::frr::{Follower, Report};
use crate::interfaces::Snapshot;
use crate::ports::{Echoes, PortStates, Ports, Watcher};
use crate::reporter::Reporter;
use crate::trouble::Trouble;
use crate::{Config, Frr, status};

/// How often all that no notice tells of is looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// Notices about interfaces come in bursts, and reading them all is dear.
const LEAST_BETWEEN_SURVEYS: Duration = Duration::from_millis(10);

pub(super) struct Protector {
    config: Arc<Config>,
    frr: Frr,
    stage: Stage,
    routing: Routing,
    maps: Maps,
    hooks: Hooks,
    own_routes: OwnRoutes,
    ports: Ports,
    labelled_probes: LabelledProbes,
    lease: Lease,
    follower: Follower,
    reporter: Reporter,
    netlink: Netlink,
    kernel: Snapshot,
    /// The prefixes of the local table.
    local: BTreeSet<IpNet>,
    /// As FRR last listed them.
    neighbours: Vec<Neighbour>,
    /// The ports whose neighbours have been reported as dropping our probes.
    ignoring_probes: BTreeSet<u8>,
    /// Whether the maps have the user's routing rules, and all else that they were to get.
    are_rules_known: bool,
    are_maps_whole: bool,
    needs_dump: bool,
    surveyed: Instant,
    survey_at: Instant,
    reviewed: Instant,
    /// Counts the changes of the rules.
    version: u64,
    /// What the log last said is unprotected, and of which version.
    gaps: (u64, Vec<String>),
    troubles: Troubles,
}

#[derive(Default)]
struct Troubles {
    planning: Trouble,
    dumping: Trouble,
    surveying: Trouble,
    writing: Trouble,
    adding_routes: Trouble,
    room: Trouble,
    lease: Trouble,
}

impl Protector {
    pub(super) fn open(
        config: Arc<Config>,
        frr: Frr,
        reports: UnboundedSender<Report>,
    ) -> Result<Self> {
        let (mut maps, netlink, now) = (Maps::load(&config)?, Netlink::open()?, Instant::now());
        let states = Arc::new(PortStates::new(maps.map_state()?, &config)?);
        states.set_probes(frr.probes);
        Watcher::spawn(
            states.clone(),
            Echoes::Program(maps.take_echoes()?),
            None,
            config.max_hold_down,
        )?;
        let settings = maps.map_settings()?;
        Ok(Self {
            stage: Stage::Learning { until: now + WAIT_FOR_FRR },
            routing: Routing::new(Settings {
                protect: frr.protect,
                microloop_delay: frr.microloop_delay,
                max_routes: config.max_prefixes as usize,
                max_groups: config.max_rules as usize,
            }),
            maps,
            hooks: Hooks::new(config.clone())?,
            own_routes: OwnRoutes::new()?,
            ports: Ports::new(states, None)?,
            labelled_probes: LabelledProbes::default(),
            lease: Lease::default(),
            follower: Follower::start(
                frr.folder.clone(),
                move || settings[0].lsps_seen.get(),
                reports,
            )?,
            reporter: Reporter::new(&config)?,
            kernel: Snapshot::read(&netlink)?,
            netlink,
            local: BTreeSet::new(),
            neighbours: Vec::new(),
            ignoring_probes: BTreeSet::new(),
            are_rules_known: false,
            are_maps_whole: true,
            needs_dump: true,
            surveyed: now,
            survey_at: now,
            reviewed: now,
            version: 0,
            gaps: Default::default(),
            troubles: Troubles::default(),
            config,
            frr,
        })
    }

    pub(super) fn port_states(&self) -> &Arc<PortStates> {
        self.ports.states()
    }

    /// Has the interfaces, the rules and the firewall read again.
    pub(super) fn doubt_surroundings(&mut self) {
        self.survey_at = self.survey_at.min(self.surveyed + LEAST_BETWEEN_SURVEYS);
    }

    /// Does what is due, and returns when more will be. `is_drained` says that no notice is waiting.
    pub(super) fn work(&mut self, is_drained: bool) -> Instant {
        if self.needs_dump && is_drained {
            let dumped = self.dump();
            self.needs_dump =
                self.troubles.dumping.note("cannot read the kernel's routes", dumped).is_none();
        }
        let now = Instant::now();
        if now >= self.survey_at {
            self.survey(now);
        }
        self.follow_ports(now);
        self.advance(now);
        if matches!(self.stage, Stage::Learning { .. } | Stage::FindingNeighbours { .. }) {
            return now + LEAST_BETWEEN_SURVEYS;
        }
        if now >= self.reviewed + REVIEW {
            self.review(now);
        }
        self.labelled_probes.work(
            now,
            &mut self.routing,
            self.ports.states(),
            self.maps.settings(),
        );
        self.settle(now);
        // After a stall, the maps count again only once they have caught up with the kernel.
        let is_current = is_drained && self.routing.next_due(now).is_none_or(|due| due > now);
        if !self.needs_dump && (is_current || self.lease.is_held(now)) {
            let renewed = self.lease.renew(now, self.maps.settings());
            self.troubles.lease.note("standby routes would outlive the agent", renewed);
        }
        if self.stage == Stage::Filling && is_current {
            self.take_over();
        }
        let soonest = self.survey_at.min(now + RENEW_EVERY);
        self.routing.next_due(now).map_or(soonest, |due| due.min(soonest))
    }

    pub(super) fn stop(&mut self) {
        self.lease.give_up(self.maps.settings());
        if self.routing.carries_routes() || self.routing.carries_labels() {
            tracing::info!("this kernel forwards no labels, so the last rules for them stay");
        } else {
            tracing::info!("the kernel forwards alone");
        }
    }

    pub(super) fn rules(&self) -> (u64, Option<RouterRules>) {
        (self.version, self.routing.rules(self.frr.probes))
    }

    pub(super) fn status(&self) -> Result<Status> {
        let mut status = status::of_ports(&self.ports, &self.maps.counters()?);
        (status.router, status.version, status.settled) =
            (self.reporter.router.clone(), self.version, true);
        let Troubles { planning, dumping, surveying, writing, adding_routes, room, .. } =
            &self.troubles;
        let troubles = [planning, dumping, surveying, writing, adding_routes, room];
        status.troubles =
            troubles.into_iter().filter_map(Trouble::current).map(Into::into).collect();
        let states = self.ports.states();
        for (shown, (number, _)) in status.ports.iter_mut().zip(self.ports.iter()) {
            let Some(choice) = self.hooks.choices.get(&states.port(number).ifindex.get()) else {
                continue;
            };
            (shown.mode, shown.xdp_mode) = (choice.kind().name().into(), choice.kind().into());
            let unprobed = "it returns no probes, so only its carrier and IS-IS are heeded";
            let notes = choice
                .note
                .as_deref()
                .into_iter()
                .chain(states.is_unprobed(number).then_some(unprobed));
            shown.note = notes.collect::<Vec<_>>().join("; ");
        }
        Ok(status)
    }

    pub(super) fn watch(&self) -> impl Stream<Item = Event> + use<> {
        self.reporter.watch(&self.ports)
    }
}
