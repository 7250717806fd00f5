//! Model routers: the steps of `agent.proto`, and the real lease.

use std::sync::Arc;

use sidestep_api::lease::Lease;
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::topology::LinkId;

use crate::core::{Error, Holding, Outcome, Step, Time};

pub(super) struct Router {
    pub rules: [Option<Arc<RouterRules>>; 2],
    pub epoch: Epoch,
    pub is_settled: bool,
    pub version: u64,
    pub lease: Lease,
    pub has_agent: bool,
    /// Its agent is of the first release, and has no leases.
    pub is_old: bool,
    /// A controller has lost touch with it since the network was last at rest.
    pub is_left_behind: bool,
}

impl Router {
    pub(super) fn new(is_old: bool) -> Self {
        Self {
            rules: [None, None],
            epoch: Epoch::Zero,
            is_settled: true,
            version: 0,
            lease: Lease::new(Time::ZERO, 0),
            has_agent: true,
            is_old,
            is_left_behind: false,
        }
    }

    pub(super) fn running(&self) -> Option<&Arc<RouterRules>> {
        self.rules[self.epoch.index()].as_ref()
    }

    pub(super) fn holding(&self) -> Holding {
        Holding { epoch: self.epoch, is_settled: self.is_settled, rules: self.running().cloned() }
    }

    pub(super) fn failed(&self, cut: Option<LinkId>) -> Vec<String> {
        let ports = self.running().into_iter().flat_map(|rules| &rules.ports);
        let failed =
            ports.filter(|port| port.peer.as_ref().is_some_and(|peer| Some(peer.link) == cut));
        failed.map(|port| port.name()).collect()
    }

    /// `base` is the version that the caller last saw.
    pub(super) fn take(&mut self, step: &Step, base: u64) -> Result<Outcome, Error> {
        match step {
            Step::Stage { plan, router, epoch } => {
                if self.running().is_some_and(|running| **running == plan[*router]) {
                    return Ok(Outcome::Done);
                }
                if base != self.version || !self.is_settled {
                    return Err(Error::Unreachable("out of step".into()));
                }
                let rules = Arc::new(plan[*router].clone());
                self.rules[epoch.other().index()].get_or_insert_with(|| {
                    let mut idle = plan[*router].clone();
                    idle.prefixes.clear();
                    Arc::new(idle)
                });
                self.rules[epoch.index()] = Some(rules);
                (self.epoch, self.is_settled) = (epoch.other(), false);
                self.version += 1;
                return Ok(Outcome::Staged(1));
            }
            Step::Commit(epoch) => self.epoch = *epoch,
            Step::Settle => {
                self.rules[self.epoch.other().index()] = self.running().cloned();
                self.is_settled = true;
            }
            Step::CountBytes { .. } => {}
        }
        Ok(Outcome::Done)
    }
}
