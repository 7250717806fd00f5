//! Shows that long work is going on. Short work shows nothing.

use std::io::{IsTerminal, Write, stderr};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const QUIET_AT_FIRST: Duration = Duration::from_secs(1);

pub(crate) struct Meter {
    what: &'static str,
    is_terminal: bool,
    state: Mutex<State>,
}

struct State {
    done: u64,
    next: Instant,
    is_shown: bool,
}

impl Meter {
    pub(crate) fn new(what: &'static str) -> Self {
        let state = State { done: 0, next: Instant::now() + QUIET_AT_FIRST, is_shown: false };
        Self { what, is_terminal: stderr().is_terminal(), state: Mutex::new(state) }
    }

    pub(crate) fn advance(&self, more: u64, total: u64) {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.done += more;
        if Instant::now() < state.next {
            return;
        }
        // A log gets a line now and then; a terminal gets one line, rewritten.
        let (pause, end) = if self.is_terminal { (100, '\r') } else { (3000, '\n') };
        state.next = Instant::now() + Duration::from_millis(pause);
        state.is_shown = true;
        _ = write!(stderr(), "{}: {}%{end}", self.what, (100 * state.done / total.max(1)).min(100));
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if self.is_terminal && self.state.get_mut().is_ok_and(|state| state.is_shown) {
            _ = write!(stderr(), "{:width$}\r", "", width = self.what.len() + 6);
        }
    }
}
