//! Holds hosts' packets to RFC 1812, as the kernel would.
//!
//! A packet that fails is counted, and handed to the kernel. The kernel drops it, and keeps its own
//! log and counters, so a mistake here cannot lose a packet that it would have forwarded.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS, xdp_md,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use sidestep_dataplane_ebpf::frame::ETHERNET_LEN;
use sidestep_dataplane_ebpf::router::{Drop, wiring};

use crate::fib::{ifindex_past_edge_routes, is_local, look_up_route};
use crate::flow::{Flow, HOP_BY_HOP, Halves, has_sound_header};
use crate::job::{Job, LightJob};
use crate::maps::this_cpu;
use crate::support::{Frame, kernel_tick, opaque};
use crate::verdict::Verdict;

const SOURCE_SLOTS: u32 = 1024;

const OPTIONS: usize = ETHERNET_LEN + 20;
const MOST_OPTION_BYTES: u32 = 40;

#[map]
static SOURCES: PerCpuArray<Source> = PerCpuArray::with_max_entries(SOURCE_SLOTS, 0);

/// Whether a host's packet may be forwarded. If it may not, this holds its verdict.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
struct Admission(u32);

impl Admission {
    const ADMITTED: Self = Self(64);

    #[inline(always)]
    fn refused(verdict: Verdict) -> Self {
        Self(verdict.0)
    }
}

/// A source that has passed `rp_filter`. That holds until the next tick of the kernel's clock.
#[repr(C)]
struct Source {
    address_and_port: u64,
    tick: u64,
}

#[inline(always)]
fn slot_of(flow: &Flow, port: u32) -> Option<(&'static mut Source, u64)> {
    let hash = (flow.source.0 as u32).swap_bytes().wrapping_mul(0x9e37_79b1);
    let slot = this_cpu(&SOURCES, hash >> (32 - SOURCE_SLOTS.ilog2()))?;
    Some((slot, flow.source.0 | u64::from(port) << 32))
}

#[inline(always)]
const fn refusal(family: u32) -> u32 {
    if family == 4 { wiring::REFUSES_IPV4 } else { wiring::REFUSES_IPV6 }
}

/// RFC 1812, section 5.3.7, and RFC 4291 allow these as neither source nor destination.
#[inline(always)]
fn is_unspecified_or_loopback(family: u32, Halves(high, low): Halves) -> bool {
    match family {
        4 => high == 0 || high as u8 == 127,
        _ => high == 0 && low << 8 == 0 && low >> 56 <= 1,
    }
}

#[inline(always)]
fn is_multicast_or_broadcast(family: u32, Halves(high, _): Halves) -> bool {
    match family {
        4 => high as u8 >> 4 == 14 || high == u32::MAX.into(),
        _ => high as u8 == 0xff,
    }
}

#[inline(always)]
fn is_link_local(family: u32, Halves(high, _): Halves) -> bool {
    family == 6 && high & 0xc0ff == 0x80fe
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn judge_host_packet_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(Admission::refused(Verdict::PASS), |mut job| judge(&mut job)).0
}

/// The length of the IPv4 option at an offset, or 0 for a source route. The end of the list, or a
/// damaged option, is long enough to end the search.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn option_length(ctx: *mut xdp_md, offset: u32) -> u32 {
    const NO_OPERATION: u8 = 1;
    const SOURCE_ROUTES: [u8; 2] = [131, 137];
    let offset = OPTIONS + (opaque(offset.into()) as usize & 63);
    let Some(option) = Frame(ctx).at::<2>(offset) else { return MOST_OPTION_BYTES };
    match (option.get::<u8, 0>(), option.get::<u8, 1>()) {
        (NO_OPERATION, _) => 1,
        (kind, _) if SOURCE_ROUTES.contains(&kind) => 0,
        (0, _) | (_, 0..2) => MOST_OPTION_BYTES,
        (_, length) => length.into(),
    }
}

/// The express path's check. It is true only for a packet that [`judge_host_packet`] would admit.
#[inline(always)]
pub(crate) fn is_surely_admitted<const FAMILY: u8>(job: &LightJob, port: u32, flow: &Flow) -> bool {
    let bits = job.port(port).wiring.get();
    let is_known = || {
        slot_of(flow, port)
            .is_some_and(|(slot, key)| slot.address_and_port == key && slot.tick == kernel_tick())
    };
    bits & refusal(FAMILY.into()) == 0
        && flow.source.is_ordinary::<FAMILY>(job.state)
        && flow.destination.is_unicast::<FAMILY>()
        && match FAMILY {
            4 => {
                has_sound_header(job.frame) == Some(true)
                    && (bits & wiring::FILTERS_SOURCES == 0 || is_known())
            }
            _ => flow.protocol != HOP_BY_HOP,
        }
}

/// The error is the verdict on a packet that may not be forwarded. The flow must have been read.
#[inline(always)]
pub(crate) fn judge_host_packet(job: &mut Job) -> Result<(), Verdict> {
    let admission = Admission(job.call(|ctx| judge_host_packet_global(ctx)));
    (admission == Admission::ADMITTED).then_some(()).ok_or(Verdict(admission.0))
}

#[inline(always)]
fn judge(job: &mut Job) -> Admission {
    let Flow { family, source, destination, header_length, protocol, .. } = job.work.flow;
    let bits = job.port(job.work.port_in).wiring.get();
    if family == 4 && header_length == 20 && has_sound_header(job.frame) != Some(true) {
        return leave_to_be_dropped(job, Drop::BadChecksum);
    }
    if is_multicast_or_broadcast(family, destination) || is_link_local(family, destination) {
        return Admission::refused(job.pass());
    }
    if bits & refusal(family) != 0 {
        return leave_to_be_dropped(job, Drop::ForwardingOff);
    }
    let is_martian = is_unspecified_or_loopback(family, source)
        || is_unspecified_or_loopback(family, destination)
        || is_multicast_or_broadcast(family, source)
        || is_link_local(family, source)
        || family == 4 && with_flow_reversed(job, |job| is_local(job));
    let has_options = family == 4 && header_length > 20;
    if (is_martian || has_options) && bits & wiring::LENIENT != 0 {
        Admission::refused(job.pass())
    } else if is_martian {
        leave_to_be_dropped(job, Drop::Martian)
    } else if has_options && has_source_route(job) {
        leave_to_be_dropped(job, Drop::SourceRoute)
    } else if has_options || family == 6 && protocol == HOP_BY_HOP {
        // A router must act on these, and the kernel does.
        Admission::refused(job.pass())
    } else if family == 4 && bits & wiring::FILTERS_SOURCES != 0 {
        check_reverse_path(job, bits & wiring::FILTERS_STRICTLY != 0)
    } else {
        Admission::ADMITTED
    }
}

#[inline(always)]
fn leave_to_be_dropped(job: &mut Job, reason: Drop) -> Admission {
    job.drop(reason);
    Admission::refused(Verdict::PASS)
}

#[inline(always)]
fn with_flow_reversed<T>(job: &mut Job, ask: impl FnOnce(&mut Job) -> T) -> T {
    let reverse = |flow: &mut Flow| core::mem::swap(&mut flow.source, &mut flow.destination);
    reverse(&mut job.work.flow);
    let answer = ask(job);
    reverse(&mut job.work.flow);
    answer
}

#[inline(always)]
fn has_source_route(job: &Job) -> bool {
    let mut offset = 0;
    for _ in 0..MOST_OPTION_BYTES {
        if offset + 20 >= job.work.flow.header_length {
            break;
        }
        match option_length(job.frame.0, offset) {
            0 => return true,
            length => offset += length,
        }
    }
    false
}

#[inline(always)]
fn check_reverse_path(job: &mut Job, is_strict: bool) -> Admission {
    let from = ifindex_past_edge_routes(job);
    match with_flow_reversed(job, |job| look_up_route(job, from, 0, 0)) {
        BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH
            if !is_strict || job.work.route.ifindex == job.frame.ifindex() =>
        {
            if let Some((slot, key)) = slot_of(&job.work.flow, job.work.port_in) {
                *slot = Source { address_and_port: key, tick: kernel_tick() };
            }
            Admission::ADMITTED
        }
        BPF_FIB_LKUP_RET_FWD_DISABLED => Admission::refused(job.pass()),
        _ => leave_to_be_dropped(job, Drop::ReversePath),
    }
}
