//! Finds gray failures: a link that answers, and loses some frames or all its large ones.

use std::time::Duration;

/// The loss that is reported follows about this many probes.
const MEMORY: u32 = 4096;

/// The score is Page's cumulative sum (1954) of how much likelier each probe's fate is on a link
/// that loses 1% than on one that loses 0.2%: ln(1 / 0.2), and ln(0.998 / 0.99).
const FOR_A_LOSS: f64 = 1.609;
const FOR_AN_ANSWER: f64 = 0.00805;
/// A loss of 1% each way reaches this in about 500 probes.
const LOSSY: f64 = 10.0;
/// A link that is found lossy gets this score. It is clean again at zero, which takes at least
/// 2,500 answers.
const PROBATION: f64 = 20.0;
const MOST_PROBATION: f64 = 32.0 * PROBATION;
/// A link that is lossy again within this time has its probation doubled.
const RELAPSE_WINDOW: Duration = Duration::from_secs(60);
/// Saturation shows in the round trip later than in the loss, so it gets this long to do so.
const GRACE: Duration = Duration::from_millis(300);

const LARGE_LOST_IN_A_ROW: u32 = 5;
const LARGE_ANSWERED_IN_A_ROW: u32 = 20;

#[derive(Clone, Debug, Default)]
pub(super) struct Loss {
    /// The share of probes that were lost, in either direction.
    pub share: f64,
    samples: u32,
    was_last_lost: bool,
    score: f64,
    doubted_since: Option<Duration>,
    is_lossy: bool,
    probation: f64,
    cleared: Option<Duration>,
}

impl Loss {
    pub(super) fn is_lossy(&self) -> bool {
        self.is_lossy
    }

    pub(super) fn note(&mut self, now: Duration, is_lost: bool, is_saturated: bool) {
        self.samples = (self.samples + 1).min(MEMORY);
        self.share += (f64::from(u8::from(is_lost)) - self.share) / f64::from(self.samples);
        // A burst of losses counts once, because it shows a single event and not a lasting fault.
        let is_in_burst = std::mem::replace(&mut self.was_last_lost, is_lost) && is_lost;
        match (is_saturated, is_lost) {
            (true, _) if !self.is_lossy => self.score = 0.0,
            (false, true) if !is_in_burst => self.score += FOR_A_LOSS,
            (_, true) => {}
            (_, false) => self.score = (self.score - FOR_AN_ANSWER).max(0.0),
        }
        if self.is_lossy { self.consider_return(now) } else { self.consider_leaving(now) }
    }

    fn consider_leaving(&mut self, now: Duration) {
        if self.score >= LOSSY {
            self.doubted_since.get_or_insert(now);
        } else if self.score == 0.0 {
            self.doubted_since = None;
        }
        if self.doubted_since.take_if(|since| now >= *since + GRACE).is_some() {
            self.condemn(now);
        }
    }

    pub(super) fn condemn(&mut self, now: Duration) {
        let is_relapse = self.cleared.is_some_and(|cleared| now < cleared + RELAPSE_WINDOW);
        self.probation =
            if is_relapse { (2.0 * self.probation).min(MOST_PROBATION) } else { PROBATION };
        self.score = self.probation;
        self.is_lossy = true;
    }

    fn consider_return(&mut self, now: Duration) {
        self.score = self.score.min(self.probation);
        if self.score == 0.0 {
            self.is_lossy = false;
            self.cleared = Some(now);
        }
    }
}

/// The fate of the probes that fill the link's MTU.
#[derive(Clone, Debug, Default)]
pub(super) struct LargeFrames {
    pub are_lost: bool,
    /// How many probes in a row have contradicted `are_lost`.
    dissent: u32,
}

impl LargeFrames {
    pub(super) fn note(&mut self, is_lost: bool) {
        self.dissent = if is_lost == self.are_lost { 0 } else { self.dissent + 1 };
        let enough = if is_lost { LARGE_LOST_IN_A_ROW } else { LARGE_ANSWERED_IN_A_ROW };
        if self.dissent >= enough {
            *self = Self { are_lost: is_lost, dissent: 0 };
        }
    }
}
