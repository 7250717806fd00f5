//! Searches the index of prefixes.

use sidestep_dataplane_ebpf::router::{Slot, Span};

use crate::flow::Flow;
use crate::maps::SPANS;

/// What the index says of a destination: see [`Span::action`].
#[inline(always)]
pub(crate) fn find_span(slot: &Slot, flow: &Flow) -> Option<u32> {
    let address = (u64::from_be(flow.destination.0), u64::from_be(flow.destination.1));
    let bucket = slot.spans[usize::from(flow.family == 6)].bucket(address.0)?;
    let entry = SPANS.get(bucket)?;
    // Most addresses lie in the first spans of their bucket, and then nothing more is fetched.
    if address.0 < entry.head_ends[1] {
        let is_second = entry.head_ends[0] <= address.0;
        return Some(entry.head_actions[usize::from(is_second)]);
    }
    Some(search_bucket(bucket, address.0, address.1))
}

/// The action of the span that has an address, or 0.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn search_bucket(bucket: u32, high_half: u64, low_half: u64) -> u32 {
    let search = || {
        let (mut low, mut high) =
            (SPANS.get(bucket)?.bucket_start, SPANS.get(bucket + 1)?.bucket_start);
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
