//! Answers the API's questions about a protected router.

use anyhow::Result;
use sidestep_api::agent::{Coverage, Event, Status};
use sidestep_planner::ir::RouterRules;
use tokio_stream::Stream;

use super::takeover::Stage;
use super::{Protector, Troubles};
use crate::ports::Method;
use crate::status;
use crate::trouble::Trouble;

impl Protector {
    /// It has none until it has learnt what there is to protect.
    pub(in crate::protect) fn rules(&self) -> (u64, Option<RouterRules>) {
        let has_learnt = !matches!(self.stage, Stage::Learning { .. });
        let rules = has_learnt.then(|| {
            let mut rules = self.routing.rules(self.protecting.probing.general());
            rules.name.clone_from(&self.reporter.router);
            rules
        });
        (self.version, rules)
    }

    pub(in crate::protect) fn status(&self) -> Result<Status> {
        let mut status = status::of_ports(&self.ports, &self.maps.counters()?);
        (status.router, status.version, status.settled) =
            (self.reporter.router.clone(), self.version, true);
        let Troubles { planning, dumping, surveying, writing, adding_routes, room, paths, .. } =
            &self.troubles;
        let troubles =
            planning.values().chain([dumping, surveying, writing, adding_routes, room, paths]);
        status.troubles = troubles.filter_map(Trouble::current).map(Into::into).collect();
        let coverage = self.routing.coverage();
        status.coverage =
            Some(Coverage { routes: coverage.routes as u64, protected: coverage.protected as u64 });
        status.bmp = self.bmp.status();
        let states = self.ports.states();
        for (shown, (number, _)) in status.ports.iter_mut().zip(self.ports.iter()) {
            let (method, target) = (states.watch(number).method, states.target(number));
            shown.probe = method.map_or("none", Method::name).into();
            let interval = method.and(target).map(|target| target.pace(method).interval);
            shown.probe_interval_us = interval.map_or(0, |it| it.as_micros() as u32);
            let Some(choice) = self.hooks.choices.get(&states.port(number).ifindex.get()) else {
                continue;
            };
            (shown.mode, shown.xdp_mode) = (choice.kind().name().into(), choice.kind().into());
            let beyond = target.filter(|it| it.is_beyond).and_then(|it| it.ends_of(Method::Ping));
            let of_probes = match (method, beyond) {
                (None, _) => {
                    Some("it returns no probes, so only its carrier and a daemon are heeded".into())
                }
                (_, Some(ends)) => Some(format!("the pings go to {}", ends.destination)),
                _ => None,
            };
            shown.note =
                choice.note.clone().into_iter().chain(of_probes).collect::<Vec<_>>().join("; ");
        }
        Ok(status)
    }

    pub(in crate::protect) fn watch(&self) -> impl Stream<Item = Event> + use<> {
        self.reporter.watch(&self.ports)
    }
}
