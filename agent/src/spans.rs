//! Cuts the addresses into spans that are treated alike, from which both programs' indexes are
//! built.

use std::array::from_fn;

use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::Bucket;

/// Its first address, in the top bits, and its action.
pub(crate) type Span = (u128, u32);

/// The first and the last address, in the top bits.
pub(crate) fn bounds(prefix: IpNet) -> [u128; 2] {
    let first = match prefix {
        IpNet::V4(v4) => u128::from(v4.addr().to_bits()) << 96,
        IpNet::V6(v6) => v6.addr().to_bits(),
    };
    [first, first | u128::MAX.checked_shr(prefix.prefix_len().into()).unwrap_or(0)]
}

/// The prefixes are in order, so each follows those that cover it. Where none does, the action is
/// 0.
pub(crate) fn cut(prefixes: impl Iterator<Item = (IpNet, u32)>) -> Vec<Span> {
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

/// Each part is the place at which it starts, and its action.
pub(crate) fn bucket_of(parts: &[(u32, u32)]) -> Bucket {
    Bucket {
        ends: from_fn(|part| parts.get(part + 1).map_or(Bucket::LAST_PLACE, |it| it.0 - 1)),
        actions: from_fn(|part| parts.get(part).map_or(0, |it| it.1)),
    }
}
