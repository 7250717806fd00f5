//! Builds the index of prefixes that the program searches by itself.

use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{Span, SpanTable};

/// One family's part of the index.
pub(super) struct Index {
    pub spans: Vec<Span>,
    base: u64,
    shift: u32,
}

/// How many entries this many prefixes may take.
pub(super) const fn room_for(prefixes: u32) -> u32 {
    2 * prefixes + 4
}

/// The first and the last address, in the top bits.
fn bounds(prefix: IpNet) -> [u128; 2] {
    let first = match prefix {
        IpNet::V4(v4) => u128::from(v4.addr().to_bits()) << 96,
        IpNet::V6(v6) => v6.addr().to_bits(),
    };
    [first, first | u128::MAX.checked_shr(prefix.prefix_len().into()).unwrap_or(0)]
}

/// Where each span starts, and its action. The prefixes are in order, so each follows those that cover it.
fn cut(prefixes: impl Iterator<Item = (IpNet, u32)>) -> Vec<(u128, u32)> {
    let mut spans = vec![(0, 0)];
    let mut start = |first: u128, action: u32| {
        spans.pop_if(|(last_start, _)| *last_start == first);
        if spans.last().is_none_or(|&(_, before)| before != action) {
            spans.push((first, action));
        }
    };
    // The last address and the action of each prefix that covers this point.
    let mut open: Vec<(u128, u32)> = Vec::new();
    for next in prefixes.map(|(prefix, action)| Some((bounds(prefix), action))).chain([None]) {
        let ends_before =
            |(last, _): &mut (u128, u32)| next.is_none_or(|([first, _], _)| *last < first);
        while let Some((last, _)) = open.pop_if(ends_before) {
            if let Some(after) = last.checked_add(1) {
                start(after, open.last().map_or(0, |&(_, action)| action));
            }
        }
        if let Some(([first, last], action)) = next {
            start(first, action);
            open.push((last, action));
        }
    }
    spans
}

impl Index {
    /// `first` is where in `SPANS` it will be.
    pub(super) fn new(first: u32, prefixes: impl Iterator<Item = (IpNet, u32)>) -> Self {
        let starts = cut(prefixes);
        let high = |index: usize| starts.get(index).map_or(0, |(start, _)| (start >> 64) as u64);
        let (count, base) = (starts.len(), high(1));
        let width = (high(count - 1).saturating_sub(base) / count as u64).saturating_add(1);
        let shift = width.checked_next_power_of_two().map_or(63, u64::ilog2);

        let mut span = 0;
        // One more entry ends the last bucket.
        let entry = |bucket: usize| {
            let begins = (u128::from(base) + ((bucket as u128) << shift)).saturating_mul(1 << 64);
            while bucket > 0
                && span + 1 < count
                && (starts[span + 1].0 <= begins || bucket == count)
            {
                span += 1;
            }
            let (start, action) = starts.get(bucket).copied().unwrap_or_default();
            let end = |span: usize| starts.get(span + 1).map_or(u128::MAX, |(next, _)| *next);
            // If the high half cannot tell the two apart, only the first is of use.
            let last = if end(span) as u64 == 0 { span + 1 } else { span };
            Span {
                head_actions: [span, last]
                    .map(|it| starts.get(it).map_or(0, |(_, action)| *action)),
                head_ends: [span, last].map(|it| (end(it) >> 64) as u64),
                first: [(start >> 64) as u64, start as u64],
                action,
                bucket_start: first + span as u32,
            }
        };
        Self { spans: (0..=count).map(entry).collect(), base, shift }
    }

    pub(super) fn describe(&self, first: u32, table: &SpanTable) {
        table.base.set(self.base);
        table.shift.set(self.shift);
        table.first.set(first);
        table.buckets.set(self.spans.len() as u32 - 1);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::Ipv6Addr;

    use super::*;

    #[test]
    fn each_bucket_holds_the_span_of_the_longest_match() {
        let mut random = fastrand::Rng::with_seed(3);
        for round in 0..300 {
            // Addresses differ in a few bits, so that prefixes nest and touch.
            let mask = (0..6).fold(0, |mask, _| mask | 1_u128 << random.u32(..128));
            let background = [0, u128::MAX, random.u128(..)][round % 3];
            let mut address = || Ipv6Addr::from_bits(background ^ random.u128(..) & mask);
            let addresses: Vec<_> = (0..40).map(|_| address()).collect();
            let prefix = |&address: &Ipv6Addr| {
                (IpNet::new_assert(address.into(), random.u8(..=128)).trunc(), random.u32(..4))
            };
            let prefixes: BTreeMap<_, _> = addresses[..round % 20].iter().map(prefix).collect();
            let index = Index::new(0, prefixes.iter().map(|(&prefix, &action)| (prefix, action)));
            assert!(index.spans.len() as u32 <= room_for(prefixes.len() as u32) - 2);
            let table = SpanTable::default();
            index.describe(0, &table);

            for address in addresses {
                let halves = [(address.to_bits() >> 64) as u64, address.to_bits() as u64];
                let bucket = table.bucket(halves[0]).unwrap() as usize;
                let [low, high] =
                    [bucket, bucket + 1].map(|it| index.spans[it].bucket_start as usize);
                let span =
                    index.spans[low..=high].iter().rfind(|span| span.first <= halves).unwrap();
                let Span { head_actions, head_ends, .. } = index.spans[bucket];
                if halves[0] < head_ends[1] {
                    assert_eq!(head_actions[usize::from(head_ends[0] <= halves[0])], span.action);
                }
                let covering =
                    prefixes.iter().filter(|(it, _)| it.contains(&std::net::IpAddr::V6(address)));
                let longest = covering.max_by_key(|(it, _)| it.prefix_len());
                assert_eq!(
                    span.action,
                    longest.map_or(0, |(_, &action)| action),
                    "{address} in {prefixes:?}"
                );
            }
        }
    }
}
