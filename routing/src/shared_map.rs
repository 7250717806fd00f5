//! A map whose equal values are stored once. A million routes have only a few different ones.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use crate::kernel::Key;
use crate::key_map::KeyMap;

/// Keys with equal values have the same id, until the map next changes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ValueId(u32);

/// Its values are lists.
pub(crate) struct SharedMap<T> {
    ids: KeyMap<ValueId>,
    values: Values<T>,
}

struct Values<T> {
    ids: HashMap<Arc<[T]>, ValueId>,
    /// Each value, and how many keys have it.
    slots: Vec<Option<(Arc<[T]>, u32)>>,
    free: Vec<ValueId>,
    /// How many items all the lists have together.
    items: usize,
}

impl<T: Eq + Hash> Values<T> {
    fn get(&self, id: ValueId) -> &[T] {
        self.slots[id.0 as usize].as_ref().map_or(&[], |(value, _)| value)
    }

    fn hold(&mut self, value: Vec<T>) -> ValueId {
        let id = self.ids.get(&value[..]).copied().unwrap_or_else(|| self.add(value.into()));
        self.hold_again(id);
        id
    }

    fn add(&mut self, value: Arc<[T]>) -> ValueId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            ValueId(self.slots.len() as u32 - 1)
        });
        self.items += value.len();
        self.ids.insert(value.clone(), id);
        self.slots[id.0 as usize] = Some((value, 0));
        id
    }

    fn hold_again(&mut self, id: ValueId) {
        if let Some((_, users)) = &mut self.slots[id.0 as usize] {
            *users += 1;
        }
    }

    fn release(&mut self, id: ValueId) {
        let slot = &mut self.slots[id.0 as usize];
        let Some((value, users)) = slot else { return };
        *users -= 1;
        if *users == 0 {
            self.items -= value.len();
            self.ids.remove(value);
            self.free.push(id);
            *slot = None;
        }
    }

    /// What `read` makes of each value, by its id.
    fn each<U>(&self, read: impl Fn(&[T]) -> Option<U>) -> Vec<Option<U>> {
        self.slots.iter().map(|slot| read(&slot.as_ref()?.0)).collect()
    }
}

impl<T> Default for SharedMap<T> {
    fn default() -> Self {
        let values = Values { ids: HashMap::new(), slots: Vec::new(), free: Vec::new(), items: 0 };
        Self { ids: KeyMap::default(), values }
    }
}

impl<T: Eq + Hash> SharedMap<T> {
    pub(crate) fn len(&self) -> usize {
        self.ids.len()
    }

    /// The items of all the different lists.
    pub(crate) fn items(&self) -> impl Iterator<Item = &T> {
        self.values.slots.iter().flatten().flat_map(|(value, _)| value.iter())
    }

    pub(crate) fn item_count(&self) -> usize {
        self.values.items
    }

    pub(crate) fn id(&self, key: Key) -> Option<ValueId> {
        self.ids.get(key).copied()
    }

    pub(crate) fn get(&self, key: Key) -> Option<&[T]> {
        self.id(key).map(|id| self.values.get(id))
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.ids.keys()
    }

    pub(crate) fn set(&mut self, key: Key, value: Option<Vec<T>>) {
        let old = match value {
            Some(value) => self.ids.insert(key, self.values.hold(value)),
            None => self.ids.remove(key),
        };
        if let Some(old) = old {
            self.values.release(old);
        }
    }

    /// The keys whose lists have a matching item. It looks at no key unless some list has one.
    pub(crate) fn keys_where(&self, matches: impl Fn(&T) -> bool) -> impl Iterator<Item = Key> {
        let found = self.values.each(|list| list.iter().any(&matches).then_some(()));
        let entries = found.contains(&Some(())).then(|| self.ids.iter()).into_iter().flatten();
        entries.filter(move |(_, id)| found[id.0 as usize].is_some()).map(|(key, _)| key)
    }

    /// Takes items out of the lists of the keys that `applies` to. A key goes with its last item.
    pub(crate) fn remove_items(
        &mut self,
        applies: impl Fn(Key) -> bool,
        is_gone: impl Fn(&T) -> bool,
        mut note_changed: impl FnMut(Key),
    ) where
        T: Clone,
    {
        let shortened = self.values.each(|list| {
            let rest = || list.iter().filter(|item| !is_gone(item)).cloned().collect::<Vec<_>>();
            list.iter().any(&is_gone).then(rest)
        });
        if shortened.iter().all(Option::is_none) {
            return;
        }
        let mut hold = |rest: Vec<T>| (!rest.is_empty()).then(|| self.values.hold(rest));
        // By the old list's id: `None` if it is unchanged, and `Some(None)` if nothing is left of
        // it.
        let successors: Vec<_> = shortened.into_iter().map(|rest| rest.map(&mut hold)).collect();
        self.ids.retain(|key, id| {
            let Some(successor) = successors[id.0 as usize].filter(|_| applies(key)) else {
                return true;
            };
            note_changed(key);
            self.values.release(*id);
            let Some(new) = successor else { return false };
            self.values.hold_again(new);
            *id = new;
            true
        });
        successors.into_iter().flatten().flatten().for_each(|id| self.values.release(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_kept_once_and_only_while_a_key_has_it() {
        let (mut map, mut changed) = (SharedMap::default(), Vec::new());
        for (label, list) in (0..).zip([&[1, 2][..], &[1, 2], &[2], &[1], &[1]]) {
            map.set(Key::Label(label), Some(list.into()));
        }
        assert_eq!(map.item_count(), 4);
        map.remove_items(|key| key != Key::Label(4), |item| *item == 1, |key| changed.push(key));
        assert_eq!(changed, [0, 1, 3].map(Key::Label));
        assert_eq!((map.len(), map.item_count()), (4, 2));
        assert_eq!(Vec::from_iter(map.keys_where(|item| *item == 2)), [0, 1, 2].map(Key::Label));
        (0..5).for_each(|label| map.set(Key::Label(label), None));
        assert_eq!((map.len(), map.item_count()), (0, 0));
    }
}
