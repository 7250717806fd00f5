//! Turns test packets' arrival times into loss and outage.

use std::time::Duration;

use serde::Serialize;

/// With no loss, the outage is looked for from the start of the cut to this long after its end.
const AROUND_CUT: Duration = Duration::from_millis(5);
/// How many arrivals on each side of the outage a trial keeps, for plotting.
const PLOTTED: usize = 200;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Delivery {
    pub sent: u64,
    pub lost: u64,
    pub duplicates: u64,
    /// Test packets that arrived after a later one.
    pub reordered: u64,
    /// The longest time between two arrivals, less one sending interval.
    pub longest_gap_us: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Trial {
    #[serde(flatten)]
    pub delivery: Delivery,
    pub recovered: bool,
    pub outage_us: Option<f64>,
    /// Whether test packets were arriving before the cut, with none lost.
    #[serde(skip)]
    pub was_clean_before: bool,
    /// The test packets around the outage: number, and microseconds after the last one before it.
    pub arrivals: Vec<(u64, f64)>,
}

pub(super) struct Arrivals {
    interval: Duration,
    pub sent: u64,
    /// When each test packet arrived, by its number.
    times: Vec<Option<Duration>>,
    received: u64,
    duplicates: u64,
    reordered: u64,
}

fn microseconds(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1000.0
}

impl Arrivals {
    pub(super) fn new(interval: Duration) -> Self {
        Self { interval, sent: 0, times: Vec::new(), received: 0, duplicates: 0, reordered: 0 }
    }

    pub(super) fn note(&mut self, number: u64, time: Duration) {
        let number = number as usize;
        let is_late = number < self.times.len();
        self.times.resize(self.times.len().max(number + 1), None);
        if self.times[number].is_some() {
            self.duplicates += 1;
        } else {
            self.times[number] = Some(time);
            self.received += 1;
            self.reordered += u64::from(is_late);
        }
    }

    pub(super) fn is_complete(&self) -> bool {
        self.received >= self.sent
    }

    /// Whether the latest `run` test packets all came, with at most `on_the_way` sent since.
    pub(super) fn is_flowing(&self, run: u64, sent: u64, on_the_way: u64) -> bool {
        self.times.len() as u64 + on_the_way >= sent
            && self.times.iter().rev().take(run as usize).all(Option::is_some)
    }

    /// The longest wait for a test packet that overlaps a span of time.
    fn longest_gap(&self, from: Duration, to: Duration) -> f64 {
        let mut times: Vec<_> = self.times.iter().flatten().copied().collect();
        times.sort_unstable();
        let gaps = times
            .windows(2)
            .filter(|pair| pair[1] >= from && pair[0] <= to)
            .map(|pair| pair[1] - pair[0]);
        microseconds(gaps.max().unwrap_or_default().saturating_sub(self.interval))
    }

    pub(super) fn delivery(&self) -> Delivery {
        Delivery {
            sent: self.sent,
            lost: self.sent.saturating_sub(self.received),
            duplicates: self.duplicates,
            reordered: self.reordered,
            longest_gap_us: self.longest_gap(Duration::ZERO, Duration::MAX),
        }
    }

    /// `cut` is when the cut began and when it was complete.
    pub(super) fn trial(&self, cut: [Duration; 2]) -> Trial {
        let time = |number: usize| self.times.get(number).copied().flatten();
        let mut lost = (0..self.sent as usize).filter(|&number| time(number).is_none());
        let first_lost = lost.next();
        let (outage_us, before, after) = match first_lost.zip(lost.next_back().or(first_lost)) {
            Some((first, last)) => {
                let start = first.checked_sub(1).and_then(time).unwrap_or(cut[0]);
                let outage = time(last + 1).map(|end| end.saturating_sub(start + self.interval));
                (outage.map(microseconds), first, last + 1)
            }
            None => {
                let at_cut = self.times.iter().position(|time| *time >= Some(cut[0])).unwrap_or(0);
                (Some(self.longest_gap(cut[0], cut[1] + AROUND_CUT)), at_cut, at_cut)
            }
        };
        let origin = before.checked_sub(1).and_then(time).unwrap_or(cut[0]);
        let plotted = (before.saturating_sub(PLOTTED)..before).chain(after..after + PLOTTED);
        let since =
            |time: Duration| (time.as_nanos() as i128 - origin.as_nanos() as i128) as f64 / 1000.0;
        let arrivals = plotted.filter_map(|number| Some((number as u64, since(time(number)?))));
        let last_before = self.times.iter().rposition(|time| time.is_some_and(|it| it < cut[0]));
        Trial {
            was_clean_before: last_before.is_some_and(|last| first_lost.is_none_or(|it| it > last)),
            delivery: self.delivery(),
            recovered: outage_us.is_some(),
            outage_us,
            arrivals: arrivals.collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ten test packets 10 us apart, cut at 30 us; these arrive, as number and time.
    fn trial(received: &[(u64, u64)]) -> Trial {
        let mut arrivals = Arrivals::new(Duration::from_micros(10));
        arrivals.sent = 10;
        received
            .iter()
            .for_each(|&(number, time)| arrivals.note(number, Duration::from_micros(time)));
        arrivals.trial([Duration::from_micros(30); 2])
    }

    fn on_time(numbers: &[u64]) -> Vec<(u64, u64)> {
        numbers.iter().map(|&number| (number, 10 * number)).collect()
    }

    #[test]
    fn the_outage_spans_the_first_loss_to_the_last() {
        let trial = trial(&on_time(&[0, 1, 2, 5, 8, 9]));
        assert_eq!((trial.delivery.lost, trial.outage_us), (4, Some(50.0)));
    }

    #[test]
    fn a_trial_is_clean_only_if_nothing_was_lost_before_the_cut() {
        let is_clean = |numbers: &[u64]| trial(&on_time(numbers)).was_clean_before;
        assert!(is_clean(&[0, 1, 2, 8, 9]));
        assert!(!is_clean(&[0, 2, 8, 9]) && !is_clean(&[8, 9]));
    }

    #[test]
    fn traffic_that_never_returns_has_no_outage_figure() {
        let trial = trial(&on_time(&[0, 1, 2]));
        assert_eq!((trial.delivery.lost, trial.recovered, trial.outage_us), (7, false, None));
    }

    #[test]
    fn with_no_loss_the_outage_is_the_longest_gap() {
        let delayed: Vec<_> =
            (0..10).map(|number| (number, 10 * number + if number > 3 { 70 } else { 0 })).collect();
        assert_eq!(trial(&delayed).outage_us, Some(70.0));
    }

    #[test]
    fn duplicates_and_late_packets_are_counted_and_are_no_loss() {
        let delivery = trial(&on_time(&[0, 1, 1, 3, 2, 4, 5, 6, 7, 8, 9])).delivery;
        assert_eq!((delivery.lost, delivery.duplicates, delivery.reordered), (0, 1, 1));
    }
}
