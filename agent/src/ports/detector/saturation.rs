//! Tells a link that loses frames because it is full from one that is faulty. Moving traffic off a
//! full link would stop the loss only until the traffic came back.
//!
//! A link counts as full in three cases. Its interface's own queues overflow. Or its round trip has
//! grown with its traffic. Or it carries as much as it did at an earlier loss, which ended as soon
//! as the traffic left.

use std::time::Duration;

use super::round_trip::RoundTrip;

/// In bytes a second. No link that is worth probing each millisecond is full at 2 Mbit/s.
const IDLE: f64 = 250_000.0;
const LEAST_QUEUE: Duration = Duration::from_millis(1);
/// Queues fill and drain, so a link counts as full for this long after the last sign of it.
const LINGER: Duration = Duration::from_millis(500);
/// How long traffic takes to leave a lossy link, and to show in its counters.
const DEPARTURE: Duration = Duration::from_millis(500);
const REMEMBER_LIMIT: Duration = Duration::from_secs(600);

/// What the counters say of the time since they were last read.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Load {
    /// Bytes a second in the busier direction, without probes.
    Carrying(f64),
    /// The interface has dropped frames for want of room.
    Overflowing,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Saturation {
    rate: f64,
    /// The round trip with no queue.
    baseline: Option<Duration>,
    /// The traffic's rate when the round trip last jumped. It is kept until the next reading shows
    /// whether the traffic grew too.
    jumped_at_rate: Option<f64>,
    is_rebasing: bool,
    until: Duration,
    /// When traffic left the lossy link, and its rate then. This is dropped if the loss goes on
    /// without the traffic.
    departure: Option<(Duration, f64)>,
    /// When a policer was found, and the rate at which it drops.
    limit: Option<(Duration, f64)>,
    /// The share of the last few probes that were lost. It rises fast and falls slowly.
    recent_loss: f64,
}

impl Saturation {
    pub(super) fn is_on(&self, now: Duration) -> bool {
        now < self.until
    }

    pub(super) fn note_load(&mut self, now: Duration, load: Load, round_trip: &RoundTrip) {
        let Load::Carrying(rate) = load else {
            self.until = now + LINGER;
            return;
        };
        self.rate = rate;
        // A delay that came with no more traffic is the link's own: its path has changed.
        let is_new_path = self.jumped_at_rate.take().is_some_and(|before| self.rate < 1.2 * before);
        if self.rate < IDLE || is_new_path || self.is_rebasing {
            self.baseline = Some(round_trip.mean);
            self.until = Duration::ZERO;
        }
        // The mean may still be on its way to the new delay.
        self.is_rebasing = is_new_path;
        let is_at_limit = self.limit.is_some_and(|(learnt, limit)| {
            now < learnt + REMEMBER_LIMIT && self.rate > 0.75 * limit
        });
        if is_at_limit {
            self.until = now + LINGER;
        }
    }

    pub(super) fn note_jump(&mut self, now: Duration) {
        if !self.is_on(now) {
            self.jumped_at_rate.get_or_insert(self.rate);
        }
    }

    pub(super) fn note_answer(&mut self, now: Duration, round_trip: &RoundTrip) {
        self.recent_loss *= 63.0 / 64.0;
        let Some(baseline) = &mut self.baseline else { return };
        *baseline = round_trip.mean.min(*baseline);
        if round_trip.mean > *baseline + LEAST_QUEUE.max(*baseline / 4) {
            self.until = now + LINGER;
        }
    }

    pub(super) fn note_loss(&mut self, now: Duration) {
        self.recent_loss += (1.0 - self.recent_loss) / 16.0;
        self.departure.take_if(|(left, _)| now > *left + DEPARTURE);
    }

    pub(super) fn note_verdict(&mut self, now: Duration, is_lossy: bool) {
        if is_lossy {
            self.departure = (self.rate >= IDLE).then_some((now, self.rate));
        } else if let Some((_, rate)) =
            self.departure.take().filter(|(_, rate)| self.rate < rate / 2.0)
        {
            self.limit = Some((now, rate));
        }
    }

    /// The length of a run of lost probes that a full link would show less than once in a million
    /// times.
    pub(super) fn unlikely_run(&self) -> usize {
        (1e-6_f64.ln() / self.recent_loss.clamp(0.25, 0.9).ln()).ceil() as usize
    }
}
