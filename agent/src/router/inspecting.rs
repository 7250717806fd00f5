//! Answers an operator's questions about a router that has a controller.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use sidestep_api::agent::Status;
use sidestep_api::operator::{Failure, Route};
use sidestep_routing::Unprotected;

use super::{Router, Shared};
use crate::forwarding::Forwarding;
use crate::history::{History, RouteCount, Sources};
use crate::operator::coverage::Class;
use crate::operator::{Inspected, SharedRouter, planned};
use crate::ports::Ports;

impl Router {
    fn forwarding(&self) -> Forwarding<'_> {
        Forwarding { store: &self.store, ports: &self.ports }
    }

    pub(super) fn with_history<T>(&mut self, work: impl FnOnce(&mut History, &Sources) -> T) -> T {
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
        all.into_iter().flatten().for_each(|(prefix, reason)| note(prefix, reason));
    }

    fn repairable_on(&self, port: u8) -> u64 {
        self.store.running().map_or(0, |rules| planned::repairable_on(rules, port))
    }

    fn failures(&mut self) -> Vec<Failure> {
        self.with_history(History::read)
    }
}

impl SharedRouter for Shared {
    fn inspect<T>(&self, question: impl FnOnce(&mut dyn Inspected) -> T) -> T {
        question(&mut *self.lock())
    }

    /// If a software switch does not answer, its last counters stand.
    async fn status(&self) -> Result<Status> {
        if let Err(error) = self.ask_switch().await {
            tracing::warn!("cannot read the switch's counters: {error:#}");
        }
        self.lock().status()
    }
}
