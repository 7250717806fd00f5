//! Searches the index of prefixes.

use sidestep_dataplane_ebpf::router::{Bucket, Slot, Span};

use crate::flow::Flow;
use crate::maps::{BUCKETS, SPANS};

/// What the index says of a destination: see [`Span::action`].
#[inline(always)]
pub(crate) fn find_span(slot: &Slot, flow: &Flow) -> Option<u32> {
    let high_half = u64::from_be(flow.destination.0);
    let action = match slot.spans[usize::from(flow.family == 6)].locate(high_half) {
        Ok((bucket, place)) => BUCKETS.get(bucket)?.action_at(place),
        Err(action) => action,
    };
    Some(match action.checked_sub(Bucket::SEARCH) {
        Some(first) => search_spans(first, high_half, u64::from_be(flow.destination.1)),
        None => action,
    })
}

/// The action of the span that has an address, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn search_spans(first: u32, high_half: u64, low_half: u64) -> u32 {
    let search = || {
        let (mut low, mut high) = (first, SPANS.get(first)?.search_until);
        for _ in 0..Span::MAX_STEPS {
            if low >= high {
                break;
            }
            let middle = (low + high).div_ceil(2);
            let [first_high, first_low] = SPANS.get(middle)?.first;
            let is_before = (first_high, first_low) <= (high_half, low_half);
            (low, high) = if is_before { (middle, high) } else { (low, middle - 1) };
        }
        Some(SPANS.get(low)?.action)
    };
    search().unwrap_or(0)
}
