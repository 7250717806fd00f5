//! When a port was last heard, and when traffic last left it. Only the history of failures asks.

use std::time::Duration;

use sidestep_dataplane_ebpf::Long;
use sidestep_linux::since_boot;

/// In nanoseconds of the monotonic clock, or 0 for never.
#[derive(Default)]
pub(crate) struct Moments {
    heard: Long,
    left: Long,
    heard_before_leaving: Long,
}

impl Moments {
    pub(super) fn note_answer(&self, arrived: Duration) {
        self.heard.set(arrived.as_nanos() as u64);
    }

    pub(super) fn note_leaving(&self) {
        self.heard_before_leaving.set(self.heard.get());
        self.left.set(since_boot().as_nanos() as u64);
    }

    pub(super) fn forget(&self) {
        self.heard.set(0);
    }

    pub(crate) fn has_been_heard(&self) -> bool {
        self.heard.get() != 0
    }

    pub(crate) fn left(&self) -> Duration {
        Duration::from_nanos(self.left.get())
    }

    /// For how long no probe had been answered when traffic left.
    pub(crate) fn silence(&self) -> Option<Duration> {
        let heard = Some(self.heard_before_leaving.get()).filter(|&heard| heard != 0)?;
        Some(self.left().saturating_sub(Duration::from_nanos(heard)))
    }
}
