//! Samples the links' load for the balancer.

use std::sync::Arc;
use std::time::Duration;

use sidestep_api::controller::EventKind;
use sidestep_planner::ids::RouterIndex;
use sidestep_planner::ir::Plan;
use sidestep_planner::topology::{LinkId, Topology};
use sidestep_planner::{Balancer, Overload};

use super::device::Device;
use super::outbox::Outbox;
use super::protocol::{Step, Time};

const SAMPLE_EVERY: Duration = Duration::from_secs(1);
const MOST_WARNINGS: usize = 20;

/// The bytes sent so far, by link and by the end that they left.
struct Sample {
    at: Time,
    totals: Vec<[Option<u64>; 2]>,
}

pub(super) struct Traffic {
    pub balancer: Balancer,
    pub running: Option<Arc<Plan>>,
    pub next_sample: Time,
    last: Option<Sample>,
    under_way: Option<Sample>,
    warned_of: Vec<(Option<LinkId>, LinkId)>,
}

impl Traffic {
    pub(super) fn new(topology: &Topology) -> Self {
        Self {
            balancer: Balancer::new(topology),
            running: None,
            next_sample: Time::ZERO,
            last: None,
            under_way: None,
            warned_of: Vec::new(),
        }
    }

    pub(super) fn sample_if_due(&mut self, now: Time, devices: &mut [Device], outbox: &mut Outbox) {
        if now < self.next_sample {
            return;
        }
        self.next_sample = now + SAMPLE_EVERY;
        let Some(plan) = &self.running else { return };
        self.under_way = Some(Sample { at: now, totals: vec![[None; 2]; plan.links.len()] });
        for device in devices {
            device.take(Step::CountBytes { plan: plan.clone(), router: device.router }, outbox);
        }
    }

    pub(super) fn note(&mut self, router: RouterIndex, sent: &[Option<u64>]) {
        let (Some(plan), Some(sample)) = (&self.running, &mut self.under_way) else { return };
        for (port, bytes) in plan[router].ports.iter().zip(sent) {
            if let (Some(peer), Some(_)) = (&port.peer, bytes) {
                let end = usize::from(plan.links[peer.link].routers[1] == router.get());
                sample.totals[peer.link][end] = *bytes;
            }
        }
    }

    /// Returns whether the load calls for another plan. Call this once every device has answered.
    pub(super) fn conclude(&mut self, topology: &Topology, outbox: &mut Outbox) -> bool {
        let (Some(plan), Some(new)) = (&self.running, self.under_way.take()) else { return false };
        let rates = self.last.as_ref().map(|old| rates(old, &new));
        self.last = Some(new);
        let Some(rates) = rates else { return false };

        let decision = self.balancer.observe(&rates, plan);
        let overloaded: Vec<_> =
            decision.overloads.iter().map(|overload| (overload.failure, overload.link)).collect();
        if overloaded != self.warned_of {
            for overload in decision.overloads.iter().take(MOST_WARNINGS) {
                outbox.report(EventKind::Warning, "", describe(topology, overload));
            }
            self.warned_of = overloaded;
        }
        if let Some(change) = &decision.change {
            outbox.report(
                EventKind::Rebalanced,
                "",
                format!("the measured load calls for other backups: {change:?}"),
            );
        }
        decision.change.is_some()
    }
}

/// Each link's load, in bits a second. A counter that is missing or was reset gives no number.
fn rates(old: &Sample, new: &Sample) -> Vec<[f64; 2]> {
    let seconds = (new.at - old.at).as_secs_f64();
    let rate =
        |old: Option<u64>, new: Option<u64>| Some(8.0 * new?.checked_sub(old?)? as f64 / seconds);
    let links = old.totals.iter().zip(&new.totals);
    links.map(|(old, new)| [0, 1].map(|end| rate(old[end], new[end]).unwrap_or(f64::NAN))).collect()
}

fn describe(topology: &Topology, overload: &Overload) -> String {
    let name = |link: LinkId, from: usize| {
        let names = topology.links[link].routers().map(|router| &topology.routers[router].name);
        format!("{} to {}", names[from], names[1 - from])
    };
    format!(
        "no backups fit: {} is {:.0}% full, or {:.0} bit/s over, with {} down",
        name(overload.link, overload.from),
        100.0 * overload.utilisation,
        overload.excess,
        overload.failure.map_or("nothing".into(), |link| name(link, 0)),
    )
}
