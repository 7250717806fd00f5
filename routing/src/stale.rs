//! The routes that must be looked at again.

use crate::kernel::Key;
use crate::key_map::KeySet;

#[derive(Default)]
pub(crate) struct Stale {
    /// Each has changed by itself.
    changed: KeySet,
    /// One event has put all these in doubt. There may be a million, so they wait for the others.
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
        let changed = self.changed.pop().inspect(|&key| _ = self.doubted.remove(key));
        changed.or_else(|| self.doubted.pop())
    }
}
