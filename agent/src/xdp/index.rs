//! Builds the index of prefixes that the program searches by itself.

use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{Bucket, Span, SpanTable};

use crate::spans::{bucket_of, cut};

/// Prefixes cluster, so a small table gets more buckets than its spans would fill.
const FEWEST_BUCKETS: u32 = 256;

/// One family's part of the index.
pub(super) struct Index {
    pub spans: Vec<Span>,
    pub buckets: Vec<Bucket>,
    first: Room,
    base: u64,
    shift: u32,
}

/// Numbers of entries, or places in the two maps.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub spans: u32,
    pub buckets: u32,
}

impl Room {
    /// The room that so many slots take, with this many prefixes of both families in each.
    pub(super) const fn of(slots: u32, prefixes: u32) -> Self {
        Self { spans: slots * (2 * prefixes + 2), buckets: slots * (prefixes + 2 * FEWEST_BUCKETS) }
    }
}

impl Index {
    /// `first` is where in the maps it will be.
    pub(super) fn new(first: Room, prefixes: impl Iterator<Item = (IpNet, u32)>) -> Self {
        let span = |(start, action): (u128, u32)| Span {
            first: [(start >> 64) as u64, start as u64],
            action,
            search_until: 0,
        };
        let spans: Vec<_> = cut(prefixes).into_iter().map(span).collect();
        let base = spans.get(1).map_or(0, |span| span.first[0]);
        let range = spans[spans.len() - 1].first[0] - base;
        let most = u64::from(FEWEST_BUCKETS).max(spans.len() as u64 / 2);
        let shift = (range / most + 1).next_power_of_two().ilog2().max(1);
        let mut index = Self { spans, buckets: Vec::new(), first, base, shift };
        let mut next = 1;
        for number in 0..=range >> shift {
            let is_in_it = |span: &&Span| (span.first[0] - base) >> shift == number;
            let count = index.spans[next..].iter().take_while(is_in_it).count();
            index.add_bucket(next - 1, next + count - 1);
            next += count;
        }
        index
    }

    /// Adds the bucket of the spans from `first` to `last`. The bucket begins inside `first`.
    fn add_bucket(&mut self, first: usize, last: usize) {
        let search_from = |span: usize| Bucket::SEARCH + self.first.spans + span as u32;
        // Where each part starts, its first span, and its action.
        let mut parts = vec![(0, first, self.spans[first].action)];
        for (number, span) in (first + 1..).zip(&self.spans[first + 1..=last]) {
            let offset = span.first[0] - self.base;
            let place = SpanTable::place(offset, self.shift);
            let finer_bits = offset & ((1 << self.shift.saturating_sub(31)) - 1) | span.first[1];
            let mut earliest = number - 1;
            while let Some((_, span, _)) = parts.pop_if(|(start, ..)| *start >= place) {
                earliest = span;
            }
            // If several spans share a place, the program must search among them.
            if finer_bits != 0 {
                parts.push((place, earliest, search_from(earliest)));
            }
            parts.push((place + u32::from(finer_bits != 0), number, span.action));
        }
        if let Some([(_, span, action), _, ..]) = parts.get_mut(Bucket::PARTS - 1..) {
            *action = search_from(*span);
        }
        parts.truncate(Bucket::PARTS);
        self.spans[first..=last]
            .iter_mut()
            .for_each(|span| span.search_until = self.first.spans + last as u32);
        let parts: Vec<_> = parts.into_iter().map(|(start, _, action)| (start, action)).collect();
        self.buckets.push(bucket_of(&parts));
    }

    pub(super) fn describe(&self, table: &SpanTable) {
        table.base.set(self.base);
        table.shift.set(self.shift);
        table.first.set(self.first.buckets);
        table.buckets.set(self.buckets.len() as u32);
        table.outside[0].set(self.spans[0].action);
        table.outside[1].set(self.spans[self.spans.len() - 1].action);
    }

    /// Where the next index can start.
    pub(super) fn end(&self) -> Room {
        Room {
            spans: self.first.spans + self.spans.len() as u32,
            buckets: self.first.buckets + self.buckets.len() as u32,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::Ipv6Addr;

    use super::*;
    use crate::spans::bounds;

    fn look_up(index: &Index, table: &SpanTable, address: Ipv6Addr) -> u32 {
        let halves = [(address.to_bits() >> 64) as u64, address.to_bits() as u64];
        let action = match table.locate(halves[0]) {
            Ok((bucket, place)) => index.buckets[bucket as usize].action_at(place),
            Err(action) => action,
        };
        let Some(first) = action.checked_sub(Bucket::SEARCH) else { return action };
        let spans =
            &index.spans[first as usize..=index.spans[first as usize].search_until as usize];
        spans.iter().rfind(|span| span.first <= halves).unwrap().action
    }

    #[test]
    fn the_index_gives_the_longest_match() {
        let mut random = fastrand::Rng::with_seed(3);
        for round in 0..2000 {
            // Addresses differ in a few bits, so that prefixes nest and touch.
            let mask = (0..6).fold(0, |mask, _| mask | 1_u128 << random.u32(..128));
            let background = [0, u128::MAX, random.u128(..)][round % 3];
            let mut address = || Ipv6Addr::from_bits(background ^ random.u128(..) & mask);
            let addresses: Vec<_> = (0..40).map(|_| address()).collect();
            let prefix = |&address: &Ipv6Addr| {
                (IpNet::new_assert(address.into(), random.u8(..=128)).trunc(), random.u32(..4))
            };
            let prefixes: BTreeMap<_, _> = addresses[..round % 20].iter().map(prefix).collect();
            let rules = prefixes.iter().map(|(&prefix, &action)| (prefix, action));
            let index = Index::new(Room::of(0, 0), rules);
            let (end, room) = (index.end(), Room::of(1, prefixes.len() as u32));
            assert!(end.spans < room.spans && end.buckets <= room.buckets - FEWEST_BUCKETS);
            let table = SpanTable::default();
            index.describe(&table);

            let edges = prefixes.keys().flat_map(|&prefix| bounds(prefix));
            let edges = edges.flat_map(|it| [it.wrapping_sub(1), it, it.wrapping_add(1)]);
            for address in edges.map(Ipv6Addr::from_bits).chain(addresses) {
                let covering =
                    prefixes.iter().filter(|(it, _)| it.contains(&std::net::IpAddr::V6(address)));
                let longest = covering.max_by_key(|(it, _)| it.prefix_len());
                assert_eq!(
                    look_up(&index, &table, address),
                    longest.map_or(0, |(_, &action)| action),
                    "{address} in {prefixes:?}"
                );
            }
        }
    }
}
