//! The routes that must be looked at again.

use crate::kernel::Key;
use crate::key_map::KeySet;

#[derive(Default)]
pub(crate) struct Stale {
    /// Routes that have each had a notice of their own.
    changed: KeySet,
    /// Routes that one event has put in doubt together. There may be a million, so they wait for
    /// the others.
    doubted: KeySet,
}

impl Stale {
    pub(crate) fn note(&mut self, key: Key) {
        self.changed.insert(key, ());
    }

    pub(crate) fn doubt(&mut self, keys: impl IntoIterator<Item = Key>) {
        self.doubted.extend(keys);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.changed.is_empty() && self.doubted.is_empty()
    }

    pub(crate) fn pop(&mut self) -> Option<Key> {
        let Some(key) = self.changed.pop() else { return self.doubted.pop() };
        self.doubted.remove(key);
        Some(key)
    }
}
