//! Logs a lasting error when it begins or changes, and again when it ends.

use anyhow::Result;

#[derive(Default)]
pub(crate) struct Trouble(Option<String>);

impl Trouble {
    pub(crate) fn current(&self) -> Option<&str> {
        self.0.as_deref()
    }

    pub(crate) fn note<T>(&mut self, what: &str, outcome: Result<T>) -> Option<T> {
        let trouble = outcome.as_ref().err().map(|error| format!("{error:#}"));
        match (std::mem::replace(&mut self.0, trouble), &self.0) {
            (old, Some(new)) if old.as_ref() != Some(new) => {
                tracing::warn!("{what}: {new}");
            }
            (Some(_), None) => tracing::info!("no longer so: {what}"),
            _ => {}
        }
        outcome.ok()
    }
}
