//! Looks at a packet that has arrived on a port: for probes, and for labels.

use aya_ebpf::bindings::__sk_buff;
use sidestep_dataplane_ebpf::frame::{
    ARP, ETHERNET_LEN, IPV4, IPV4_EXPLICIT_NULL, IPV6, IPV6_EXPLICIT_NULL, LABEL_LEN, MPLS,
};
use sidestep_dataplane_ebpf::protect::POP;
use sidestep_dataplane_ebpf::router::{Drop, wiring};

use crate::decide::{NO_HOP, Needs, hop_at, is_live, live_primaries, primary_for, stand_in, suits};
use crate::maps::{
    ANY_NEIGHBOUR, NO_PORT, SETTINGS, STATE, count_drop, count_repair, find_port, group,
    group_of_label, has_failure, holds_lease, port,
};
use crate::note::Note;
use crate::packet::Packet;
use crate::probes::{
    PROBE_LEN, hear_arp, hear_received, is_news_in_tunnel, is_news_on_ethernet, note_if_lsp,
};
use crate::relay::{Order, Origin, dispatch};
use crate::skb::{NEXT, SHOT, Skb};

#[inline(always)]
pub(crate) fn receive(skb: Skb) -> Option<i32> {
    skb.take_note();
    match skb.ether_type() {
        IPV4 | IPV6 if is_news_on_ethernet(skb) => Some(hear_and_note(skb, ETHERNET_LEN as u32)),
        IPV4 | IPV6 => note_sender_if_needed(skb, ETHERNET_LEN as u32),
        ARP => skb.is_for_router().then(|| hear_arp(skb.0)),
        MPLS if skb.is_for_router() => {
            if skb.len() == PROBE_LEN + LABEL_LEN as u32 {
                let verdict = hear_received(skb.0, (ETHERNET_LEN + LABEL_LEN) as u32);
                if verdict != NEXT {
                    return Some(verdict);
                }
            }
            let (state, settings) = (STATE.get(0)?, SETTINGS.get(0)?);
            let has_work = has_failure(state, settings) || settings.carries_labels.get() != 0;
            has_work.then(|| switch_label(skb.0))
        }
        _ => Some(note_if_lsp(skb.0)),
    }
}

#[inline(always)]
pub(crate) fn receive_from_tunnel(skb: Skb) -> Option<i32> {
    skb.take_note();
    if is_news_in_tunnel(skb) { Some(hear_and_note(skb, 0)) } else { note_sender_if_needed(skb, 0) }
}

/// A packet that looks like a probe at first sight may be data, whose sender must still be noted.
#[inline(always)]
fn hear_and_note(skb: Skb, link_header: u32) -> i32 {
    match hear_received(skb.0, link_header) {
        NEXT => note_sender_if_needed(skb, link_header).unwrap_or(NEXT),
        verdict => verdict,
    }
}

#[inline(always)]
fn note_sender_if_needed(skb: Skb, link_header: u32) -> Option<i32> {
    let settings = SETTINGS.get(0).filter(|it| it.notes_senders.get() != 0)?;
    has_failure(STATE.get(0)?, settings).then(|| note_sender(skb.0, link_header))
}

/// By the time that the packet leaves, the kernel has overwritten its sender's MAC address.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_sender(ctx: *mut __sk_buff, link_header: u32) -> i32 {
    let skb = Skb(ctx);
    let mac = if link_header == 0 { Some(ANY_NEIGHBOUR) } else { skb.macs().map(|macs| macs[1]) };
    let number = mac.map_or(NO_PORT, |mac| find_port(skb.ifindex(), mac));
    if number < NO_PORT {
        skb.set_note(Note::of_sender(number));
    }
    NEXT
}

/// Another exit router puts an explicit null below our own label, which its neighbour may have popped.
#[inline(always)]
fn is_marked_as_repaired(skb: Skb) -> Option<bool> {
    let top = skb.label(0)?;
    let last = if top.is_bottom() { top } else { skb.label(1)? };
    Some(matches!(last.label(), IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn switch_label(ctx: *mut __sk_buff) -> i32 {
    switch(Skb(ctx)).unwrap_or(NEXT)
}

#[inline(always)]
fn switch(skb: Skb) -> Option<i32> {
    let (state, settings, top) = (STATE.get(0)?, SETTINGS.get(0)?, skb.label(0)?);
    let mut from = find_port(skb.ifindex(), skb.macs()?[1]);
    if from == NO_PORT {
        from = find_port(skb.ifindex(), ANY_NEIGHBOUR);
    }
    (from != NO_PORT).then_some(())?;
    let is_ours_alone = settings.carries_labels.get() != 0;
    if settings.notes_senders.get() != 0 && is_marked_as_repaired(skb) == Some(true) {
        skb.set_note(Note::REPAIRED);
    }
    let pop = |labels| Some(dispatch(skb.0, Order::new(Origin::Delivery, 0, 0, labels, from).0));
    let id = match top.label() {
        // RFC 4182 allows an explicit null anywhere in the stack.
        IPV4_EXPLICIT_NULL | IPV6_EXPLICIT_NULL if is_ours_alone => POP,
        label => group_of_label(label)?,
    };
    if id == POP {
        return pop(1);
    }
    let group = group(id)?;
    if !is_ours_alone {
        (group.is_protected != 0 && top.ttl() > 1 && holds_lease(settings)).then_some(())?;
        // While the kernel has a next hop left it chooses one, and the egress mends a bad choice.
        if live_primaries(id) != 0 || port(state, from).wiring.get() & wiring::TAKES_LABELS == 0 {
            skb.set_note(Note::of_group(id));
            return None;
        }
    }

    let mut packet = Packet::default();
    packet.read(skb, ETHERNET_LEN as u32)?;
    let needs = Needs {
        length: packet.length.wrapping_sub(LABEL_LEN as u32),
        has_more_labels: packet.depth - 1,
        hash: packet.hash(state.slots[0].sid.get()),
        sender: Note::NONE,
    };
    // Without its labels, the kernel answers it with an ICMP error, or fragments it.
    let refuse = |reason| {
        if packet.family == 0 {
            count_drop(reason);
            return Some(SHOT);
        }
        pop(packet.depth)
    };
    if top.ttl() <= 1 {
        return refuse(Drop::TtlExpired);
    }
    let leave_by = |index| Some(dispatch(skb.0, Order::new(Origin::Neighbour, id, index, 1, 0).0));
    let index = primary_for(group, needs.hash);
    let primary = hop_at(group, index)?;
    if !is_live(state, group, primary) && group.is_protected != 0 {
        let backup = stand_in(state, id, (index, primary), &needs);
        if backup != NO_HOP {
            count_repair(primary.port.into());
            return leave_by(backup);
        }
    }
    (is_ours_alone && (primary.needs_last_label == 0 || packet.depth == 1)).then_some(())?;
    if suits(state, primary, &needs) { leave_by(index) } else { refuse(Drop::TooBig) }
}
