//! Lets the first copy of a hitless packet through, and drops the second (RFC 8964).
//!
//! A word of the history holds a bit for each of 32 sequence numbers, under a tag that says which
//! 32. One atomic exchange tests and sets a bit, so copies may arrive on two CPUs at once. There is
//! no window to keep up with, so the numbers may wrap or jump.

use aya_ebpf::helpers::generated::bpf_ktime_get_coarse_ns;
use sidestep_dataplane_ebpf::Long;
use sidestep_dataplane_ebpf::frame::CONTROL_WORD_LEN;
use sidestep_dataplane_ebpf::router::{
    Drop, Event, HISTORY_WORDS, LONGEST_SKEW, LabelEntry, MAX_SERVICES, SEQUENCE_MASK, Service,
    ServiceCounters, State, ticks,
};

use crate::atomic::compare_exchange;
use crate::job::Job;
use crate::maps::{HISTORY, SERVICE_COUNTS, this_cpu};
use crate::support::{kernel_tick, opaque};
use crate::verdict::{Next, Verdict};

/// An exchange fails only if another CPU has set one of the word's bits, or its tag.
const MOST_TRIES: usize = 34;

/// Returns `None` for a service that the maps have no room for.
#[inline(always)]
fn is_first_copy(state: &State, service: u32, copy: u32, number: u32) -> Option<bool> {
    let shared = &state.services[opaque(service.into()) as usize % MAX_SERVICES];
    let counters = this_cpu(&SERVICE_COUNTS, service)?;
    let now = coarse_time(counters);
    let copy = opaque(copy.into()) as usize & 1;
    let other = &shared.missed_since[copy ^ 1];
    // This comes before the exchange, so that the other copy cannot clear it too early.
    if other.get() == 0 {
        other.set(now);
    }
    let place = service * HISTORY_WORDS + (number >> 5) % HISTORY_WORDS;
    let (tag, bit) = (generation(shared, now) << 23 | number >> 5, 1 << (number & 31));
    let is_first = try_to_mark(HISTORY.get(place)?, tag, bit)
        .unwrap_or_else(|| mark_after_a_race(place, tag, bit) != 0);
    shared.missed_since[copy].set(0);
    if !is_first {
        other.set(0);
    }
    counters.copies[copy] += 1;
    counters.packets += u64::from(is_first);
    Some(is_first)
}

/// The time in [`ticks`]. The kernel's coarse clock moves only with its own tick, which is cheaper
/// to read.
#[inline(always)]
fn coarse_time(memory: &mut ServiceCounters) -> u32 {
    let tick = kernel_tick() as u32;
    if memory.kernel_tick != tick || memory.time == 0 {
        // SAFETY: the helper takes no arguments.
        (memory.kernel_tick, memory.time) = (tick, ticks(unsafe { bpf_ktime_get_coarse_ns() }));
    }
    memory.time
}

/// A pause starts a new generation, which forgets all numbers: the ingress may have rebooted.
#[inline(always)]
fn generation(service: &Service, now: u32) -> u32 {
    let clock = service.clock.get();
    let (generation, pause) = ((clock >> 32) as u32, now.wrapping_sub(clock as u32));
    // Another CPU may have read the time just after this one.
    if pause == 0 || pause.wrapping_neg() < LONGEST_SKEW {
        return generation;
    }
    let next = generation.wrapping_add(u32::from(pause > LONGEST_SKEW));
    match compare_exchange(&service.clock, clock, u64::from(next) << 32 | u64::from(now)) {
        found if found == clock => next,
        found => (found >> 32) as u32,
    }
}

/// Returns whether the bit was clear, or `None` if another CPU changed the word meanwhile.
#[inline(always)]
fn try_to_mark(word: &Long, tag: u32, bit: u32) -> Option<bool> {
    let (expected, bit) = (word.get(), u64::from(bit));
    let marks = if (expected >> 32) as u32 == tag { expected } else { u64::from(tag) << 32 };
    if marks & bit != 0 {
        return Some(false);
    }
    (compare_exchange(word, expected, marks | bit) == expected).then_some(true)
}

/// Returns 1 if the bit was clear. Only this rare case pays for a call.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn mark_after_a_race(place: u32, tag: u32, bit: u32) -> u32 {
    let Some(word) = HISTORY.get(place) else { return 1 };
    (0..MOST_TRIES).find_map(|_| try_to_mark(word, tag, bit)).unwrap_or(true).into()
}

/// The sequence number in the control word at this offset, if that is one.
#[inline(always)]
pub(crate) fn sequence_number<W>(job: &Job<W>, offset: usize) -> Option<u32> {
    let word = u32::from_be(job.frame.at::<CONTROL_WORD_LEN>(offset)?.get::<_, 0>());
    (word <= SEQUENCE_MASK).then_some(word)
}

#[inline(always)]
pub(crate) fn is_duplicate<W>(job: &mut Job<W>, rule: &LabelEntry, number: u32) -> bool {
    let is_duplicate =
        is_first_copy(job.state, rule.service, rule.copy().into(), number) == Some(false);
    if is_duplicate {
        job.count(Event::Eliminated);
    }
    is_duplicate
}

/// Drops a duplicate whose last label is a service label, or else pops that label.
#[inline(always)]
pub(crate) fn eliminate(job: &mut Job, rule: &LabelEntry) -> Next {
    let Some(number) = sequence_number(job, job.work.ip_offset()) else {
        return job.drop(Drop::NotIp).into();
    };
    // A copy that ends here must not keep out one that may go further.
    if job.work.ttl > 1 && is_duplicate(job, rule, number) {
        return Verdict::DROP.into();
    }
    // The control word goes with the labels.
    (job.work.depth_in, job.work.has_flow) = (job.work.depth_in + 1, 0);
    job.work.pop(1);
    Next::Again
}
