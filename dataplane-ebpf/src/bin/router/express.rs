//! The usual hops, done in registers and with no calls of our own.
//!
//! It declines unless the general path would do just the same, and leaves the frame fit for that.
//! On a CPU with return-stack mitigations, two calls cost as much as all of this.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, CONTROL_WORD_LEN, ETHERNET_LEN, Entry, FIRST_LABEL, LABEL_LEN, MPLS,
};
use sidestep_dataplane_ebpf::router::{
    Banks, Event, Labels, MAX_DEPTH, MAX_NEXT_HOPS, MAX_PORTS, MAX_REPAIRS, Row, Slot, Span,
    liveness, row, wiring,
};

use crate::deliveries::Delivery;
use crate::flow::{Checksum, Flow, usual_header};
use crate::maps::{LISTS, this_cpu};
use crate::rules::find_row;
use crate::spans::find_span;
use crate::support::opaque;
use crate::work::{Hop, NO_PORT, WORK};

const TOP: usize = ETHERNET_LEN;
const SECOND: usize = TOP + LABEL_LEN;
const TWO_LABELS: usize = SECOND + LABEL_LEN;
const IP_HEADER: usize = ETHERNET_LEN + 20;

/// A packet as it came. An unlabelled one counts as having had the label of its prefix.
#[derive(Clone, Copy)]
struct Arrival {
    port: u32,
    /// Of the frame.
    length: u32,
    top: Entry,
    is_labelled: bool,
    depth: u32,
}

/// A way out: the port, and up to two labels in place of the top one.
#[derive(Clone, Copy)]
struct Way {
    exit: u32,
    count: u32,
    upper: u32,
    lower: u32,
    /// What the top entry's traffic class gains, and what the one below has.
    repairs: u32,
    lower_class: u32,
}

impl Way {
    #[inline(always)]
    fn plain(exit: u8, count: u32, label: u32) -> Self {
        Self { exit: exit.into(), count, upper: 0, lower: label, repairs: 0, lower_class: 0 }
    }

    #[inline(always)]
    fn repair(labels: &Labels) -> Option<Self> {
        let [lower, upper, ..] = labels.bottom_first;
        let plain = Self::plain(labels.port, labels.depth.into(), lower);
        let repair = Self { upper, repairs: 1, lower_class: labels.keep_waypoints.into(), ..plain };
        (1..=2).contains(&labels.depth).then_some(repair)
    }
}

#[inline(always)]
fn next_hop(rule: &Row, member: u32) -> u8 {
    rule.ports[member as usize % MAX_NEXT_HOPS]
}

/// The depth passes through a map, or the kernel's verifier would follow each value on its own.
#[inline(always)]
fn ip_offset(depth: u32) -> Option<usize> {
    let work = this_cpu(&WORK, 0)?;
    work.depth_in = depth;
    opaque(core::ptr::from_mut(work) as u64);
    Some(work.ip_offset())
}

impl Hop {
    #[inline(always)]
    fn slot_of(&self, banks: Banks, epoch: u32) -> &'static Slot {
        &self.state.slots[banks.slot(epoch) as usize]
    }

    #[inline(always)]
    fn is_veth(&self, port: u32) -> bool {
        port != NO_PORT && self.port(port).wiring.get() & wiring::VETH != 0
    }

    #[inline(always)]
    pub(crate) fn express_unlabelled<const FAMILY: u8>(
        &mut self,
        port: u32,
        length: u32,
    ) -> Option<u32> {
        let banks = Banks(self.state.banks.get());
        let slot = self.slot_of(banks, banks.ingress_epoch());
        if port != NO_PORT && self.port(port).faces_router.get() != 0 {
            return None;
        }
        let flow = Flow::read_usual::<FAMILY>(self.frame, ETHERNET_LEN, length)?;
        // The kernel has counted this router already for a packet from the edge.
        let ttl = flow.ttl + u32::from(port == NO_PORT);
        let is_usual = (2..=255).contains(&ttl)
            && flow.udp_port() != BFD_ECHO_PORT
            && !flow.may_be_local(self.state)
            && (port == NO_PORT || self.is_surely_admitted::<FAMILY>(port, &flow))
            && (!self.is_veth(port)
                || flow.checksum(self.frame, ETHERNET_LEN + usual_header(FAMILY))
                    == Checksum::Finished);
        let label = if is_usual { find_span(slot, &flow)? } else { return None };
        if label >= Span::HITLESS {
            return self.replicate(label - Span::HITLESS, banks, ttl, length);
        }
        let rule = find_row(slot, Some(label).filter(|&label| label != 0)?)?;
        let member = if rule.count > 1 { flow.pick(slot, rule.count.into(), 0) } else { 0 };
        let class = Entry::top_class(banks.ingress_epoch(), 0);
        let top = Entry::new(label, class, true, ttl);
        let arrival = Arrival { port, length, top, is_labelled: false, depth: 1 };
        if let Some(way) = self.straight_on(slot, rule, member, arrival) {
            self.count(Event::Pushed);
            return Some(self.send_on(way, arrival));
        }
        let way = self.choose_way(slot, rule, member, arrival)?;
        self.count(Event::Pushed);
        Some(self.send_on(way, arrival))
    }

    #[inline(always)]
    pub(crate) fn express_labelled(&mut self, port: u32, length: u32) -> Option<u32> {
        let top = Entry(u32::from_be(self.frame.at::<TWO_LABELS>(0)?.get::<_, TOP>()));
        if top.ttl() <= 1 || top.label() < FIRST_LABEL || self.port(port).faces_router.get() == 0 {
            return None;
        }
        let slot = self.slot_of(Banks(self.state.banks.get()), top.epoch());
        let rule = find_row(slot, top.label())?;
        let arrival = Arrival { port, length, top, is_labelled: true, depth: 1 };
        if rule.kind == row::CONTINUE && rule.count == 1 && top.is_bottom() {
            if let Some(way) = self.straight_on(slot, rule, 0, arrival) {
                return Some(self.send_on(way, arrival));
            }
            let way = self.choose_way(slot, rule, 0, arrival)?;
            return Some(self.send_on(way, arrival));
        }
        if rule.kind == row::POP {
            return self.express_deliver(slot, rule, top, length);
        }
        if !top.is_bottom() {
            let arrival = Arrival { depth: self.measure_stack(top)?, ..arrival };
            let member = match rule.count {
                ..=1 => 0,
                _ => self.pick_member(slot, rule, ip_offset(arrival.depth)?, length)?,
            };
            let way = self.choose_way(slot, rule, member, arrival)?;
            return Some(self.send_on(way, arrival));
        }

        let member = self.pick_member(slot, rule, SECOND, length)?;
        let way = self.straight_on(slot, rule, member, arrival)?;
        Some(self.send_on(way, arrival))
    }

    /// The next hop that the packet's flow takes, if the packet is whole.
    #[inline(always)]
    fn pick_member(&self, slot: &Slot, rule: &Row, offset: usize, length: u32) -> Option<u32> {
        let pick = |flow: Flow| flow.pick(slot, rule.count.into(), 0);
        // Each family gets a copy of its own.
        match self.frame.at::<2>(offset)?.get::<u8, 0>() >> 4 {
            4 => Flow::read_usual::<4>(self.frame, offset, length).map(pick),
            _ => Flow::read_usual::<6>(self.frame, offset, length).map(pick),
        }
    }

    /// It also gives each lower entry the new TTL, which nothing reads.
    #[inline(always)]
    fn measure_stack(&self, top: Entry) -> Option<u32> {
        for index in 1..MAX_DEPTH {
            let entry = self.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index)?;
            entry.set::<_, 3>(top.ttl() as u8 - 1);
            if entry.get::<u8, 2>() & 1 == 1 {
                return Some(index as u32 + 1);
            }
        }
        None
    }

    /// For a packet that leaves by a clear port, with one label for its one. The compiler makes a
    /// shorter copy of the later steps for these, the commonest hops.
    #[inline(always)]
    fn straight_on(&self, slot: &Slot, rule: &Row, member: u32, arrival: Arrival) -> Option<Way> {
        (rule.kind == row::CONTINUE).then_some(())?;
        let way = Way::plain(next_hop(rule, member), 1, arrival.top.label());
        let is_clear = self.port(way.exit).liveness.get() == liveness::LIVE;
        (is_clear && self.takes(slot, way, arrival)).then_some(way)
    }

    /// The primary next hop if it is clear, or else the one repair that every flow would take.
    #[inline(always)]
    fn choose_way(
        &mut self,
        slot: &Slot,
        rule: &Row,
        member: u32,
        arrival: Arrival,
    ) -> Option<Way> {
        let top = arrival.top;
        let primary = match rule.kind {
            row::CONTINUE => Way::plain(next_hop(rule, member), 1, top.label()),
            row::ADJACENCY if !top.is_bottom() => Way::plain(rule.ports[0], 0, 0),
            _ => return None,
        };
        if self.port(primary.exit).liveness.get() == liveness::LIVE {
            return self.takes(slot, primary, arrival).then_some(primary);
        }

        let labels = LISTS.get(rule.list).filter(|_| rule.count == 1)?;
        let repair = Way::repair(labels)?;
        // The general path tells the agent of a U-turn.
        (top.is_bottom() && repair.exit != arrival.port && top.repairs() < MAX_REPAIRS)
            .then_some(())?;
        let is_live = self.port(repair.exit).liveness.get() == liveness::LIVE;
        (is_live && self.takes(slot, repair, arrival)).then_some(())?;
        self.port_counters(primary.exit).repaired += 1;
        Some(repair)
    }

    #[inline(always)]
    fn takes(&self, slot: &Slot, way: Way, arrival: Arrival) -> bool {
        let port = self.port(way.exit);
        let depth = arrival.depth - 1 + way.count;
        port.advice.get() == 0
            && arrival.length_with(way) <= port.mtu.get() + ETHERNET_LEN as u32
            // Two labels are within any limit.
            && (arrival.top.is_bottom() || depth <= slot.max_depth[way.exit as usize % MAX_PORTS].get())
    }

    #[inline(always)]
    fn send_on(&mut self, way: Way, arrival: Arrival) -> u32 {
        let length = arrival.length_with(way);
        let has_room =
            length == arrival.length || self.frame.move_head(arrival.length as i32 - length as i32);
        match has_room.then(|| self.write_head(way, arrival.top)).flatten() {
            Some(()) => self.redirect(way.exit, length),
            None => self.fail_to_send(way.exit),
        }
    }

    #[inline(always)]
    fn write_head(&self, way: Way, top: Entry) -> Option<()> {
        let (class, ttl) = (top.class() + way.repairs, top.ttl() - 1);
        let head = self.frame.at::<SECOND>(0)?;
        let port = self.port(way.exit);
        head.set_ethernet(port.peer_mac.get(), port.own_mac.get(), MPLS);
        match way.count {
            1 => head.set::<_, TOP>(Entry::new(way.lower, class, top.is_bottom(), ttl).0.to_be()),
            2 => {
                let head = self.frame.at::<TWO_LABELS>(0)?;
                head.set::<_, TOP>(Entry::new(way.upper, class, false, ttl).0.to_be());
                head.set::<_, SECOND>(
                    Entry::new(way.lower, way.lower_class, top.is_bottom(), ttl).0.to_be(),
                );
            }
            _ => {
                let next = Entry(u32::from_be(head.get::<_, TOP>()));
                let entry = Entry::new(next.label(), class, next.is_bottom(), ttl.min(next.ttl()));
                head.set::<_, TOP>(entry.0.to_be());
            }
        }
        Some(())
    }

    /// For the router's own label: alone, or above a service label.
    #[inline(always)]
    fn express_deliver(
        &mut self,
        slot: &Slot,
        mut rule: &'static Row,
        top: Entry,
        length: u32,
    ) -> Option<u32> {
        // The verifier refuses to copy what a `None` leaves unset.
        let (mut offset, mut number) = (SECOND, 0);
        if !top.is_bottom() {
            let second = Entry(u32::from_be(self.frame.at::<TWO_LABELS>(0)?.get::<_, SECOND>()));
            rule = find_row(slot, second.label()).filter(|rule| rule.kind == row::SERVICE)?;
            number = self.sequence_number(TWO_LABELS).filter(|_| second.is_bottom())?;
            offset = TWO_LABELS + CONTROL_WORD_LEN;
        }
        let flow = Flow::read_header(self.frame, offset, length).ok()?;
        let delivery = Delivery::recall(&flow)?;
        let is_up =
            self.port(delivery.exit).liveness.get() & liveness::DELIVERS == liveness::DELIVERS;
        if !is_up || flow.ttl <= 1 {
            return None;
        }
        if !top.is_bottom() && self.is_duplicate(rule, number) {
            return Some(XDP_DROP);
        }
        self.count(Event::Delivered);
        let stripped = (offset - ETHERNET_LEN) as u32;
        let has_moved = self.frame.move_head(stripped as i32);
        let Some(head) = self.frame.at::<IP_HEADER>(0).filter(|_| has_moved) else {
            return Some(self.fail_to_send(delivery.exit));
        };
        head.set_ethernet(delivery.macs[0], delivery.macs[1], flow.ether_type());
        head.set_ip_ttl(flow.family, top.ttl().min(flow.ttl) - 1);
        Some(self.redirect(delivery.exit, length - stripped))
    }
}

impl Arrival {
    #[inline(always)]
    fn length_with(self, way: Way) -> u32 {
        self.length + LABEL_LEN as u32 * way.count - LABEL_LEN as u32 * u32::from(self.is_labelled)
    }
}
