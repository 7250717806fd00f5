//! Chooses among a group's next hops. It touches no packet, so tc and XDP share it.

use sidestep_dataplane_ebpf::frame::LABEL_LEN;
use sidestep_dataplane_ebpf::protect::{Group, MAX_GROUP_HOPS, NextHop};
use sidestep_dataplane_ebpf::router::{MAX_NEXT_HOPS, State, liveness};

use crate::maps::{STATE, group, port};
use crate::support::{argument, opaque};

/// Stands for none of a group's next hops.
pub(crate) const NO_HOP: u32 = MAX_GROUP_HOPS as u32;

/// What a next hop must suit.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Needs {
    /// Of the packet below the labels that are replaced; of one segment, if it is still to be cut up.
    pub length: u32,
    /// Whether labels stay below those.
    pub has_more_labels: u32,
    pub hash: u32,
}

#[inline(always)]
pub(crate) fn hop_at(group: &Group, index: u32) -> Option<&NextHop> {
    // In 64 bits, since Linux 6.1 does not carry the bounds of a register's low half over.
    let index = opaque(index.into());
    if index >= u64::from(NO_HOP) {
        return None;
    }
    group.hops.get(index as usize)
}

#[inline(always)]
pub(crate) fn is_live(state: &State, number: u8) -> bool {
    port(state, number.into()).liveness.get() == liveness::LIVE
}

#[inline(always)]
pub(crate) fn is_dead(state: &State, number: u8) -> bool {
    port(state, number.into()).liveness.get() & liveness::USABLE != liveness::USABLE
}

#[inline(always)]
pub(crate) fn suits(state: &State, hop: &NextHop, needs: &Needs) -> bool {
    let length = needs.length + LABEL_LEN as u32 * u32::from(hop.depth);
    length <= port(state, hop.port.into()).mtu.get()
        && (needs.has_more_labels == 0 || hop.needs_last_label == 0)
}

/// The position of the primary that a flow takes.
#[inline(always)]
pub(crate) fn primary_for(group: &Group, hash: u32) -> u32 {
    ((hash & 0xffff) * u32::from(group.primaries)) >> 16
}

/// A bit for each of a group's primaries that is live.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn live_primaries(id: u32) -> u32 {
    let (Some(state), Some(group)) = (STATE.get(0), group(id)) else { return 0 };
    let mut live = 0;
    for (index, hop) in group.hops[..MAX_NEXT_HOPS].iter().enumerate() {
        if index >= usize::from(group.primaries) {
            break;
        }
        // Without a branch, of which the verifier would follow every combination.
        let differs = port(state, hop.port.into()).liveness.get() ^ liveness::LIVE;
        live |= (opaque(u64::from(differs).wrapping_sub(1)) >> 63) << index;
    }
    live as u32
}

/// The position of the first next hop from `first` on that leads to a port, or [`NO_HOP`].
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn hop_to(id: u32, first: u32, number: u32) -> u32 {
    let Some(group) = group(id) else { return NO_HOP };
    for (index, hop) in (0..).zip(&group.hops) {
        if index >= u32::from(group.count) {
            break;
        }
        if u32::from(hop.port) == number && index >= first {
            return index;
        }
    }
    NO_HOP
}

/// The position of the next hop that stands in for the primary on a port, or [`NO_HOP`].
///
/// A suspect next hop is taken only in place of a dead one, so a false alarm drops nothing.
#[inline(always)]
pub(crate) fn stand_in(state: &State, id: u32, failed: u8, needs: &Needs) -> u32 {
    match first_fit(id, failed.into(), needs, 0) {
        NO_HOP if is_dead(state, failed) => first_fit(id, failed.into(), needs, 1),
        found => found,
    }
}

/// Tries the other primaries, from one that depends on the flow, and then the backups in order.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn first_fit(id: u32, failed: u32, needs: *const Needs, takes_suspects: u32) -> u32 {
    // SAFETY: every caller passes a reference.
    let (Some(group), Some(needs)) = (group(id), unsafe { argument(needs) }) else { return NO_HOP };
    let primaries = u32::from(group.primaries);
    let start = primary_for(group, needs.hash >> 16);
    for step in 0..MAX_GROUP_HOPS as u32 {
        if step >= u32::from(group.count) {
            break;
        }
        let index = position(step, start, primaries);
        if fits(id, index, failed, needs, takes_suspects) != 0 {
            return index;
        }
    }
    NO_HOP
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn position(step: u32, start: u32, primaries: u32) -> u32 {
    if step < primaries { (start + step) % primaries } else { step }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn fits(
    id: u32,
    index: u32,
    failed: u32,
    needs: *const Needs,
    takes_suspects: u32,
) -> u32 {
    // SAFETY: every caller passes a reference.
    let needs = unsafe { argument(needs) };
    let (Some(state), Some(group), Some(needs)) = (STATE.get(0), group(id), needs) else {
        return 0;
    };
    let Some(hop) = hop_at(group, index) else { return 0 };
    let is_for_it = index < u32::from(group.primaries) || u32::from(hop.stands_in_for) == failed;
    let is_open = is_live(state, hop.port) || takes_suspects != 0 && !is_dead(state, hop.port);
    (is_for_it && is_open && suits(state, hop, needs)).into()
}
