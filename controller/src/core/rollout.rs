//! Moves the whole network from one plan to the next, with no loop and no loss.
//!
//! Each step goes to all devices at once, and the next waits until each has answered or is lost.

use std::sync::Arc;
use std::time::Duration;

use sidestep_api::controller::Phase;
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::Plan;

use super::device::Device;
use super::outbox::Outbox;
use super::protocol::{Outcome, SessionId, Step, Time};

pub(super) struct Rollout {
    /// The sessions that it began with. A session that opens later waits for the next rollout.
    members: Vec<SessionId>,
    stage: Stage,
    drain: Duration,
    /// `None` unless a device had rules to write.
    written: Option<usize>,
    has_lost_member: bool,
    /// The first router that would not take the plan, and why.
    refusal: Option<(String, String)>,
    committed: Time,
}

#[derive(Clone, Copy)]
enum Stage {
    Staging(Epoch),
    Committing,
    Draining { until: Time },
    Settling,
}

pub(super) enum End {
    InPlace {
        written: usize,
        at: Time,
    },
    Refused {
        router: String,
        why: String,
    },
    /// A device was lost before it had staged the plan, so the old one stays.
    Abandoned,
}

fn reached(devices: &[Device]) -> impl Iterator<Item = &Device> + Clone {
    devices.iter().filter(|device| device.is_reached())
}

impl Rollout {
    fn new(now: Time, devices: &[Device], stage: Stage, drain: Duration) -> Self {
        let members = reached(devices).filter_map(Device::session).collect();
        Self {
            members,
            stage,
            drain,
            written: None,
            has_lost_member: false,
            refusal: None,
            committed: now,
        }
    }

    /// Finishes or undoes what was left half done, and gets every device onto one epoch. `None` if
    /// there is no need.
    ///
    /// Routers disagree about the epoch only once all have staged the new one, so either epoch has
    /// a whole plan. A router that was away may hold anything. So the routers that stayed in step
    /// choose the epoch, and if there are none, the majority does.
    pub(super) fn align(
        now: Time,
        devices: &mut [Device],
        drain: Duration,
        outbox: &mut Outbox,
    ) -> Option<Self> {
        let is_any_in_step = reached(devices).any(|device| device.is_in_step);
        // On a tie, the epoch with an unsettled device wins.
        let votes = |epoch: Epoch| {
            let electorate = reached(devices).filter(|device| device.is_in_step || !is_any_in_step);
            let mut voters = electorate.filter(|device| device.holding.epoch == epoch);
            (voters.clone().count(), voters.any(|device| !device.holding.is_settled))
        };
        let epoch = Epoch::from_bit(votes(Epoch::One) > votes(Epoch::Zero));
        if reached(devices).all(|device| device.holding.epoch == epoch && device.holding.is_settled)
        {
            return None;
        }
        let mut rollout = Self::new(now, devices, Stage::Committing, drain);
        rollout.commit(epoch, devices, outbox);
        Some(rollout)
    }

    /// The devices must be aligned. `None` if none can be reached.
    pub(super) fn start(
        now: Time,
        plan: &Arc<Plan>,
        devices: &mut [Device],
        drain: Duration,
        outbox: &mut Outbox,
    ) -> Option<Self> {
        let epoch = reached(devices).next()?.holding.epoch.other();
        let rollout = Self::new(now, devices, Stage::Staging(epoch), drain);
        for device in rollout.members_among(devices) {
            device.take(Step::Stage { plan: plan.clone(), router: device.router, epoch }, outbox);
        }
        Some(rollout)
    }

    pub(super) fn phase(&self) -> Phase {
        match self.stage {
            Stage::Staging(_) => Phase::Staging,
            Stage::Committing => Phase::Committing,
            Stage::Draining { .. } => Phase::Draining,
            Stage::Settling => Phase::Settling,
        }
    }

    pub(super) fn wakes_at(&self) -> Option<Time> {
        if let Stage::Draining { until } = self.stage { Some(until) } else { None }
    }

    pub(super) fn note(&mut self, router: &str, outcome: &Outcome) {
        match outcome {
            Outcome::Staged(written) => *self.written.get_or_insert(0) += written,
            Outcome::Refused(why) if matches!(self.stage, Stage::Staging(_)) => {
                self.refusal.get_or_insert_with(|| (router.into(), why.clone()));
            }
            Outcome::Refused(_) | Outcome::Done | Outcome::SentBytes(_) => {}
        }
    }

    /// Takes as many steps as need no waiting.
    pub(super) fn advance(
        &mut self,
        now: Time,
        devices: &mut [Device],
        outbox: &mut Outbox,
    ) -> Option<End> {
        while !self.members_among(devices).any(|device| device.is_busy()) {
            match self.stage {
                Stage::Staging(epoch) => {
                    self.has_lost_member = self.members_among(devices).count() < self.members.len();
                    self.stage = Stage::Committing;
                    if !self.has_lost_member && self.refusal.is_none() && self.written.is_some() {
                        self.commit(epoch, devices, outbox);
                    }
                }
                Stage::Committing => {
                    self.committed = now;
                    // Packets of the other epoch must arrive before its rules go.
                    let has_two_plans =
                        self.members_among(devices).any(|device| !device.holding.is_settled);
                    self.stage = Stage::Draining {
                        until: if has_two_plans { now + self.drain } else { now },
                    };
                }
                Stage::Draining { until } if now < until => return None,
                Stage::Draining { .. } => {
                    self.stage = Stage::Settling;
                    let unsettled =
                        self.members_among(devices).filter(|device| !device.holding.is_settled);
                    for device in unsettled {
                        device.take(Step::Settle, outbox);
                    }
                }
                Stage::Settling => {
                    self.members_among(devices).for_each(|device| device.is_in_step = true);
                    return Some(self.end());
                }
            }
        }
        None
    }

    fn commit(&mut self, epoch: Epoch, devices: &mut [Device], outbox: &mut Outbox) {
        for device in self.members_among(devices).filter(|device| device.holding.epoch != epoch) {
            device.take(Step::Commit(epoch), outbox);
        }
    }

    fn end(&mut self) -> End {
        match self.refusal.take() {
            Some((router, why)) => End::Refused { router, why },
            None if self.has_lost_member => End::Abandoned,
            None => End::InPlace { written: self.written.unwrap_or(0), at: self.committed },
        }
    }

    fn members_among<'a>(&self, devices: &'a mut [Device]) -> impl Iterator<Item = &'a mut Device> {
        let is_member =
            |device: &&mut Device| device.session().is_some_and(|id| self.members.contains(&id));
        devices.iter_mut().filter(is_member)
    }
}
