//! Answers the API's questions about a protected router.

use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_api::agent::{Coverage, Event, Port, Status};
use sidestep_api::operator::{Failure, Route};
use sidestep_planner::ir::RouterRules;
use sidestep_routing::Unprotected;
use sidestep_routing::kernel::MAIN_TABLE;
use tokio_stream::Stream;

use super::Protector;
use crate::history::{History, RouteCount, Sources};
use crate::interfaces::Choice;
use crate::operator::coverage::Class;
use crate::operator::{Inspected, route};
use crate::ports::{Method, Ports, Target};
use crate::protect::preview::classes;
use crate::protect::route::Describer;
use crate::status;

impl Protector {
    /// Returns the version and the rules. There are no rules until the agent has learnt what there
    /// is to protect.
    pub(in crate::protect) fn rules(&self) -> (u64, Option<RouterRules>) {
        let has_learnt = !self.stage.is_learning();
        let rules = has_learnt.then(|| {
            let mut rules = self.routing.rules(self.protecting.probing.general());
            rules.name.clone_from(&self.reporter.router);
            rules
        });
        (self.version, rules)
    }

    pub(in crate::protect) fn status(&self) -> Result<Status> {
        let mut status = status::of_ports(&self.ports, &self.dataplane.maps.counters()?);
        status.router = self.reporter.router.clone();
        status.version = self.version;
        status.settled = true;
        status.troubles = self.troubles.for_status();
        let coverage = self.routing.coverage();
        status.coverage =
            Some(Coverage { routes: coverage.routes as u64, protected: coverage.protected as u64 });
        status.bmp = self.bmp.status();
        let states = self.ports.states();
        for (shown, (number, _)) in status.ports.iter_mut().zip(self.ports.iter()) {
            let choice = self.dataplane.hooks.choices.get(&states.port(number).ifindex.get());
            describe_port(shown, states.probe_status(number).method, states.target(number), choice);
        }
        Ok(status)
    }

    pub(in crate::protect) fn watch(&self) -> impl Stream<Item = Event> + use<> {
        self.reporter.watch(&self.ports)
    }

    pub(super) fn with_history<T>(&mut self, work: impl FnOnce(&mut History, &Sources) -> T) -> T {
        let routes = |port| -> RouteCount {
            let count = self.routing.repairable_on(port) as u64;
            Box::new(move || count)
        };
        let counters = || self.dataplane.maps.counters().ok();
        let sources = Sources { ports: &self.ports, counters: &counters, routes: &routes };
        work(&mut self.reporter.history, &sources)
    }
}

/// Adds how a port is probed, and how its programs run.
fn describe_port(
    shown: &mut Port,
    method: Option<Method>,
    target: Option<Target>,
    choice: Option<&Choice>,
) {
    shown.probe = method.map_or("none", Method::name).into();
    let interval = method.and(target).map(|target| target.pace(method).interval);
    shown.probe_interval_us = interval.map_or(0, |it| it.as_micros() as u32);
    let Some(choice) = choice else { return };
    shown.mode = choice.kind().name().into();
    shown.xdp_mode = choice.kind().into();
    let beyond = target.filter(|it| it.is_beyond).and_then(|it| it.ends_of(Method::Ping));
    let of_probes = match (method, beyond) {
        (None, _) => {
            Some("it returns no probes, so only its carrier and a daemon are heeded".into())
        }
        (_, Some(ends)) => Some(format!("the pings go to {}", ends.destination)),
        _ => None,
    };
    let notes: Vec<_> = choice.note.clone().into_iter().chain(of_probes).collect();
    shown.note = notes.join("; ");
}

impl Inspected for Protector {
    fn name(&self) -> String {
        self.reporter.router.clone()
    }

    fn ports(&self) -> &Ports {
        &self.ports
    }

    fn route(&self, address: IpAddr, table: u32) -> Result<Route> {
        if let Some(&own) = self.local.iter().rfind(|own| own.contains(&address)) {
            let hop = route::plain_hop("lo".into(), None, Vec::new());
            return Ok(route::by_kernel(own, "kernel", hop, Unprotected::Attached));
        }
        // The kernel names no table, or one of ours, once it has lost a route that we still serve.
        let usual = || [self.netlink.table_for(address), Some(MAIN_TABLE)];
        let tables = if table == 0 { usual() } else { [Some(table), None] };
        let found =
            tables.into_iter().flatten().find_map(|table| self.routing.route_to(table, address));
        let describer =
            Describer { routing: &self.routing, ports: &self.ports, kernel: &self.kernel };
        Ok(found.map_or_else(route::none, |found| describer.describe(found)))
    }

    fn classes(&self) -> Vec<Class> {
        classes(&self.routing, &self.kernel)
    }

    fn list_unprotected(&self, note: &mut dyn FnMut(IpNet, Unprotected)) {
        self.routing.unprotected().for_each(|(prefix, reason)| note(prefix, reason));
    }

    fn repairable_on(&self, port: u8) -> u64 {
        self.routing.repairable_on(port) as u64
    }

    fn failures(&mut self) -> Vec<Failure> {
        self.with_history(History::read)
    }
}
