//! Searches a router's sorted tables.
//!
//! The verifier asks every router about one destination, and then about the next. A binary search
//! of so many tables misses the cache at each step, so the place of the last answer is tried first.

use std::cell::RefCell;

/// A table shorter than this is searched without a hint.
const LONG: usize = 64;
const HINT_BITS: u32 = 15;
/// How many entries from the last answer on are looked at.
const WINDOW: usize = 3;

thread_local! {
    /// Tables may share a hint, which only makes it less often right.
    static HINTS: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

/// Each `part` of a table has a hint of its own.
pub(super) fn find<T, K: Ord>(
    sorted: &[T],
    part: usize,
    key: K,
    key_of: impl Fn(&T) -> K,
) -> Option<&T> {
    if sorted.len() < LONG {
        return sorted.get(sorted.binary_search_by_key(&key, key_of).ok()?);
    }
    let slot = ((sorted.as_ptr().addr() + part) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        >> (64 - HINT_BITS);
    HINTS.with_borrow_mut(|hints| {
        hints.resize(1 << HINT_BITS, 0);
        let hint = &mut hints[slot as usize];
        let mut nearby = sorted.iter().enumerate().skip(*hint as usize).take(WINDOW);
        let found = match nearby.find(|(_, entry)| key_of(entry) == key) {
            Some((position, _)) => position,
            None => sorted.binary_search_by_key(&key, &key_of).ok()?,
        };
        *hint = found as u32;
        Some(&sorted[found])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_was_asked_before_changes_no_answer() {
        let (sorted, mut random) =
            (Vec::from_iter((0..500).step_by(2)), fastrand::Rng::with_seed(1));
        for key in (0..510).chain((0..2000).map(|_| random.u32(..510))) {
            assert_eq!(find(&sorted, 0, key, |it| *it), sorted.iter().find(|it| **it == key));
        }
    }
}
