//! Joins the parts of a protected router: each tells it what happened, and it tells the others.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_api::agent::{Event, EventKind, Status};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::{FibNotice, Netlink, word_mac};
use sidestep_planner::interpret::PortState;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::kernel::Event as KernelEvent;
use sidestep_routing::{Change, Routing, Settings};
use tokio::sync::mpsc::UnboundedSender;
use tokio_stream::Stream;

use super::Surroundings;
use super::dismantle::remove_forwarder;
use super::hooks::{Hooks, Uses};
use super::labelled_probes::LabelledProbes;
use super::lease::{Lease, RENEW_EVERY};
use super::maps::Maps;
use super::notices::Heard;
use super::own_routes::OwnRoutes;
use super::preview::adjacencies;
use crate::frr::{Follower, Igp, Report};
use crate::interfaces::{Snapshot, stop_steering};
use crate::ports::{Echoes, PortStates, Ports, Watcher};
use crate::reporter::Reporter;
use crate::trouble::Trouble;
use crate::xdp::{address, set_local_filter};
use crate::{Config, Frr, status};

/// An earlier agent's programs go on until FRR has answered, or this long.
const WAIT_FOR_FRR: Duration = Duration::from_secs(5);
/// And then until the neighbours' MAC addresses are known, or this long.
const WAIT_FOR_NEIGHBOURS: Duration = Duration::from_secs(1);
/// By then no packet is left on an earlier agent's veths.
const DRAIN: Duration = Duration::from_millis(200);
/// How often all that no notice tells of is looked at.
const REVIEW: Duration = Duration::from_secs(1);
/// Notices about interfaces come in bursts, and reading them all is dear.
const LEAST_BETWEEN_SURVEYS: Duration = Duration::from_millis(10);

/// How far the agent has taken over from whatever ran before it.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// It changes nothing, and waits for FRR until then.
    Learning {
        until: Instant,
    },
    FindingNeighbours {
        until: Instant,
    },
    /// It fills its maps, which no program reads yet.
    Filling,
    Draining {
        until: Instant,
    },
    Running,
}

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

    pub(super) fn hear_kernel(&mut self, notice: FibNotice) {
        let event = match notice {
            FibNotice::Link { ifindex, is_up: false, .. } => {
                Some(KernelEvent::InterfaceDown { ifindex })
            }
            FibNotice::Link { ifindex, has_carrier: false, .. } => {
                Some(KernelEvent::CarrierLost { ifindex })
            }
            FibNotice::Address { ifindex, address, is_gone: true } if address.is_ipv4() => {
                self.kernel
                    .addresses
                    .retain(|own| (own.ifindex, own.net.addr()) != (ifindex, address));
                let was_last =
                    !self.kernel.addresses_on(ifindex).iter().any(|it| it.addr().is_ipv4());
                Some(KernelEvent::AddressGone { ifindex, address, was_last })
            }
            FibNotice::Neighbour { ifindex }
                if self.ports.states().numbers_on(ifindex).next().is_none() =>
            {
                return;
            }
            FibNotice::Overrun => return self.needs_dump = true,
            FibNotice::Route(..) | FibNotice::RouteGone(_) | FibNotice::Object(..) => {
                return Heard::of(notice).into_iter().for_each(|heard| self.hear_route(heard));
            }
            _ => None,
        };
        event.into_iter().for_each(|event| self.routing.hear_kernel(Instant::now(), event));
        self.doubt_surroundings();
    }

    fn hear_route(&mut self, heard: Heard) {
        if heard.is_from_igp() {
            self.follower.suspect_change();
        }
        match heard {
            Heard::Routing(event) => self.routing.hear_kernel(Instant::now(), event),
            Heard::Own { prefix, kind, is_gone: true } => {
                self.own_routes.hear_removal(&mut self.routing, prefix, kind)
            }
            Heard::Own { prefix, kind, is_gone: false } => self.own_routes.note_found(prefix, kind),
            Heard::Local { prefix, is_gone } => {
                _ = if is_gone { self.local.remove(&prefix) } else { self.local.insert(prefix) };
                self.doubt_surroundings();
            }
        }
    }

    pub(super) fn hear_frr(&mut self, report: Report) {
        match report {
            Report::Igp(Igp { neighbours, levels: None }) if neighbours == self.neighbours => {}
            Report::Igp(Igp { neighbours, levels }) => {
                self.neighbours = neighbours;
                let up = adjacencies(&self.neighbours, &self.kernel);
                let planned = self.routing.hear_igp(Instant::now(), up, levels);
                self.troubles
                    .planning
                    .note("cannot plan by FRR's database", planned.map_err(Into::into));
                if let Some(plan) = self.routing.plan() {
                    self.reporter.router.clone_from(&plan.name);
                    self.ports.states().state().slots[0].sid.set(plan.sid.get());
                }
                self.survey_at = self.surveyed;
            }
            Report::Rejected(prefixes) => {
                self.routing.set_rejected(prefixes);
                if let Stage::Learning { .. } = self.stage {
                    self.stage =
                        Stage::FindingNeighbours { until: Instant::now() + WAIT_FOR_NEIGHBOURS };
                }
            }
            Report::Resolved(prefix, vias) => self.routing.resolve(prefix, vias),
        }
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

    fn dump(&mut self) -> Result<()> {
        self.routing.hear_kernel(Instant::now(), KernelEvent::Restart);
        self.local.clear();
        self.doubt_surroundings();
        Ok(Netlink::open()?.dump_fib(|notice| self.hear_kernel(notice))?)
    }

    fn advance(&mut self, now: Instant) {
        let states = self.ports.states();
        let is_ready = |(number, _)| states.port(number).liveness.get() & liveness::READY != 0;
        match self.stage {
            Stage::Learning { until } if now >= until => self.stage = Stage::Filling,
            Stage::FindingNeighbours { until }
                if now >= until || self.ports.iter().all(is_ready) =>
            {
                self.stage = Stage::Filling;
            }
            Stage::Draining { until } if now >= until => {
                self.stage = Stage::Running;
                let removed = remove_forwarder(&self.netlink, &self.config)
                    .and_then(|()| self.hooks.remove_other_relays())
                    .and_then(|()| {
                        self.hooks.withdraw_from_others(&Snapshot::read(&self.netlink)?)
                    });
                removed.unwrap_or_else(|error| {
                    tracing::warn!("an earlier agent has left something: {error:#}")
                });
            }
            _ => {}
        }
    }

    fn take_over(&mut self) {
        let now = Instant::now();
        (self.stage, self.version) = (Stage::Draining { until: now + DRAIN }, self.version + 1);
        self.survey(now);
        // An earlier release led every packet into its own forwarding.
        stop_steering(&self.netlink).unwrap_or_else(|error| tracing::warn!("{error:#}"));
    }

    fn survey(&mut self, now: Instant) {
        (self.surveyed, self.survey_at) = (now, now + REVIEW);
        let outcome = self.follow_interfaces(now).and_then(|()| self.follow_surroundings());
        self.troubles.surveying.note("not all is protected", outcome);
    }

    /// A port is its interface's index, so it keeps its number when that is renamed.
    fn follow_interfaces(&mut self, now: Instant) -> Result<()> {
        let before = adjacencies(&self.neighbours, &self.kernel);
        self.kernel = Snapshot::read(&self.netlink).context("cannot read the interfaces")?;
        let up = adjacencies(&self.neighbours, &self.kernel);
        if up != before {
            self.follower.suspect_change();
            self.routing.hear_igp(now, up, None)?;
        }
        let mut wanted = BTreeMap::new();
        for (number, neighbour) in self.routing.neighbours() {
            let Some(interface) = self.kernel.numbered(neighbour.adjacency.ifindex) else {
                continue;
            };
            let named = Neighbour {
                interface: interface.name.clone(),
                ..neighbour.adjacency.neighbour.clone()
            };
            wanted.insert(number, named.port(number.into()));
        }
        self.ports
            .serve(wanted.iter().map(|(&number, port)| (number, port)).collect(), &self.kernel)
    }

    fn follow_surroundings(&mut self) -> Result<()> {
        let states = self.ports.states();
        let is_port =
            |it: &&sidestep_linux::Interface| states.numbers_on(it.index).next().is_some();
        let ports: Vec<_> = self.kernel.interfaces.iter().filter(is_port).collect();
        let surroundings = Surroundings::read(&self.netlink, &self.kernel, &ports, &self.local)?;
        self.are_rules_known = self.maps.set_rules(&surroundings.rules);
        self.maps.settings().label_ttl.set(surroundings.label_ttl);
        self.routing.set_kernel_has_mpls(surroundings.has_mpls);
        set_local_filter(states.state(), self.local.iter().map(|own| address(own.addr()).1));
        if matches!(self.stage, Stage::Draining { .. } | Stage::Running) {
            let (accelerates, carries_labels) =
                (self.frr.accelerates, self.routing.carries_labels());
            let uses = Uses { surroundings: &surroundings, accelerates, carries_labels };
            self.hooks.mend_relay(&self.kernel, &self.maps)?;
            self.hooks.attach(&self.kernel, states, &mut self.maps, uses)?;
        }
        Ok(())
    }

    /// Tells `routing`, the daemon and the log what the liveness map already says.
    fn follow_ports(&mut self, now: Instant) {
        let states = self.ports.states().clone();
        let known: Vec<_> = self.routing.neighbours().map(|(port, it)| (port, it.state)).collect();
        for (port, before) in known {
            let state = states.state_by_probes(port);
            self.routing.set_port(now, port, state);
            if (before == PortState::Dead) != (state == PortState::Dead) {
                self.follower.suspect_change();
            }
        }
        self.mark_avoided_ports();
        for (number, port) in self.ports.iter() {
            if !states.ignores_probes(number) {
                self.ignoring_probes.remove(&number);
            } else if self.ignoring_probes.insert(number) {
                let interface = port.wanted.name();
                tracing::warn!(
                    interface,
                    "the neighbour has stopped returning probes, but it answers; the link stays in use"
                );
            }
        }
        self.reporter.report_ports(&mut self.ports);
    }

    /// FRR may know of a failure that no probe shows: the neighbour may return none.
    fn mark_avoided_ports(&self) {
        for (port, neighbour) in self.routing.neighbours() {
            self.ports.states().set_liveness(port, liveness::NO_ADJACENCY, neighbour.is_avoided());
        }
    }

    fn review(&mut self, now: Instant) {
        self.reviewed = now;
        let retried = self.own_routes.retry(&mut self.routing);
        self.troubles.adding_routes.note("the kernel refuses a route of ours", retried);
        let room = match (self.routing.is_complete(), self.are_rules_known) {
            (false, _) => Err(anyhow::anyhow!("there are more routes than --max-prefixes")),
            (_, false) => Err(anyhow::anyhow!("there are too many routing rules")),
            _ => Ok(()),
        };
        self.troubles.room.note("no IP route is protected", room);
        // The kernel would soon give up on a silent neighbour, and its packets would reach no repair.
        for (port, neighbour) in self.routing.neighbours() {
            let mac = word_mac(self.ports.states().port(port).peer_mac.get());
            let is_silent =
                self.ports.get(port).is_some_and(|it| it.health == crate::ports::Health::Silent);
            let addresses = neighbour.adjacency.neighbour.addresses.iter();
            for &address in
                addresses.filter(|_| is_silent && neighbour.lost_at.is_none() && mac != [0; 6])
            {
                // It fails for an interface that has just gone.
                _ = self.netlink.confirm_neighbour(neighbour.adjacency.ifindex, address, mac);
            }
        }
    }

    fn settle(&mut self, now: Instant) {
        let changes = self.routing.settle(now);
        // A carried route's packets need their labels from the moment that it is there.
        self.maps.follow(&self.routing, self.are_rules_known && self.are_maps_whole);
        let groups = changes.iter().filter(|it| matches!(it, Change::Group(..))).count();
        let has_changed = groups > 0 || changes.iter().any(|it| matches!(it, Change::Entry(..)));
        if !changes.is_empty() {
            let outcome =
                changes.into_iter().map(|change| self.apply(change)).fold(Ok(()), Result::and);
            self.troubles.writing.note("not all is protected", outcome);
        }
        self.mark_avoided_ports();
        if self.stage != Stage::Filling && has_changed {
            self.version += 1;
        }
        if self.stage != Stage::Filling && groups > 0 {
            let detail = format!("version {}: {groups} next-hop groups changed", self.version);
            self.reporter.publish(&self.ports, EventKind::Rules, "", detail);
        }
        if self.routing.next_due(now) != Some(now) {
            self.own_routes
                .remove_leftovers(&self.routing)
                .unwrap_or_else(|error| tracing::warn!("{error:#}"));
        }
    }

    fn apply(&mut self, change: Change) -> Result<()> {
        match change {
            Change::Group(id, group) => {
                let backups = group.backups.iter().flatten().map(|backup| &backup.hop);
                let has_labels =
                    group.primaries.iter().chain(backups).any(|hop| !hop.labels.is_empty());
                let relay = has_labels.then(|| self.hooks.need_relay(&self.maps));
                self.maps.set_group(id, Some(&group)).and(relay.unwrap_or(Ok(())))
            }
            Change::GroupGone(id) => self.maps.set_group(id, None),
            Change::Entry(key, entry) => {
                let is_label = matches!(key, sidestep_routing::kernel::Key::Label(_));
                let relay = is_label.then(|| self.hooks.need_relay(&self.maps));
                // Without this route, its packets would be taken for those of another.
                let written =
                    self.maps.set_entry(key, entry).inspect_err(|_| self.are_maps_whole = false);
                written.and(relay.unwrap_or(Ok(())))
            }
            Change::AddRoute(prefix, route) => {
                self.own_routes.add(prefix, &route);
                Ok(())
            }
            Change::RemoveRoute { prefix, is_carried } => {
                self.own_routes.remove(prefix, is_carried)
            }
            Change::Resolve(prefix) => {
                self.follower.resolve(prefix);
                Ok(())
            }
            Change::KeepNeighbours { ifindex } => {
                self.kernel
                    .numbered(ifindex)
                    .into_iter()
                    .for_each(|it| self.hooks.ledger.keep_neighbours(it));
                Ok(())
            }
        }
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
