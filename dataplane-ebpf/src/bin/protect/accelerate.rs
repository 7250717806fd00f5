//! Forwards in the driver what the kernel would forward in just the same way.
//!
//! It never refuses a packet: the kernel gets all that is unusual, and judges it.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, ETHERNET_LEN, Entry, IPV4, IPV6, LABEL_LEN, MPLS,
};
use sidestep_dataplane_ebpf::protect::{MAIN_TABLE, NO_GROUP, NextHop};
use sidestep_dataplane_ebpf::route_index::block_number;
use sidestep_dataplane_ebpf::router::{Drop, Event, Port, State, liveness, wiring};

use crate::cache::{Cached, Key, cached};
use crate::decide::{NO_HOP, Needs, hop_at, hop_to, is_live, share_of, stand_in, suits};
use crate::flow::{Checksum, Flow, HOP_BY_HOP, Halves, has_sound_header, usual_header};
use crate::maps::{
    ANY_NEIGHBOUR, BLOCKS, BUCKETS, NO_PORT, STATE, count, count_drop, count_repair, find_port,
    first_in_chain, group, is_same_mac, port, redirect,
};
use crate::note::Note;
use crate::policy::look_up;
use crate::relabel::relabel;
use crate::support::{Frame, argument};
use crate::tap::{measure_arrival, note_departure};

/// Where a frame goes on below its top label.
const BELOW: usize = ETHERNET_LEN + LABEL_LEN;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn ask_trie(family: u32, first: u64, second: u64) -> u32 {
    look_up(MAIN_TABLE, family, Halves(first, second).words()).map_or(NO_GROUP, |route| route.group)
}

#[inline(always)]
fn group_of<const FAMILY: u8>(address: Halves) -> u32 {
    let number = [u64::from_be(address.0), u64::from_be(address.1)];
    let block = BLOCKS.get(block_number(FAMILY == 6, number[0]));
    let found = block.and_then(|block| block.search::<FAMILY>(number, |it| BUCKETS.get(it)));
    found.unwrap_or_else(|| {
        core::hint::cold_path();
        ask_trie(FAMILY.into(), address.0, address.1)
    })
}

/// The position of the next hop for a flow whose primary is in doubt, or [`NO_HOP`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn choose_afresh(ctx: *mut xdp_md, id: u32, index: u32, needs: *const Needs) -> u32 {
    let choose = || {
        // SAFETY: every caller passes a reference.
        let (frame, needs) = (Frame(ctx), unsafe { argument(needs) }?);
        let (state, group) = (STATE.get(0)?, group(id)?);
        let primary = hop_at(group, index)?;
        if is_live(state, group, primary) {
            return Some(index);
        }
        (group.is_protected != 0).then_some(())?;
        let sender = find_port(frame.ifindex(), frame.at::<ETHERNET_LEN>(0)?.get::<u64, 6>());
        let sender = if sender < NO_PORT { Note::of_sender(sender) } else { Note::NONE };
        Some(stand_in(state, id, (index, primary), &Needs { sender, ..*needs }))
    };
    choose().unwrap_or(NO_HOP)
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
    let wiring = (number < NO_PORT).then(|| from.wiring.get())?;
    let length = measure_arrival(frame, wiring);
    is_same_mac(destination, from.own_mac.get()).then_some(())?;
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
        let entry = cached(Key::of_group(group_of::<FAMILY>(flow.destination)))?;
        let needs = Needs { length: self.length - ETHERNET_LEN as u32, ..Needs::default() };
        let hop = self.choose::<false>(entry, needs, || flow.salted_hash(&self.state.slots[0]))?;
        if hop.depth != 0 {
            return self.send(hop, relabel(self.frame, 0, Some(&hop.labels), hop.depth.into(), 1));
        }
        self.frame.at::<{ ETHERNET_LEN + 20 }>(0)?.set_ip_ttl(FAMILY.into(), flow.ttl - 1);
        self.send(hop, Some(if FAMILY == 4 { IPV4 } else { IPV6 }))
    }

    /// Whether the source is sure to pass `rp_filter`.
    #[inline(always)]
    fn admits(&self, source: Halves) -> Option<bool> {
        if self.wiring & wiring::FILTERS_SOURCES == 0 {
            return Some(true);
        }
        let reverse_path = cached(Key::of_group(group_of::<4>(source)))?;
        Some(
            self.wiring & wiring::FILTERS_STRICTLY == 0
                || hop_to(reverse_path.id, self.frame.ifindex(), ANY_NEIGHBOUR)
                    < reverse_path.primaries,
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
        (top.ttl() > 1).then_some(())?;
        let entry = cached(Key::of_label(top.label()))?;
        let (mut hash, pops) = (0, entry.primary.depth == 0);
        if entry.primaries > 1 || self.wiring & wiring::VETH != 0 || pops && top.is_bottom() {
            // Only tc looks below a second label.
            top.is_bottom().then_some(())?;
            hash = match self.frame.at::<2>(BELOW)?.get::<u8, 0>() >> 4 {
                4 => self.look_inside::<4>(entry),
                _ => self.look_inside::<6>(entry),
            }?;
        }
        let (length, has_more_labels) = (self.length - BELOW as u32, (!top.is_bottom()).into());
        let hop = self.choose::<true>(
            entry,
            Needs { length, has_more_labels, ..Needs::default() },
            || hash,
        )?;
        if hop.depth != 1 {
            return self.send(hop, relabel(self.frame, 1, Some(&hop.labels), hop.depth.into(), 1));
        }
        let swapped = Entry::new(hop.labels[0], top.class(), top.is_bottom(), top.ttl() - 1);
        self.frame.at::<BELOW>(0)?.set::<_, ETHERNET_LEN>(swapped.0.to_be());
        self.send(hop, Some(MPLS))
    }

    /// Checks the packet below the one label, and returns its flow's hash if that is needed.
    #[inline(always)]
    fn look_inside<const FAMILY: u8>(&self, entry: &Cached) -> Option<u32> {
        let flow = Flow::read_usual::<FAMILY>(self.frame, BELOW, self.length)?;
        self.is_finished(&flow, BELOW + usual_header(FAMILY)).then_some(())?;
        Some(if entry.primaries > 1 { flow.salted_hash(&self.state.slots[0]) } else { 0 })
    }

    #[inline(always)]
    fn is_clear(&self, hop: &NextHop) -> bool {
        port(self.state, hop.port.into()).liveness.get() == liveness::LIVE && hop.weight != 0
    }

    #[inline(always)]
    fn can_send<const IS_LABELLED: bool>(&self, hop: &NextHop, needs: &Needs) -> bool {
        let port_out = port(self.state, hop.port.into());
        // The kernel may owe the sender an ICMP redirect if an IP packet leaves by the interface
        // that it came by.
        (IS_LABELLED || port_out.ifindex.get() != self.frame.ifindex())
            && port_out.wiring.get() & wiring::NO_REDIRECTS == 0
            && suits(self.state, hop, needs)
    }

    /// The flow's next hop, if XDP can send there.
    #[inline(always)]
    fn choose<const IS_LABELLED: bool>(
        &self,
        mut entry: &'static Cached,
        needs: Needs,
        hash: impl Fn() -> u32,
    ) -> Option<&'static NextHop> {
        let mut position = 0;
        if entry.primaries > 1 {
            position = share_of(entry.primaries, hash());
            entry = cached(entry.key.at(position))?;
        }
        if self.is_clear(&entry.primary) {
            return Some(&entry.primary).filter(|hop| self.can_send::<IS_LABELLED>(hop, &needs));
        }
        let (mut hop, mut is_repair) = (&entry.stand_in, true);
        if !self.is_clear(hop) || !self.can_send::<IS_LABELLED>(hop, &needs) {
            core::hint::cold_path();
            let chosen =
                choose_afresh(self.frame.0, entry.id, position, &Needs { hash: hash(), ..needs });
            hop = hop_at(group(entry.id)?, chosen)
                .filter(|hop| self.can_send::<IS_LABELLED>(hop, &needs))?;
            is_repair = chosen != position;
        }
        if is_repair {
            count_repair(entry.primary.port.into());
        }
        Some(hop)
    }

    /// Sends a frame that has its new labels. With no EtherType, the labels could not be changed,
    /// and the frame is dropped.
    #[inline(always)]
    fn send(&self, hop: &NextHop, ether_type: Option<u16>) -> Option<u32> {
        let (Some(ether_type), Some(head)) = (ether_type, self.frame.at::<ETHERNET_LEN>(0)) else {
            count_drop(Drop::NotIp);
            return Some(XDP_DROP);
        };
        let port_out = port(self.state, hop.port.into());
        head.set_ethernet(port_out.peer_mac.get(), port_out.own_mac.get(), ether_type);
        note_departure(self.frame, port_out);
        count(Event::Accelerated);
        Some(redirect(hop.port.into()))
    }
}
