//! The router, for the tasks that take turns at it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use sidestep_api::agent::Status;

use super::Router;
use crate::operator::{Inspected, SharedRouter};

/// How long a question about the router waits for its switch.
const SWITCH_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Shared(Arc<Mutex<Router>>);

impl Shared {
    pub(crate) fn new(router: Router) -> Self {
        Self(Arc::new(Mutex::new(router)))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Router> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Reads the counters of a software switch, if there is one.
    pub(crate) async fn ask_switch(&self) -> Result<()> {
        let Some(counting) = self.lock().read_switch_counters() else { return Ok(()) };
        let counters = tokio::time::timeout(SWITCH_PATIENCE, counting).await??;
        self.lock().note_switch_counters(counters);
        Ok(())
    }
}

impl SharedRouter for Shared {
    fn inspect<T>(&self, question: impl FnOnce(&mut dyn Inspected) -> T) -> T {
        question(&mut *self.lock())
    }

    /// If a software switch does not answer, its last counters stand.
    async fn status(&self) -> Result<Status> {
        if let Err(error) = self.ask_switch().await {
            tracing::warn!("cannot read the switch's counters: {error:#}");
        }
        self.lock().status()
    }
}
