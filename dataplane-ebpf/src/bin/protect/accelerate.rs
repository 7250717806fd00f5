//! Forwards in the driver what the kernel would forward in just the same way.
//!
//! It never refuses a packet: the kernel gets all that is unusual, and judges it.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::helpers::generated::bpf_jiffies64;
use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, ETHERNET_LEN, Entry, IPV4, IPV6, LABEL_LEN, MPLS,
};
use sidestep_dataplane_ebpf::protect::{MAIN_TABLE, NO_GROUP, NextHop};
use sidestep_dataplane_ebpf::router::{Drop, Event, Port, State, liveness, wiring};

use crate::decide::{Needs, hop_at, hop_to, is_live, primary_for, stand_in, suits};
use crate::flow::{Checksum, Flow, HOP_BY_HOP, Halves, has_sound_header, usual_header};
use crate::maps::{
    ANY_NEIGHBOUR, CACHE, EXITS, NOWHERE, SETTINGS, STATE, count, count_drop, count_repair,
    find_port, first_in_chain, group, group_of_label, holds_lease, is_same_mac, port,
};
use crate::policy::look_up;
use crate::relabel::relabel;
use crate::skb::note;
use crate::support::Frame;

pub(crate) const CACHE_SLOTS: u32 = 4096;
/// In place of a family.
const LABEL: u32 = 1;

/// The group of one destination or label. It holds until the next tick of the kernel's clock,
/// 10 ms at most, so no agent has to clear it.
#[repr(C)]
pub(crate) struct Cached {
    key: Halves,
    tick: u64,
    family: u32,
    id: u32,
    /// 0 if the kernel is to forward.
    primaries: u32,
    first_primary: NextHop,
}

#[inline(always)]
fn slot_of(key: Halves) -> Option<*mut Cached> {
    let hash = key.folded().swap_bytes().wrapping_mul(0x9e37_79b1);
    CACHE.get_ptr_mut(hash >> (32 - CACHE_SLOTS.ilog2()))
}

#[inline(always)]
fn tick() -> u64 {
    // SAFETY: the helper takes no arguments. The kernel turns it into a load.
    unsafe { bpf_jiffies64() }
}

/// Returns how many primaries the group has.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn fill_cache(family: u32, high: u64, low: u64) -> u32 {
    let key = Halves(high, low);
    let (Some(slot), Some(settings)) = (slot_of(key), SETTINGS.get(0)) else { return 0 };
    // SAFETY: the value is this CPU's, and the caller holds no reference to it meanwhile.
    let slot = unsafe { &mut *slot };
    let id = match family {
        LABEL => group_of_label(high as u32),
        _ if settings.is_incomplete.get() != 0 => None,
        _ => look_up(MAIN_TABLE, family, key.words()).map(|route| route.group),
    };
    (slot.key, slot.family, slot.tick) = (key, family, tick());
    (slot.id, slot.primaries) = (id.unwrap_or(NO_GROUP), 0);
    if let Some(group) = group(slot.id).filter(|it| it.may_accelerate != 0 && holds_lease(settings))
    {
        (slot.primaries, slot.first_primary) = (group.primaries.into(), group.hops[0]);
    }
    slot.primaries
}

#[inline(always)]
fn cached(family: u32, key: Halves) -> Option<&'static Cached> {
    let slot = slot_of(key)?;
    // SAFETY: the value is this CPU's, and XDP runs to its end on one CPU.
    let read = || unsafe { &*slot };
    if read().key != key || read().family != family || read().tick != tick() {
        core::hint::cold_path();
        // The compiler must assume that the call reaches the slot.
        crate::support::opaque(slot as u64);
        (fill_cache(family, key.0, key.1) != 0).then_some(())?;
    }
    Some(read()).filter(|slot| slot.primaries != 0)
}

/// A frame on a port.
struct Arrival {
    frame: Frame,
    state: &'static State,
    wiring: u32,
    length: u32,
}

#[inline(always)]
pub(crate) fn forward(frame: Frame) -> Option<u32> {
    let (state, head) = (STATE.get(0)?, frame.at::<{ ETHERNET_LEN + LABEL_LEN }>(0)?);
    let (destination, ether_type) = (head.get::<u64, 0>(), head.be16::<12>());
    let top = Entry(u32::from_be(head.get::<_, ETHERNET_LEN>()));
    let mut number = first_in_chain(state, frame.ifindex());
    if port(state, number).ifindex.get() != frame.ifindex() {
        number = find_port(frame.ifindex(), ANY_NEIGHBOUR);
    }
    let from: &Port = port(state, number);
    (number < NOWHERE && is_same_mac(destination, from.own_mac.get())).then_some(())?;
    let wiring = from.wiring.get();
    let length = frame.len(wiring & wiring::JUMBO != 0);
    let arrival = Arrival { frame, state, wiring, length };
    match ether_type {
        IPV4 if wiring & wiring::ACCELERATES_IPV4 != 0 => arrival.route::<4>(),
        IPV6 if wiring & wiring::ACCELERATES_IPV6 != 0 => arrival.route::<6>(),
        MPLS if wiring & wiring::ACCELERATES_LABELS != 0 => arrival.switch(top),
        _ => None,
    }
}

impl Arrival {
    #[inline(always)]
    fn route<const FAMILY: u8>(&self) -> Option<u32> {
        let flow = Flow::read_usual::<FAMILY>(self.frame, ETHERNET_LEN, self.length)?;
        let is_usual = flow.ttl > 1
            && flow.protocol != HOP_BY_HOP
            && flow.udp_port() != BFD_ECHO_PORT
            && flow.source.is_ordinary::<FAMILY>(self.state)
            && flow.destination.is_ordinary::<FAMILY>(self.state)
            && (FAMILY == 6 || has_sound_header(self.frame)? && self.admits(flow.source)?)
            && self.is_finished(&flow, ETHERNET_LEN + usual_header(FAMILY));
        is_usual.then_some(())?;
        let entry = cached(FAMILY.into(), flow.destination)?;
        let hash = || flow.salted_hash(&self.state.slots[0]);
        self.send(entry, self.length - ETHERNET_LEN as u32, 0, 0, hash)
    }

    /// Whether the source is sure to pass `rp_filter`.
    #[inline(always)]
    fn admits(&self, source: Halves) -> Option<bool> {
        if self.wiring & wiring::FILTERS_SOURCES == 0 {
            return Some(true);
        }
        let way_back = cached(4, source)?;
        Some(
            self.wiring & wiring::FILTERS_STRICTLY == 0
                || hop_to(way_back.id, self.frame.ifindex(), ANY_NEIGHBOUR) < way_back.primaries,
        )
    }

    /// A kernel behind a veth may have left a checksum to hardware, and a redirect forgets that.
    #[inline(always)]
    fn is_finished(&self, flow: &Flow, payload_offset: usize) -> bool {
        self.wiring & wiring::VETH == 0
            || flow.checksum(self.frame, payload_offset) == Checksum::Finished
    }

    #[inline(always)]
    fn switch(&self, top: Entry) -> Option<u32> {
        const BELOW: usize = ETHERNET_LEN + LABEL_LEN;
        (top.ttl() > 1).then_some(())?;
        let entry = cached(LABEL, Halves(top.label().into(), 0))?;
        let (mut hash, pops) = (0, entry.first_primary.depth == 0);
        let looks_inside = entry.primaries > 1 || self.wiring & wiring::VETH != 0;
        if looks_inside || pops && top.is_bottom() {
            // Below a second label, only tc looks.
            top.is_bottom().then_some(())?;
            let flow = match self.frame.at::<2>(BELOW)?.get::<u8, 0>() >> 4 {
                4 => Flow::read_usual::<4>(self.frame, BELOW, self.length)
                    .filter(|flow| self.is_finished(flow, BELOW + usual_header(4))),
                _ => Flow::read_usual::<6>(self.frame, BELOW, self.length)
                    .filter(|flow| self.is_finished(flow, BELOW + usual_header(6))),
            }?;
            if entry.primaries > 1 {
                hash = flow.salted_hash(&self.state.slots[0]);
            }
        }
        self.send(entry, self.length - BELOW as u32, 1, (!top.is_bottom()).into(), || hash)
    }

    /// `length` is that of the packet below the `replaced` label.
    #[inline(always)]
    fn send(
        &self,
        entry: &'static Cached,
        length: u32,
        replaced: u32,
        has_more_labels: u32,
        hash: impl FnOnce() -> u32,
    ) -> Option<u32> {
        let mut needs = Needs { length, has_more_labels, hash: 0, sender: 0 };
        let (mut hop, mut failed) = (&entry.first_primary, NOWHERE);
        if entry.primaries > 1 || port(self.state, hop.port.into()).liveness.get() != liveness::LIVE
        {
            let group = group(entry.id)?;
            needs.hash = hash();
            let index = primary_for(group, needs.hash);
            hop = hop_at(group, index)?;
            if !is_live(self.state, group, hop) {
                (group.is_protected != 0).then_some(())?;
                failed = hop.port.into();
                let source = self.frame.at::<ETHERNET_LEN>(0)?.get::<u64, 6>();
                let sender = find_port(self.frame.ifindex(), source);
                needs.sender = if sender < NOWHERE { note::FROM + sender } else { 0 };
                hop = hop_at(group, stand_in(self.state, entry.id, (index, hop), &needs))?;
            }
        }
        let (number, exit) = (hop.port.into(), port(self.state, hop.port.into()));
        // The kernel may owe the sender a redirect for IP that leaves as it came.
        let turns_back = replaced == 0 && exit.ifindex.get() == self.frame.ifindex();
        let takes_redirects = exit.wiring.get() & wiring::NO_REDIRECTS == 0;
        (takes_redirects && !turns_back && suits(self.state, hop, &needs)).then_some(())?;

        let ether_type = relabel(self.frame, replaced, Some(&hop.labels), hop.depth.into(), 1);
        let (Some(ether_type), Some(head)) = (ether_type, self.frame.at::<ETHERNET_LEN>(0)) else {
            count_drop(Drop::NotIp);
            return Some(XDP_DROP);
        };
        head.set_ethernet(exit.peer_mac.get(), exit.own_mac.get(), ether_type);
        if failed != NOWHERE {
            count_repair(failed);
        }
        count(Event::Accelerated);
        Some(EXITS.redirect(number, 0).unwrap_or(XDP_DROP))
    }
}
