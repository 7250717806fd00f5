//! When to ask a daemon next. It is handed the time, and touches no socket.

use std::time::{Duration, Instant};

/// Milliseconds from a sign of change to each question. FRR may not have read the update at first.
pub(super) const FRR_AFTER: [u64; 3] = [5, 60, 400];
/// BIRD shows a change only after its next calculation, of which there is one a second.
pub(super) const BIRD_AFTER: [u64; 6] = [5, 60, 400, 750, 1100, 2100];
/// zebra hears of a change only after the IGP's delay of SPF, which is up to a second by default.
pub(super) const ZEBRA_AFTER: [u64; 9] = [5, 30, 60, 120, 250, 500, 1050, 1500, 2500];
pub(super) const AT_REST: Duration = Duration::from_secs(10);
pub(super) const RECONNECT: Duration = Duration::from_millis(250);

pub(super) struct Schedule {
    after: &'static [u64],
    /// The last sign of change.
    sign: Option<Instant>,
    due: Instant,
}

impl Schedule {
    pub(super) fn new(now: Instant, after: &'static [u64]) -> Self {
        Self { after, sign: None, due: now }
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    pub(super) fn note_sign(&mut self, now: Instant) {
        self.sign = Some(now);
        self.due = self.due.min(now + Duration::from_millis(self.after[0]));
    }

    /// Notes a question that was put at `asked`. `rest` is the longest wait for the next one.
    pub(super) fn note_asked(&mut self, asked: Instant, rest: Duration) {
        let times =
            self.after.iter().filter_map(|&it| Some(self.sign? + Duration::from_millis(it)));
        self.due = times.filter(|&time| time > asked).fold(asked + rest, Instant::min);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_brings_a_few_questions_and_then_rest() {
        let start = Instant::now();
        let mut schedule = Schedule::new(start, &FRR_AFTER);
        schedule.note_asked(start, AT_REST);
        schedule.note_sign(start);
        let next = || {
            let due = schedule.due;
            schedule.note_asked(due, AT_REST);
            (due - start).as_millis()
        };
        assert_eq!(
            std::iter::repeat_with(next).take(5).collect::<Vec<_>>(),
            [5, 60, 400, 10_400, 20_400]
        );
    }
}
