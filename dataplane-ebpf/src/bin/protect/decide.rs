//! Chooses among a group's next hops. It touches no packet, so tc and XDP share it.

use sidestep_dataplane_ebpf::frame::LABEL_LEN;
use sidestep_dataplane_ebpf::protect::{Group, MAX_GROUP_HOPS, NextHop, source};
use sidestep_dataplane_ebpf::router::{MAX_NEXT_HOPS, State, liveness};

use crate::flow::mix;
use crate::maps::{STATE, group, leads_to, port};
use crate::note::Note;
use crate::support::{argument, opaque};

/// Stands for none of a group's next hops.
pub(crate) const NO_HOP: u32 = MAX_GROUP_HOPS as u32;

/// What a next hop must suit.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Needs {
    /// The length of the packet below the labels that are replaced. If the packet is still to be
    /// cut up, this is the length of one segment.
    pub length: u32,
    /// Whether labels stay below those.
    pub has_more_labels: u32,
    pub hash: u32,
    /// Where the packet has come from, if that has been noted.
    pub sender: Note,
}

#[inline(always)]
pub(crate) fn hop_at(group: &Group, index: u32) -> Option<&NextHop> {
    // The check is in 64 bits, since Linux 6.1 does not carry over the bounds of a register's low
    // half.
    let index = opaque(index.into());
    if index >= u64::from(NO_HOP) {
        return None;
    }
    group.hops.get(index as usize)
}

#[inline(always)]
fn liveness_for(state: &State, group: &Group, number: u8) -> u32 {
    port(state, number.into()).liveness.get() & !u32::from(group.ignored_liveness)
}

#[inline(always)]
pub(crate) fn is_live(state: &State, group: &Group, hop: &NextHop) -> bool {
    liveness_for(state, group, hop.port) == liveness::LIVE && hop.weight != 0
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
    share_of(group.primaries.into(), hash)
}

/// Which of so many equal shares a flow is in.
#[inline(always)]
pub(crate) fn share_of(count: u32, hash: u32) -> u32 {
    ((hash & 0xffff) * count) >> 16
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
        // This has no branch, since the verifier would follow every combination of branches.
        let is_zero = |value: u32| opaque(u64::from(value).wrapping_sub(1)) >> 63;
        let differs = liveness_for(state, group, hop.port) ^ liveness::LIVE;
        live |= (is_zero(differs) & !is_zero(hop.weight.into())) << index;
    }
    live as u32
}

/// The position of the first next hop that leads to a neighbour, or [`NO_HOP`].
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn hop_to(id: u32, ifindex: u32, mac: u64) -> u32 {
    let (Some(state), Some(group)) = (STATE.get(0), group(id)) else { return NO_HOP };
    for (index, hop) in (0..).zip(&group.hops) {
        if index >= u32::from(group.count) {
            break;
        }
        if leads_to(port(state, hop.port.into()), ifindex, mac) {
            return index;
        }
    }
    NO_HOP
}

/// Whether a packet with this [`Note`] would go back to a router that has just sent it to us
/// because that router has no path.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn goes_back(id: u32, index: u32, note: u32) -> u32 {
    let (Some(state), Some(group)) = (STATE.get(0), group(id)) else { return 0 };
    let Some(hop) = hop_at(group, index) else { return 0 };
    let note = Note(note);
    if note == Note::REPAIRED {
        return (hop.source == source::OTHER_EXIT).into();
    }
    if !note.names_sender() || hop.source < source::EXTERNAL_PEER {
        return 0;
    }
    // One neighbour may have a port for each of its addresses.
    let sender = port(state, note.sender());
    let (ifindex, mac) = (sender.ifindex.get(), sender.peer_mac.get());
    let is_sender = |number: u8| leads_to(port(state, number.into()), ifindex, mac);
    if hop.source == source::EXTERNAL_PEER {
        return is_sender(hop.port).into();
    }
    for (position, &number) in (0..).zip(&group.other_exits) {
        if position >= group.other_exit_count {
            break;
        }
        if is_sender(number) {
            return 1;
        }
    }
    0
}

/// The position of the next hop that stands in for the one at `failed`, or [`NO_HOP`].
///
/// A suspect next hop is taken only in place of a dead one, so a false alarm drops nothing.
#[inline(always)]
pub(crate) fn stand_in(
    state: &State,
    id: u32,
    (failed, hop): (u32, &NextHop),
    needs: &Needs,
) -> u32 {
    match first_fit(id, failed, needs, 0) {
        NO_HOP if is_dead(state, hop.port) || hop.weight == 0 => first_fit(id, failed, needs, 1),
        found => found,
    }
}

/// The position of the one next hop that takes every flow of the one at `failed`, or [`NO_HOP`].
/// It holds for the packets that suit it.
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn sole_stand_in(id: u32, failed: u32) -> u32 {
    let Some(group) = group(id) else { return NO_HOP };
    let needs = Needs::default();
    let first = first_fit(id, failed, &needs, 0);
    let Some(rank) = hop_at(group, first).map(|hop| hop.rank) else { return NO_HOP };
    for (index, hop) in (0..).zip(&group.hops) {
        if index >= u32::from(group.count) {
            break;
        }
        if hop.rank == rank && index != first && fitting_weight(id, index, failed, &needs, 0) != 0 {
            return NO_HOP;
        }
    }
    first
}

/// Draws a stand-in by weight, from the first rank that has any that fit.
///
/// Each in turn takes the flow with the chance of its share of the weights so far, which needs no
/// second pass.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn first_fit(id: u32, failed: u32, needs: *const Needs, takes_suspects: u32) -> u32 {
    // SAFETY: every caller passes a reference.
    let (Some(group), Some(needs)) = (group(id), unsafe { argument(needs) }) else { return NO_HOP };
    let (mut chosen, mut total, mut rank) = (NO_HOP, 0, 0);
    for (index, hop) in (0..).zip(&group.hops) {
        if index >= u32::from(group.count) || total != 0 && hop.rank != rank {
            break;
        }
        let weight = fitting_weight(id, index, failed, needs, takes_suspects);
        (total, rank) = (total + weight, hop.rank);
        chosen = choose(chosen, index, weight, total, needs.hash);
    }
    chosen
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn choose(before: u32, index: u32, weight: u32, total: u32, hash: u32) -> u32 {
    let chance = u64::from(mix(mix(hash, index), 0));
    if (chance * u64::from(total)) >> 32 < weight.into() { index } else { before }
}

/// The weight of the next hop at `index`, or 0 if it cannot stand in for the one at `failed`.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn fitting_weight(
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
    let is_for_it = hop.stands_in_for >> (failed % 32) & 1 != 0;
    let is_open = is_live(state, group, hop) || takes_suspects != 0 && !is_dead(state, hop.port);
    let fits = is_for_it && is_open && suits(state, hop, needs);
    if fits && (needs.sender == Note::NONE || goes_back(id, index, needs.sender.0) == 0) {
        hop.weight.into()
    } else {
        0
    }
}
