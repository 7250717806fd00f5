//! Joins the parts of a protected router: each tells it what happened, and it tells the others.

mod applying;
mod describing;
mod hearing;
mod stage;
mod surveying;
mod takeover;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::Netlink;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::{Protocol, Routing, Settings, Unprotected};
use tokio::sync::mpsc::UnboundedSender;

use self::stage::{Stage, WAIT_FOR_DAEMON};
use super::hooks::Hooks;
use super::labelled_probes::LabelledProbes;
use super::lease::{Lease, RENEW_EVERY, Turn};
use super::maps::Maps;
use super::own_routes::OwnRoutes;
use crate::bmp::Listener;
use crate::follow::{Follower, Report};
use crate::interfaces::Snapshot;
use crate::ports::{Echoes, PortStates, Ports, Watcher};
use crate::reporter::Reporter;
use crate::trouble::Trouble;
use crate::{Config, Probing, Protecting};

/// How often all that no notice tells of is looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// Notices about interfaces come in bursts, and reading them all is dear.
const LEAST_BETWEEN_SURVEYS: Duration = Duration::from_millis(10);

pub(super) struct Protector {
    config: Arc<Config>,
    protecting: Protecting,
    stage: Stage,
    routing: Routing,
    maps: Maps,
    hooks: Hooks,
    own_routes: OwnRoutes,
    ports: Ports,
    labelled_probes: LabelledProbes,
    lease: Lease,
    follower: Follower,
    bmp: Listener,
    reporter: Reporter,
    netlink: Netlink,
    kernel: Snapshot,
    /// The prefixes of the local table.
    local: BTreeSet<IpNet>,
    /// As the daemon last listed them.
    neighbours: BTreeMap<Protocol, Vec<Neighbour>>,
    /// Whether the kernel's own choice of a live gateway may be the only repair of NAT's packets.
    leaves_neighbours_alone: bool,
    /// The ports whose neighbours have been reported as dropping our probes.
    ignoring_probes: BTreeSet<u8>,
    /// Whether the maps have the user's routing rules, and all else that they were to get.
    are_rules_known: bool,
    are_maps_whole: bool,
    needs_dump: bool,
    has_lost_neighbour_entry: bool,
    surveyed: Instant,
    survey_at: Instant,
    reviewed: Instant,
    /// Counts the changes of the rules.
    version: u64,
    gaps: LoggedGaps,
    troubles: Troubles,
}

/// What the log last said is unprotected.
#[derive(Default)]
struct LoggedGaps {
    version: u64,
    reasons: BTreeSet<Unprotected>,
    /// It takes a look at every route, so a large table is looked at less often.
    next_look: Option<Instant>,
}

#[derive(Default)]
struct Troubles {
    planning: BTreeMap<Protocol, Trouble>,
    dumping: Trouble,
    surveying: Trouble,
    writing: Trouble,
    indexing: Trouble,
    adding_routes: Trouble,
    room: Trouble,
    paths: Trouble,
    lease: Trouble,
}

impl Protector {
    pub(super) fn open(
        config: Arc<Config>,
        protecting: Protecting,
        reports: UnboundedSender<Report>,
        bmp: Listener,
    ) -> Result<Self> {
        let (mut maps, netlink, now) =
            (Maps::load(&config, protecting.accelerates)?, Netlink::open()?, Instant::now());
        let states = Arc::new(PortStates::new(maps.map_state()?, &config)?);
        states.set_probes(protecting.probing.general());
        Watcher::spawn(
            states.clone(),
            Echoes::Program(maps.take_echoes()?),
            None,
            config.max_hold_down,
        )?;
        let (settings, mut reporter) = (maps.map_settings()?, Reporter::new(&config)?);
        let hostname = std::fs::read_to_string("/proc/sys/kernel/hostname");
        reporter.router = hostname.unwrap_or_default().trim().into();
        Ok(Self {
            stage: Stage::Learning {
                until: protecting.daemon.as_ref().map_or(now, |_| now + WAIT_FOR_DAEMON),
            },
            routing: Routing::new(Settings {
                protect: protecting.protect,
                microloop_delay: protecting.microloop_delay,
                max_routes: config.max_prefixes as usize,
                max_groups: config.max_rules as usize,
                accelerates: protecting.accelerates,
            }),
            lease: Lease::new(maps.map_settings()?)?,
            maps,
            bmp,
            hooks: Hooks::new(config.clone())?,
            own_routes: OwnRoutes::new()?,
            ports: Ports::new(states, None)?,
            labelled_probes: LabelledProbes::default(),
            follower: Follower::start(
                protecting.daemon.clone(),
                move || settings[0].updates_seen.get(),
                reports,
            )?,
            reporter,
            kernel: Snapshot::read(&netlink)?,
            netlink,
            local: BTreeSet::new(),
            neighbours: BTreeMap::new(),
            leaves_neighbours_alone: false,
            ignoring_probes: BTreeSet::new(),
            are_rules_known: false,
            are_maps_whole: true,
            needs_dump: true,
            has_lost_neighbour_entry: false,
            surveyed: now,
            survey_at: now,
            reviewed: now,
            version: 0,
            gaps: Default::default(),
            troubles: Troubles::default(),
            config,
            protecting,
        })
    }

    pub(super) fn port_states(&self) -> &Arc<PortStates> {
        self.ports.states()
    }

    /// Has the interfaces, the rules and the firewall read again.
    pub(super) fn doubt_surroundings(&mut self) {
        self.survey_at = self.survey_at.min(self.surveyed + LEAST_BETWEEN_SURVEYS);
    }

    pub(super) fn set_probing(&mut self, probing: Probing) {
        self.ports.states().set_probes(probing.general());
        self.protecting.probing = probing;
        self.warn_of_unknown_interfaces();
        self.doubt_surroundings();
        self.ports.states().changed.notify_one();
    }

    fn warn_of_unknown_interfaces(&self) {
        for name in self.protecting.probing.unknown_interfaces(&self.kernel) {
            tracing::warn!(
                "the configuration file names the interface {name:?}, and there is none yet"
            );
        }
    }

    pub(super) fn begin_turn(&self) -> Turn {
        self.lease.begin_turn()
    }

    /// Does what is due, and returns when more will be. `is_drained` says that no notice is waiting.
    pub(super) fn work(&mut self, is_drained: bool) -> Instant {
        if self.needs_dump && is_drained {
            let dumped = self.dump();
            self.needs_dump =
                self.troubles.dumping.note("cannot read the kernel's routes", dumped).is_none();
        }
        let now = Instant::now();
        // At a lost carrier, zebra removes its entry for BGP unnumbered long before the routes.
        if std::mem::take(&mut self.has_lost_neighbour_entry) {
            self.follow_ports(now);
            self.keep_silent_neighbours();
        }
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
        let now = Instant::now();
        // After a stall, the maps count again only once they have caught up with the kernel.
        let is_current = is_drained && self.routing.next_due(now).is_none_or(|due| due > now);
        if !self.needs_dump && (is_current || self.lease.is_held(now)) {
            let renewed = self.lease.renew(now);
            self.troubles.lease.note("standby routes would outlive the agent", renewed);
        }
        if self.stage == Stage::Filling && is_current {
            self.take_over();
        }
        let soonest = self.survey_at.min(now + RENEW_EVERY);
        [self.routing.next_due(now), self.maps.index_due()]
            .into_iter()
            .flatten()
            .fold(soonest, Ord::min)
    }

    pub(super) fn stop(&mut self) {
        self.lease.give_up();
        if self.routing.carries_routes() || self.routing.carries_labels() {
            tracing::info!("this kernel forwards no labels, so the last rules for them stay");
        } else {
            tracing::info!("the kernel forwards alone");
        }
    }
}
