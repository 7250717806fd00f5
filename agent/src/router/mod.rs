//! Joins the parts of a router: each tells it what happened, and it tells the others.

mod port_setup;
mod shared;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use sidestep_api::agent::{Event, EventKind, Status};
use sidestep_api::operator::{Failure, Route};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::Counters;
use sidestep_linux::Change;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::Advice;
use sidestep_planner::ir::Delta;
use sidestep_routing::Unprotected;
use tokio_stream::Stream;

use self::port_setup::PortSetup;
pub(crate) use self::shared::Shared;
use crate::advice::Adviser;
use crate::forwarding::Forwarding;
use crate::history::{History, RouteCount, Sources};
use crate::interfaces::Interfaces;
use crate::operator::coverage::Class;
use crate::operator::{Inspected, planned};
use crate::ports::{PortStates, Ports};
use crate::reporter::Reporter;
use crate::slow::{FollowUp, Punted, SlowPath, View};
use crate::store::{OutOfStep, RuleStore};
use crate::switch::{self, Counting, Orders, SwitchCounters};
use crate::xdp::{AdviceTable, CounterTable, PortTables};
use crate::{Config, status};

/// The one way in for rules. `agent.proto` explains the steps.
pub(crate) enum Update {
    /// `base` is the version that the difference is from.
    Stage {
        epoch: Epoch,
        base: u64,
        delta: Box<Delta>,
    },
    Commit(Epoch),
    Settle,
}

pub(crate) struct Router {
    config: Arc<Config>,
    store: RuleStore,
    ports: Ports,
    setup: PortSetup,
    adviser: Adviser,
    slow_path: SlowPath,
    reporter: Reporter,
    /// The XDP program's counters, which are absent beside a software switch.
    counters: Option<CounterTable>,
    /// This is present only beside a software switch.
    orders: Option<Orders>,
    /// The software switch's counters as they were last read.
    switch_counters: Option<SwitchCounters>,
    /// Why the last rules could not be installed.
    refusal: Option<String>,
}

impl Router {
    /// Adopts what an earlier agent left, if anything.
    pub(crate) fn open(config: Config) -> Result<Self> {
        let config = Arc::new(config);
        let store = RuleStore::open(&config)?;
        let program = store.program();
        let state = program.map_or_else(|| Ok(Mapped::private(1)?), |program| program.state())?;
        let states = Arc::new(PortStates::new(state, &config)?);
        let interfaces = program.map(|program| {
            let tables = PortTables::new(program.clone())?;
            Interfaces::new(config.clone(), tables)
        });
        let advice_table = program.map(|program| AdviceTable::new(program)).transpose()?;
        let orders = config.pipeline.clone().map(Orders);
        let mut router = Self {
            setup: PortSetup::new(&states, interfaces.transpose()?),
            ports: Ports::new(states)?,
            adviser: Adviser::new(advice_table, orders.clone()),
            orders,
            switch_counters: None,
            refusal: None,
            counters: program.map(|program| CounterTable::new(program)).transpose()?,
            slow_path: SlowPath::open()?,
            reporter: Reporter::new(&config)?,
            config,
            store,
        };
        router.follow_rules();
        Ok(router)
    }

    pub(crate) fn config(&self) -> &Arc<Config> {
        &self.config
    }

    pub(crate) fn store(&self) -> &RuleStore {
        &self.store
    }

    pub(crate) fn port_states(&self) -> &Arc<PortStates> {
        self.ports.states()
    }

    pub(crate) fn raise_election_id(&mut self, election_id: u64) {
        self.store.raise_election_id(election_id);
    }

    pub(crate) fn apply(&mut self, update: Update) -> Result<()> {
        match update {
            Update::Stage { epoch, base, delta } => {
                let changes = delta.changes();
                let staged = self.store.stage(epoch, base, *delta);
                let refusal = staged.as_ref().err().filter(|error| !error.is::<OutOfStep>());
                self.refusal = refusal.map(|error| format!("the last plan is refused: {error:#}"));
                staged?;
                self.follow_rules();
                let version = self.store.version();
                let detail = format!("version {version}: {changes} rules changed");
                self.publish(EventKind::Rules, "", detail);
            }
            Update::Commit(epoch) => {
                self.store.commit(epoch);
                self.follow_rules();
                self.publish(EventKind::Commit, "", format!("epoch {}", u32::from(epoch)));
            }
            Update::Settle if self.store.is_settled() => {}
            Update::Settle => {
                self.store.settle();
                self.follow_rules();
                self.review_advice(true);
            }
        }
        // The timer finishes the routes, and repeats advice.
        self.port_states().changed.notify_one();
        Ok(())
    }

    fn follow_rules(&mut self) {
        let epochs = [self.store.ingress_epoch(), self.store.ingress_epoch().other()];
        let in_use: Vec<_> =
            epochs.into_iter().filter_map(|epoch| self.store.rules_for(epoch)).collect();
        self.reporter.router = self.store.router_name();
        self.setup.follow_rules(&mut self.ports, &in_use);
        self.tell_switch(Orders::set_mtus);
        self.report_ports();
    }

    pub(crate) fn hear_kernel(&mut self, changes: impl Iterator<Item = Change>) {
        let mut concerns_ports = false;
        let mut concerns_routes = false;
        for change in changes {
            concerns_ports |= !matches!(change, Change::Route(_));
            concerns_routes |= change != Change::Other;
            self.setup.hear(change);
        }
        if concerns_routes {
            self.tell_switch(Orders::forget_routes);
        }
        if concerns_ports {
            self.reconcile_ports();
        }
    }

    /// Returns whether there are more to write.
    pub(crate) fn write_routes(&mut self) -> bool {
        self.setup.write_routes()
    }

    pub(crate) fn reconcile_ports(&mut self) {
        self.setup.reconcile(&mut self.ports);
        self.tell_switch(Orders::set_mtus);
        self.report_ports();
    }

    /// Does again what has failed, and looks at what changes with no notice.
    pub(crate) fn retry(&mut self) {
        self.store.catch_up_files();
        if self.setup.needs_another_look(&self.ports) {
            self.setup.reconcile(&mut self.ports);
        }
        self.tell_switch(Orders::set_mtus);
    }

    fn tell_switch(&self, order: impl FnOnce(&Orders, &Ports)) {
        if let Some(orders) = &self.orders {
            order(orders, &self.ports);
        }
    }

    /// Tells the controller, the IGP and the log what the liveness map already says.
    pub(crate) fn report_ports(&mut self) {
        if self.reporter.report_ports(&mut self.ports) {
            self.review_advice(true);
        }
        self.with_history(History::follow);
    }

    pub(crate) fn has_use_for_counters(&self) -> bool {
        self.reporter.history.is_counting()
    }

    pub(crate) fn handle_punt(&mut self, punted: Punted) {
        let forwarding = Forwarding { store: &self.store, ports: &self.ports };
        let view = View { forwarding, heard: self.adviser.exchange(), edge: self.setup.edge() };
        match self.slow_path.handle(view, punted) {
            Some(FollowUp::AdviseSender(port, headers)) => {
                self.adviser.advise_sender(forwarding, port, headers)
            }
            Some(FollowUp::CheckStaleHosts { slot }) => self.setup.check_stale_hosts(slot),
            None => {}
        }
    }

    pub(crate) fn hear_switch(&mut self, ifindex: u32, bytes: &[u8]) {
        if let Some(punted) = switch::hear(&self.config, &self.ports, ifindex, bytes) {
            self.handle_punt(punted);
        }
    }

    pub(crate) fn hear_message(&mut self, ifindex: u32, frame: &[u8]) {
        self.adviser.hear(Forwarding { store: &self.store, ports: &self.ports }, ifindex, frame);
        self.report_advice();
    }

    pub(crate) fn review_advice(&mut self, has_improved: bool) {
        self.adviser.review(Forwarding { store: &self.store, ports: &self.ports }, has_improved);
        self.report_advice();
    }

    /// When advice is next to be repeated, or to lapse.
    pub(crate) fn advice_due(&self) -> Option<Instant> {
        self.adviser.exchange().next_due()
    }

    fn report_advice(&mut self) {
        for (subject, advice) in self.adviser.take_news() {
            let Some(port) = self.ports.get(subject.port) else { continue };
            let kind = match advice {
                Some(Advice::Blocked) => EventKind::Blocked,
                Some(Advice::Detour(_)) => EventKind::Detour,
                Some(Advice::UseIgp) => EventKind::UseIgp,
                None => EventKind::Withdrawn,
            };
            let detail = format!("{} behind SID {}", subject.prefix, subject.egress);
            self.publish(kind, &port.wanted.name(), detail);
        }
    }

    /// A switch has no counters before its first rules.
    fn read_switch_counters(&self) -> Option<Counting> {
        self.store.running()?;
        self.config.pipeline.as_ref()?.read_counters(switch::counted_ports(&self.ports))
    }

    fn note_switch_counters(&mut self, counters: SwitchCounters) {
        self.switch_counters = Some(counters);
    }

    pub(crate) fn status(&self) -> Result<Status> {
        let counters = match &self.counters {
            Some(table) => table.read()?,
            None => {
                self.switch_counters.as_ref().map_or(Counters::ZERO, |it| it.by_port(&self.ports))
            }
        };
        let mut status =
            status::describe(&self.store, &self.ports, self.adviser.exchange(), &counters);
        if let Some(counted) = &self.switch_counters {
            counted.fill_in_totals(&mut status);
        }
        status.troubles = self.refusal.iter().cloned().chain(self.setup.troubles()).collect();
        if let Some((rules, table)) = self.store.running().zip(self.counters.as_ref()) {
            status.hitless = status::describe_hitless(rules, &self.ports, table)?;
        }
        Ok(status)
    }

    pub(crate) fn watch(&self) -> impl Stream<Item = Event> + use<> {
        self.reporter.watch(&self.ports)
    }

    fn publish(&self, kind: EventKind, interface: &str, detail: String) {
        self.reporter.publish(&self.ports, kind, interface, detail);
    }

    fn forwarding(&self) -> Forwarding<'_> {
        Forwarding { store: &self.store, ports: &self.ports }
    }

    fn with_history<T>(&mut self, work: impl FnOnce(&mut History, &Sources) -> T) -> T {
        let counters = || match &self.counters {
            Some(table) => table.read().ok(),
            None => self.switch_counters.as_ref().map(|it| it.by_port(&self.ports)),
        };
        let routes = |port| -> RouteCount {
            let rules = self.store.running().cloned();
            Box::new(move || rules.map_or(0, |rules| planned::repairable_on(&rules, port)))
        };
        let sources = Sources { ports: &self.ports, counters: &counters, routes: &routes };
        work(&mut self.reporter.history, &sources)
    }
}

impl Inspected for Router {
    fn name(&self) -> String {
        self.store.router_name()
    }

    fn ports(&self) -> &Ports {
        &self.ports
    }

    fn route(&self, address: IpAddr, table: u32) -> Result<Route> {
        ensure!(table == 0, "under a controller, a router has one table");
        Ok(planned::route(self.forwarding(), self.adviser.exchange(), address))
    }

    fn classes(&self) -> Vec<Class> {
        let dead = self.forwarding().dead_ports();
        self.store.running().map_or(Vec::new(), |rules| planned::classes(&rules.ir, &dead))
    }

    fn list_unprotected(&self, note: &mut dyn FnMut(IpNet, Unprotected)) {
        let dead = self.forwarding().dead_ports();
        let all = self.store.running().map(|rules| planned::unprotected(&rules.ir, &dead));
        for (prefix, reason) in all.into_iter().flatten() {
            note(prefix, reason);
        }
    }

    fn repairable_on(&self, port: u8) -> u64 {
        self.store.running().map_or(0, |rules| planned::repairable_on(rules, port))
    }

    fn failures(&mut self) -> Vec<Failure> {
        self.with_history(History::read)
    }
}
