//! When the interfaces, the routing rules and the firewall are next read.

use std::time::{Duration, Instant};

/// Some settings change with no notice, so they are read at least this often.
const MOST_BETWEEN_SURVEYS: Duration = Duration::from_secs(1);
/// Notices about interfaces come in bursts, and a survey is costly.
pub(super) const LEAST_BETWEEN_SURVEYS: Duration = Duration::from_millis(10);

pub(super) struct SurveyTimer {
    last: Instant,
    due: Instant,
}

impl SurveyTimer {
    pub(super) fn new(now: Instant) -> Self {
        Self { last: now, due: now }
    }

    pub(super) fn due(&self) -> Instant {
        self.due
    }

    pub(super) fn note_survey(&mut self, now: Instant) {
        self.last = now;
        self.due = now + MOST_BETWEEN_SURVEYS;
    }

    pub(super) fn ask_soon(&mut self) {
        self.due = self.due.min(self.last + LEAST_BETWEEN_SURVEYS);
    }

    pub(super) fn ask_at_once(&mut self) {
        self.due = self.last;
    }
}
