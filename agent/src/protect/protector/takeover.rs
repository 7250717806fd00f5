//! Takes over from an earlier agent, of this release or another, with no packet lost.

use std::time::{Duration, Instant};

use sidestep_dataplane_ebpf::router::liveness;

use super::Protector;
use super::stage::Stage;
use crate::interfaces::{Snapshot, stop_steering};
use crate::protect::dismantle::remove_forwarder;

/// By then no packet is left on an earlier agent's veths.
const DRAIN: Duration = Duration::from_millis(200);

impl Protector {
    pub(super) fn advance(&mut self, now: Instant) {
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

    pub(super) fn take_over(&mut self) {
        let now = Instant::now();
        (self.stage, self.version) = (Stage::Draining { until: now + DRAIN }, self.version + 1);
        self.survey(now);
        self.warn_of_unknown_interfaces();
        // An earlier release led every packet into its own forwarding.
        let stopped = stop_steering(&self.netlink).and_then(|()| self.own_routes.mend_rules());
        stopped.unwrap_or_else(|error| tracing::warn!("{error:#}"));
    }
}
