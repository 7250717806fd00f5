//! Keeps a link that has come back suspect for a while, and one that flaps for longer.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(20);
/// A link that fails again within this time is flapping, and its hold doubles.
const FLAP_WINDOW: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub(super) struct HoldDown {
    most: Duration,
    length: Duration,
    until: Option<Duration>,
    last_ended: Option<Duration>,
}

impl HoldDown {
    pub(super) fn new(most: Duration) -> Self {
        Self { most, length: Duration::ZERO, until: None, last_ended: None }
    }

    pub(super) fn is_on(&self) -> bool {
        self.until.is_some()
    }

    /// Call this when the link answers again, after a failure that began at `failed`.
    pub(super) fn start(&mut self, now: Duration, failed: Duration) {
        if !self.is_on() {
            let is_flapping = self.last_ended.is_some_and(|ended| failed < ended + FLAP_WINDOW);
            let length = if is_flapping { self.length * 2 } else { FIRST };
            self.length = length.min(self.most);
        }
        self.until = Some(now + self.length);
    }

    pub(super) fn note_answer(&mut self, now: Duration) {
        if self.until.take_if(|until| now >= *until).is_some() {
            self.last_ended = Some(now);
        }
    }
}
