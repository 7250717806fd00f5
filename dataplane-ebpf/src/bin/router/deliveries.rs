//! Remembers the kernel's route to a host until the next tick of its clock, 10 ms at most.
//!
//! A lookup in the kernel takes longer than all the rest of a hop. The entries expire so soon that
//! no agent has to clear them.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;

use crate::flow::{Flow, Halves};
use crate::maps::this_cpu;
use crate::support::kernel_tick;

const DELIVERY_SLOTS: u32 = 1024;

#[map]
static DELIVERIES: PerCpuArray<Delivery> = PerCpuArray::with_max_entries(DELIVERY_SLOTS, 0);

#[repr(C)]
pub(crate) struct Delivery {
    destination: Halves,
    tick: u64,
    /// The destination's MAC address, then the source's.
    pub macs: [u64; 2],
    /// The XOR of the source's words. It must match if the route has a gateway, since the kernel
    /// may spread sources over several.
    source: u32,
    source_mask: u32,
    /// The longest packet that is known to fit.
    longest: u16,
    family: u16,
    pub port_out: u32,
}

#[inline(always)]
fn slot_of(flow: &Flow) -> Option<&'static mut Delivery> {
    let hash = flow.destination.folded().swap_bytes().wrapping_mul(0x9e37_79b1);
    this_cpu(&DELIVERIES, hash >> (32 - DELIVERY_SLOTS.ilog2()))
}

impl Delivery {
    #[inline(always)]
    pub(crate) fn remember(flow: &Flow, has_gateway: bool, port_out: u32, macs: [u64; 2]) {
        let Some(slot) = slot_of(flow) else { return };
        *slot = Self {
            destination: flow.destination,
            tick: kernel_tick(),
            macs,
            source: flow.source.folded(),
            source_mask: if has_gateway { u32::MAX } else { 0 },
            longest: flow.length as u16,
            family: flow.family as u16,
            port_out,
        };
    }

    #[inline(always)]
    pub(crate) fn recall(flow: &Flow) -> Option<&'static Self> {
        let slot = slot_of(flow)?;
        let is_same = slot.destination == flow.destination
            && u32::from(slot.family) == flow.family
            && (slot.source ^ flow.source.folded()) & slot.source_mask == 0
            && flow.length <= slot.longest.into();
        (is_same && slot.tick == kernel_tick()).then_some(slot)
    }
}
