//! Copies frames for `sidestep capture`, which brings a ring of its own for each interface.

use aya_ebpf::bindings::{BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::btf_maps::{HashOfMaps, RingBuf};
use aya_ebpf::helpers::generated::bpf_ringbuf_output;
use aya_ebpf::macros::{btf_map, map};
use aya_ebpf::maps::PerCpuArray;
use sidestep_dataplane_ebpf::router::{Event, MAX_FRAME, Port, TapHeader, wiring};

use crate::maps::COUNTERS;
use crate::support::{Frame, now, opaque};

/// The ring of each tapped interface, by its index. The kernel takes rings of any size, whatever
/// this type says.
#[btf_map]
static TAPS: HashOfMaps<u32, RingBuf<u8, 65536>, 64> = HashOfMaps::new();

#[map]
static TAPPED_FRAME: PerCpuArray<Record> = PerCpuArray::with_max_entries(1, 0);

#[repr(C)]
struct Record {
    header: TapHeader,
    frame: [u8; MAX_FRAME],
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn copy_to_tap(ctx: *mut xdp_md, ifindex: u32) -> u32 {
    let frame = Frame(ctx);
    // SAFETY: a ring is only handed to a helper. The record is this CPU's, and XDP runs to its end on one.
    let (Some(ring), Some(record)) =
        (unsafe { (TAPS.get(&ifindex), TAPPED_FRAME.get_ptr_mut(0).map(|it| &mut *it)) })
    else {
        return 0;
    };
    let length = frame.len(true);
    record.header = TapHeader { nanoseconds_since_boot: now(), length: length.into() };
    let Some(copied) = frame.copy_to(&mut record.frame, 0, length) else { return 0 };
    let (ring, size) = (core::ptr::from_ref(ring).cast_mut(), size_of::<TapHeader>() + copied);
    let (record, flags) = (core::ptr::from_mut(record), BPF_RB_NO_WAKEUP.into());
    // SAFETY: the verifier checks the size, and the counters are this CPU's.
    unsafe {
        if bpf_ringbuf_output(ring.cast(), record.cast(), size as u64, flags) != 0
            && let Some(counters) = COUNTERS.get_ptr_mut(0)
        {
            (*counters).events[Event::Uncaptured as usize] += 1;
        }
    }
    1
}

/// The length of a frame that has just arrived at a port with this wiring. An idle tap costs
/// nothing, since it shares the test for jumbo frames.
#[inline(always)]
pub(crate) fn measure_arrival(frame: Frame, bits: u32) -> u32 {
    if let Some(length) = frame.short_len(bits & (wiring::JUMBO | wiring::TAPPED) != 0) {
        return length;
    }
    core::hint::cold_path();
    if bits & wiring::TAPPED != 0 {
        opaque(copy_to_tap(frame.0, frame.ifindex()).into());
    }
    frame.len(true)
}

/// Copies a frame that is about to leave by a port, if that is tapped.
#[inline(always)]
pub(crate) fn note_departure(frame: Frame, port: &Port) {
    if port.wiring.get() & wiring::TAPPED != 0 {
        core::hint::cold_path();
        opaque(copy_to_tap(frame.0, port.ifindex.get()).into());
    }
}
