//! Learns how long a link takes to answer, and so when a probe is overdue.

use std::time::Duration;

/// Averages follow about this many probes.
const MEMORY: u32 = 64;
/// The timeout of a link that has yet to answer. It is longer than any round trip on Earth (RFC
/// 6298, 2.1).
const UNKNOWN: Duration = Duration::from_secs(1);
/// The margin that a very late answer leaves behind halves in this time.
const HALF_LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub(super) struct RoundTrip {
    pub mean: Duration,
    /// The mean distance of a sample from the mean.
    pub spread: Duration,
    samples: u32,
    /// No probe is overdue sooner than this.
    margin: Duration,
}

impl RoundTrip {
    /// `timeout` is what an earlier agent had learnt.
    pub(super) fn new(timeout: Option<Duration>) -> Self {
        let margin = timeout.unwrap_or(UNKNOWN).min(UNKNOWN);
        Self { mean: Duration::ZERO, spread: Duration::ZERO, samples: 0, margin }
    }

    pub(super) fn timeout(&self) -> Duration {
        self.usual_limit().max(self.margin)
    }

    fn usual_limit(&self) -> Duration {
        self.mean + 4 * self.spread
    }

    /// `slack` is how long after its timeout an answer may come without raising an alarm.
    pub(super) fn learn(&mut self, sample: Duration, slack: Duration) {
        if self.samples == 0 {
            self.mean = sample;
            self.spread = sample / 2;
            self.margin = Duration::ZERO;
        } else if sample > self.usual_limit() + slack {
            self.widen(sample);
        }
        self.samples = (self.samples + 1).min(MEMORY);
        let weight = self.samples.max(4);
        self.spread = (self.spread * (weight - 1) + sample.abs_diff(self.mean)) / weight;
        self.mean = (self.mean * (weight - 1) + sample) / weight;
    }

    /// Makes room for another answer as late as this one, and half as much again.
    pub(super) fn widen(&mut self, sample: Duration) {
        self.margin = self.margin.max(sample * 3 / 2);
    }

    pub(super) fn relax(&mut self, elapsed: Duration) {
        if self.samples > 0 {
            self.margin = self.margin.mul_f64(0.5_f64.powf(elapsed.div_duration_f64(HALF_LIFE)));
        }
    }
}
