//! When the routing daemon last heard from us of each interface.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

/// The threads that tell the daemon share it with the history of failures.
#[derive(Clone, Default)]
pub(crate) struct Told(Arc<Mutex<HashMap<String, u64>>>);

impl Told {
    pub(super) fn note(&self, interface: &str) {
        let mut times = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        times.insert(interface.into(), sidestep_api::unix_us());
    }

    /// In microseconds since 1970.
    pub(crate) fn of(&self, interface: &str) -> Option<u64> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(interface).copied()
    }
}
