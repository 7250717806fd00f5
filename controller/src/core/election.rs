//! Decides whether this controller may write to the routers.
//!
//! Each agent lends itself to one controller, for as long as that renews its lease. A standby bids
//! once a majority of the agents have no controller and none has one. It acts only while it holds
//! the leases of a majority, so no two standbys act at once.

use std::time::Duration;

use sidestep_api::agent::LEASE;
use sidestep_api::controller::{EventKind, Role};

use super::device::{Device, Observation};
use super::outbox::Outbox;
use super::protocol::{Action, Claim, Time};

/// An agent that has not answered for this long has no say.
const FRESH: Duration = Duration::from_millis(600);
/// A bid may take this long, since each of its claims reads a router's rules.
const BID_PATIENCE: Duration = Duration::from_secs(60);
/// Standbys that bid at the same time wait up to this long, each for a time of its own.
const MOST_BACKOFF: Duration = Duration::from_millis(300);
/// A standby listens this long before it bids. The agents that answer first may be the ones that a
/// live controller has not reached.
const LISTEN_FIRST: Duration = Duration::from_millis(300);

pub(super) enum Election {
    /// Started without `--standby`: it claims every router, whoever has it.
    Appointed { election_id: u64 },
    /// Started with `--standby`: it bids for the routers once they have no controller.
    Elected { random: fastrand::Rng, candidate: u64, election_id: u64, state: State },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Waiting { not_before: Time },
    Bidding { since: Time },
    Leading { last_majority: Time },
}

fn is_majority(devices: &[Device], agrees: impl Fn(&Device) -> bool) -> bool {
    let agents = || devices.iter().filter(|device| device.target.is_agent());
    2 * agents().filter(|device| agrees(device)).count() > agents().count()
}

fn fresh(device: &Device, now: Time) -> Option<Observation> {
    device.observed.filter(|seen| now <= seen.at + FRESH)
}

fn is_vacant(seen: Observation) -> bool {
    seen.has_leases && !seen.lease.has_controller
}

/// Whether a majority of the agents say that they have no controller, and none says that it has
/// one.
fn has_no_controller(now: Time, devices: &[Device]) -> bool {
    let has_one =
        |device: &Device| fresh(device, now).is_some_and(|seen| seen.lease.has_controller);
    is_majority(devices, |device| fresh(device, now).is_some_and(is_vacant))
        && !devices.iter().any(has_one)
}

impl Election {
    pub(super) fn standby(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let state = State::Waiting { not_before: LISTEN_FIRST };
        Self::Elected { candidate: random.u64(1..), random, election_id: 0, state }
    }

    /// `None` while it only observes.
    pub(super) fn claim(&self) -> Option<Claim> {
        match *self {
            Self::Appointed { election_id } => Some(Claim { election_id, candidate: None }),
            Self::Elected { state: State::Waiting { .. }, .. } => None,
            Self::Elected { election_id, candidate, .. } => {
                Some(Claim { election_id, candidate: Some(candidate) })
            }
        }
    }

    pub(super) fn role(&self) -> Role {
        match self {
            Self::Appointed { .. } | Self::Elected { state: State::Leading { .. }, .. } => {
                Role::Active
            }
            Self::Elected { .. } => Role::Standby,
        }
    }

    pub(super) fn may_write(&self, now: Time, devices: &[Device]) -> bool {
        let has_leases = || is_majority(devices, |device| device.holds_lease(now));
        matches!(self, Self::Appointed { .. }) || self.role() == Role::Active && has_leases()
    }

    /// Moves on as the devices allow. Returns whether it has ceased to lead, or changed its claim.
    pub(super) fn review(
        &mut self,
        now: Time,
        is_idle: bool,
        devices: &mut [Device],
        outbox: &mut Outbox,
    ) -> bool {
        let Self::Elected { random, election_id, state, .. } = self else { return false };
        let has_majority = is_majority(devices, |device| device.holds_lease(now));
        let highest =
            devices.iter().filter_map(|device| Some(device.observed?.lease.election_id)).max();
        let next_id = highest.unwrap_or(0).max(*election_id).saturating_add(1);
        let waiting =
            State::Waiting { not_before: now + LISTEN_FIRST + MOST_BACKOFF.mul_f64(random.f64()) };
        let next = match *state {
            State::Waiting { not_before } => {
                if now < not_before || !has_no_controller(now, devices) {
                    return false;
                }
                *election_id = next_id;
                // The last controller may have been told of a newer file than we were.
                outbox.push(Action::Reload);
                State::Bidding { since: now }
            }
            State::Bidding { .. } if has_majority => {
                *state = State::Leading { last_majority: now };
                let detail = format!(
                    "the routers had no controller, so this one has taken over, with election id {election_id}"
                );
                outbox.report(EventKind::TookOver, "", detail);
                return false;
            }
            State::Bidding { since } => {
                let may_win = is_majority(devices, Device::may_grant_lease);
                if may_win && now < since + BID_PATIENCE {
                    return false;
                }
                waiting
            }
            State::Leading { .. } if has_majority => {
                *state = State::Leading { last_majority: now };
                // A rival's failed bid may have left an agent with a higher id than ours. Only a
                // higher one still wins that agent back.
                let needs_higher_id = reclaim_vacant(now, *election_id, devices, outbox);
                if !needs_higher_id || !is_idle {
                    return false;
                }
                *election_id = next_id;
                devices.iter_mut().for_each(|device| device.claim_again(now, outbox));
                return true;
            }
            // An agent renews nothing while it works on a step, and a step has a time limit.
            State::Leading { last_majority }
                if now < last_majority + LEASE || devices.iter().any(Device::is_busy) =>
            {
                return false;
            }
            State::Leading { .. } => {
                let detail = "a majority of the routers no longer obeys this controller, so it is a standby again";
                outbox.report(EventKind::StoodDown, "", detail);
                waiting
            }
        };
        *state = next;
        for device in devices {
            let is_silent = device.target.is_agent() && fresh(device, now).is_none();
            device.start_over(now, outbox);
            if matches!(next, State::Bidding { .. }) {
                device.trouble = None;
                if is_silent {
                    device.awaited_until = None;
                }
            }
        }
        true
    }
}

/// Claims again the agents whose other controller has gone. Returns whether one needs a higher id.
fn reclaim_vacant(
    now: Time,
    election_id: u64,
    devices: &mut [Device],
    outbox: &mut Outbox,
) -> bool {
    for device in devices {
        let (Some(refused_at), Some(seen)) = (device.refused_at, fresh(device, now)) else {
            continue;
        };
        // An agent of the first release cannot say whether it has a controller. But a live rival
        // would have taken the other agents by now.
        let is_free = if seen.has_leases { is_vacant(seen) } else { now > refused_at + LEASE };
        if is_free && seen.lease.election_id > election_id {
            return true;
        } else if is_free {
            device.refused_at = None;
            device.close(now, outbox);
        }
    }
    false
}
