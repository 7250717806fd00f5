//! Holds hosts' packets to RFC 1812, as the kernel would.
//!
//! A packet that fails is counted, and handed to the kernel. The kernel drops it, and keeps its own
//! log and counters, so a mistake here cannot lose a packet that it would have forwarded.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS, xdp_md,
};
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use sidestep_dataplane_ebpf::frame::ETHERNET_LEN;
use sidestep_dataplane_ebpf::router::{Drop, wiring};

use crate::deliveries::kernel_tick;
use crate::flow::{Flow, HOP_BY_HOP, Halves, has_sound_header};
use crate::maps::this_cpu;
use crate::support::opaque;
use crate::work::Job;

const SOURCE_SLOTS: u32 = 1024;
/// No XDP verdict: the packet may be forwarded.
pub(crate) const ADMITTED: u32 = 64;

const OPTIONS: usize = ETHERNET_LEN + 20;
const MOST_OPTION_BYTES: u32 = 40;

#[map]
static SOURCES: PerCpuArray<Source> = PerCpuArray::with_max_entries(SOURCE_SLOTS, 0);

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

/// What RFC 1812, section 5.3.7, and RFC 4291 allow as neither source nor destination.
#[inline(always)]
fn is_never_on_a_wire(family: u32, Halves(high, low): Halves) -> bool {
    match family {
        4 => high == 0 || high as u8 == 127,
        _ => high == 0 && low << 8 == 0 && low >> 56 <= 1,
    }
}

#[inline(always)]
fn is_group(family: u32, Halves(high, _): Halves) -> bool {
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
extern "C" fn judge_host_packet(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(XDP_PASS, |mut job| job.judge())
}

/// The length of the IPv4 option at an offset, or 0 for a source route.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn option_length(ctx: *mut xdp_md, offset: u32) -> u32 {
    const NO_OPERATION: u8 = 1;
    const SOURCE_ROUTES: [u8; 2] = [131, 137];
    let offset = OPTIONS + (opaque(offset.into()) as usize & 63);
    let Some(option) = crate::support::Frame(ctx).at::<2>(offset) else { return MOST_OPTION_BYTES };
    match (option.get::<u8, 0>(), option.get::<u8, 1>()) {
        (NO_OPERATION, _) => 1,
        (kind, _) if SOURCE_ROUTES.contains(&kind) => 0,
        (0, _) | (_, 0..2) => MOST_OPTION_BYTES,
        (_, length) => length.into(),
    }
}

impl<W> Job<W> {
    /// For the express path: true only for a packet that [`Job::judge_host_packet`] would admit.
    #[inline(always)]
    pub(crate) fn is_surely_admitted<const FAMILY: u8>(&self, port: u32, flow: &Flow) -> bool {
        let bits = self.port(port).wiring.get();
        let is_known = || {
            slot_of(flow, port).is_some_and(|(slot, key)| {
                slot.address_and_port == key && slot.tick == kernel_tick()
            })
        };
        bits & refusal(FAMILY.into()) == 0
            && flow.source.is_ordinary::<FAMILY>(self.state)
            && flow.destination.is_unicast::<FAMILY>()
            && match FAMILY {
                4 => {
                    has_sound_header(self.frame) == Some(true)
                        && (bits & wiring::FILTERS_SOURCES == 0 || is_known())
                }
                _ => flow.protocol != HOP_BY_HOP,
            }
    }
}

impl Job {
    /// Returns a verdict, or [`ADMITTED`]. The flow must have been read.
    #[inline(always)]
    pub(crate) fn judge_host_packet(&mut self) -> u32 {
        self.call(|ctx| judge_host_packet(ctx))
    }

    #[inline(always)]
    fn judge(&mut self) -> u32 {
        let Flow { family, source, destination, header_length, protocol, .. } = self.work.flow;
        let bits = self.port(self.work.port_in).wiring.get();
        if family == 4 && header_length == 20 && has_sound_header(self.frame) != Some(true) {
            return self.leave_to_be_dropped(Drop::BadChecksum);
        }
        if is_group(family, destination) || is_link_local(family, destination) {
            return self.pass();
        }
        if bits & refusal(family) != 0 {
            return self.leave_to_be_dropped(Drop::ForwardingOff);
        }
        let is_martian = is_never_on_a_wire(family, source)
            || is_never_on_a_wire(family, destination)
            || is_group(family, source)
            || is_link_local(family, source)
            || family == 4 && self.with_flow_reversed(|job| job.is_local());
        let has_options = family == 4 && header_length > 20;
        if (is_martian || has_options) && bits & wiring::LENIENT != 0 {
            self.pass()
        } else if is_martian {
            self.leave_to_be_dropped(Drop::Martian)
        } else if has_options && self.has_source_route() {
            self.leave_to_be_dropped(Drop::SourceRoute)
        } else if has_options || family == 6 && protocol == HOP_BY_HOP {
            // A router must act on these, and the kernel does.
            self.pass()
        } else if family == 4 && bits & wiring::FILTERS_SOURCES != 0 {
            self.check_reverse_path(bits & wiring::FILTERS_STRICTLY != 0)
        } else {
            ADMITTED
        }
    }

    #[inline(always)]
    fn leave_to_be_dropped(&mut self, reason: Drop) -> u32 {
        self.drop(reason);
        XDP_PASS
    }

    #[inline(always)]
    fn with_flow_reversed<T>(&mut self, ask: impl FnOnce(&mut Self) -> T) -> T {
        let reverse = |flow: &mut Flow| core::mem::swap(&mut flow.source, &mut flow.destination);
        reverse(&mut self.work.flow);
        let answer = ask(self);
        reverse(&mut self.work.flow);
        answer
    }

    #[inline(always)]
    fn has_source_route(&self) -> bool {
        let mut offset = 0;
        for _ in 0..MOST_OPTION_BYTES {
            if offset + 20 >= self.work.flow.header_length {
                break;
            }
            match option_length(self.frame.0, offset) {
                0 => return true,
                length => offset += length,
            }
        }
        false
    }

    #[inline(always)]
    fn check_reverse_path(&mut self, is_strict: bool) -> u32 {
        let from = self.past_far_routes();
        match self.with_flow_reversed(|job| job.route(from, 0, 0)) {
            BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH
                if !is_strict || self.work.route.ifindex == self.frame.ifindex() =>
            {
                if let Some((slot, key)) = slot_of(&self.work.flow, self.work.port_in) {
                    *slot = Source { address_and_port: key, tick: kernel_tick() };
                }
                ADMITTED
            }
            BPF_FIB_LKUP_RET_FWD_DISABLED => self.pass(),
            _ => self.leave_to_be_dropped(Drop::ReversePath),
        }
    }
}
