//! Remembers a group's next hops until the next tick of the kernel's clock, 10 ms at most.
//!
//! The hash maps take longer than all the rest of a hop. The entries expire so soon that no agent
//! has to clear them.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use sidestep_dataplane_ebpf::protect::{NO_GROUP, NextHop, source};

use crate::decide::{hop_at, is_live, sole_stand_in};
use crate::maps::{SETTINGS, STATE, group, group_of_label, holds_lease};
use crate::support::{kernel_tick, opaque};

const CACHE_SLOTS: u32 = 4096;

#[map]
static CACHE: PerCpuArray<Cached> = PerCpuArray::with_max_entries(CACHE_SLOTS, 0);

/// A group's id or an incoming label, and the position of one of the group's primaries.
#[derive(Clone, Copy, PartialEq)]
#[repr(transparent)]
pub(crate) struct Key(u32);

impl Key {
    const POSITIONS: u32 = 16;
    const LABEL: u32 = 1 << 31;

    #[inline(always)]
    pub(crate) fn of_group(id: u32) -> Self {
        Self(id * Self::POSITIONS)
    }

    #[inline(always)]
    pub(crate) fn of_label(label: u32) -> Self {
        Self(Self::LABEL | (label * Self::POSITIONS))
    }

    /// The key of another primary, given that of the first.
    #[inline(always)]
    pub(crate) fn at(self, position: u32) -> Self {
        Self(self.0 + position)
    }

    #[inline(always)]
    fn slot(self) -> Option<*mut Cached> {
        CACHE.get_ptr_mut(self.0.wrapping_mul(0x9e37_79b1) >> (32 - CACHE_SLOTS.ilog2()))
    }
}

#[repr(C)]
pub(crate) struct Cached {
    tick: u64,
    pub key: Key,
    pub id: u32,
    /// How many primaries the group has, or 0 if the kernel is to forward.
    pub primaries: u32,
    pub primary: NextHop,
    /// If this has a weight, the primary has failed and all its flows go here.
    pub stand_in: NextHop,
}

/// Returns how many primaries the group has.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn fill_cache(key: u32) -> u32 {
    let fill = || {
        let (state, settings) = (STATE.get(0)?, SETTINGS.get(0)?);
        // SAFETY: the value is this CPU's, and the caller holds no reference to it meanwhile.
        let slot = unsafe { &mut *Key(key).slot()? };
        let (number, position) = (key % Key::LABEL / Key::POSITIONS, key % Key::POSITIONS);
        slot.id = match key & Key::LABEL {
            0 if settings.is_incomplete.get() != 0 => NO_GROUP,
            0 => number,
            _ => group_of_label(number).unwrap_or(NO_GROUP),
        };
        (slot.key, slot.tick, slot.primaries, slot.stand_in.weight) =
            (Key(key), kernel_tick(), 0, 0);
        let group = group(slot.id).filter(|it| it.may_accelerate != 0 && holds_lease(settings))?;
        let primary = hop_at(group, position).filter(|_| position < group.primaries.into())?;
        (slot.primaries, slot.primary) = (group.primaries.into(), *primary);
        if !is_live(state, group, primary) && group.is_protected != 0 {
            // BGP's next hops refuse some senders, which the cache cannot tell apart. An external
            // peer refuses only its own packets, and XDP never sends IP back by the interface that
            // it came by.
            let strictest = if key & Key::LABEL == 0 { source::EXTERNAL_PEER } else { source::IGP };
            let stand_in = hop_at(group, sole_stand_in(slot.id, position));
            stand_in.filter(|it| it.source <= strictest).inspect(|it| slot.stand_in = **it);
        }
        Some(slot.primaries)
    };
    fill().unwrap_or(0)
}

#[inline(always)]
pub(crate) fn cached(key: Key) -> Option<&'static Cached> {
    let slot = key.slot()?;
    // SAFETY: the value is this CPU's, and XDP runs to its end on one CPU.
    let read = || unsafe { &*slot };
    if read().key != key || read().tick != kernel_tick() {
        core::hint::cold_path();
        // The compiler must assume that the call reaches the slot.
        opaque(slot as u64);
        (fill_cache(key.0) != 0).then_some(())?;
    }
    Some(read()).filter(|slot| slot.primaries != 0)
}
