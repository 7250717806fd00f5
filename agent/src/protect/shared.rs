//! The protector, for the tasks that take turns at it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use sidestep_api::agent::Status;

use super::protector::Protector;
use crate::operator::{Inspected, SharedRouter};

#[derive(Clone)]
pub(super) struct Shared(Arc<Mutex<Protector>>);

impl Shared {
    pub(super) fn new(protector: Protector) -> Self {
        Self(Arc::new(Mutex::new(protector)))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Protector> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SharedRouter for Shared {
    fn inspect<T>(&self, question: impl FnOnce(&mut dyn Inspected) -> T) -> T {
        question(&mut *self.lock())
    }

    async fn status(&self) -> Result<Status> {
        self.lock().status()
    }
}
