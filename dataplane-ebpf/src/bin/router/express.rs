//! The usual hops, done in registers and with no calls of our own.
//!
//! This path takes a frame only if the general path would do just the same with it. Otherwise it
//! returns `None`, and leaves the frame fit for the general path. On a CPU with return-stack
//! mitigations, two calls cost as much as all of this.

use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, CONTROL_WORD_LEN, ETHERNET_LEN, Entry, FIRST_LABEL, LABEL_LEN, MPLS,
};
use sidestep_dataplane_ebpf::router::{
    Banks, EntryKind, Event, LabelEntry, Labels, MAX_DEPTH, MAX_NEXT_HOPS, MAX_PORTS, MAX_REPAIRS,
    Slot, Span, liveness, wiring,
};

use crate::deliveries::Delivery;
use crate::eliminate::{is_duplicate, sequence_number};
use crate::flow::{Checksum, Flow, usual_header};
use crate::hosts::is_surely_admitted;
use crate::job::LightJob;
use crate::label_table::find_entry;
use crate::maps::{LISTS, this_cpu};
use crate::punt::fail_to_send;
use crate::replicate::replicate_express;
use crate::send::redirect;
use crate::spans::find_span;
use crate::support::opaque;
use crate::verdict::Verdict;
use crate::work::{NO_PORT, WORK};

const TOP: usize = ETHERNET_LEN;
const SECOND: usize = TOP + LABEL_LEN;
const TWO_LABELS: usize = SECOND + LABEL_LEN;
const IP_HEADER: usize = ETHERNET_LEN + 20;

/// A packet as it came. An unlabelled one counts as having had the label of its prefix.
#[derive(Clone, Copy)]
struct Arrival {
    port: u32,
    /// The length of the frame.
    length: u32,
    top: Entry,
    is_labelled: bool,
    depth: u32,
}

impl Arrival {
    #[inline(always)]
    fn length_with(self, next_hop: NextHop) -> u32 {
        self.length + LABEL_LEN as u32 * next_hop.count
            - LABEL_LEN as u32 * u32::from(self.is_labelled)
    }
}

/// The port to leave by, and up to two labels to put in place of the top one.
#[derive(Clone, Copy)]
struct NextHop {
    port: u32,
    /// How many labels there are. A single one is `lower`.
    count: u32,
    upper: u32,
    lower: u32,
    /// What is added to the count of repairs in the top entry's traffic class.
    repairs: u32,
    /// The traffic class of the lower label, if there are two.
    lower_class: u32,
}

impl NextHop {
    #[inline(always)]
    fn plain(port: u8, count: u32, label: u32) -> Self {
        Self { port: port.into(), count, upper: 0, lower: label, repairs: 0, lower_class: 0 }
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
fn member_port(rule: &LabelEntry, member: u32) -> u8 {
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

#[inline(always)]
fn slot_of_epoch(job: &LightJob, banks: Banks, epoch: u32) -> &'static Slot {
    &job.state.slots[banks.slot(epoch) as usize]
}

#[inline(always)]
fn is_veth(job: &LightJob, port: u32) -> bool {
    port != NO_PORT && job.port(port).wiring.get() & wiring::VETH != 0
}

#[inline(always)]
pub(crate) fn express_unlabelled<const FAMILY: u8>(
    job: &mut LightJob,
    port: u32,
    length: u32,
) -> Option<Verdict> {
    let banks = Banks(job.state.banks.get());
    let slot = slot_of_epoch(job, banks, banks.ingress_epoch());
    if port != NO_PORT && job.port(port).faces_router.get() != 0 {
        return None;
    }
    let flow = Flow::read_usual::<FAMILY>(job.frame, ETHERNET_LEN, length)?;
    // The kernel has counted this router already for a packet from the edge.
    let ttl = flow.ttl + u32::from(port == NO_PORT);
    let is_usual = (2..=255).contains(&ttl)
        && flow.udp_port() != BFD_ECHO_PORT
        && !flow.may_be_local(job.state)
        && (port == NO_PORT || is_surely_admitted::<FAMILY>(job, port, &flow))
        && (!is_veth(job, port)
            || flow.checksum(job.frame, ETHERNET_LEN + usual_header(FAMILY)) == Checksum::Finished);
    let label = if is_usual { find_span(slot, &flow)? } else { return None };
    if label >= Span::HITLESS {
        return replicate_express(job, label - Span::HITLESS, banks, ttl, length);
    }
    let rule = find_entry(slot, Some(label).filter(|&label| label != 0)?)?;
    let member = if rule.count > 1 { flow.pick(slot, rule.count.into(), 0) } else { 0 };
    let class = Entry::top_class(banks.ingress_epoch(), 0);
    let top = Entry::new(label, class, true, ttl);
    let arrival = Arrival { port, length, top, is_labelled: false, depth: 1 };
    if let Some(next_hop) = straight_on(job, slot, rule, member, arrival) {
        job.count(Event::Pushed);
        return Some(send_on(job, next_hop, arrival));
    }
    let next_hop = choose_next_hop(job, slot, rule, member, arrival)?;
    job.count(Event::Pushed);
    Some(send_on(job, next_hop, arrival))
}

#[inline(always)]
pub(crate) fn express_labelled(job: &mut LightJob, port: u32, length: u32) -> Option<Verdict> {
    let top = Entry(u32::from_be(job.frame.at::<TWO_LABELS>(0)?.get::<_, TOP>()));
    if top.ttl() <= 1 || top.label() < FIRST_LABEL || job.port(port).faces_router.get() == 0 {
        return None;
    }
    let slot = slot_of_epoch(job, Banks(job.state.banks.get()), top.epoch());
    let rule = find_entry(slot, top.label())?;
    let arrival = Arrival { port, length, top, is_labelled: true, depth: 1 };
    if rule.kind == EntryKind::CONTINUE && rule.count == 1 && top.is_bottom() {
        if let Some(next_hop) = straight_on(job, slot, rule, 0, arrival) {
            return Some(send_on(job, next_hop, arrival));
        }
        let next_hop = choose_next_hop(job, slot, rule, 0, arrival)?;
        return Some(send_on(job, next_hop, arrival));
    }
    if rule.kind == EntryKind::POP {
        return express_deliver(job, slot, rule, top, length);
    }
    if !top.is_bottom() {
        let arrival = Arrival { depth: measure_stack(job, top)?, ..arrival };
        let member = match rule.count {
            ..=1 => 0,
            _ => pick_member(job, slot, rule, ip_offset(arrival.depth)?, length)?,
        };
        let next_hop = choose_next_hop(job, slot, rule, member, arrival)?;
        return Some(send_on(job, next_hop, arrival));
    }

    let member = pick_member(job, slot, rule, SECOND, length)?;
    let next_hop = straight_on(job, slot, rule, member, arrival)?;
    Some(send_on(job, next_hop, arrival))
}

/// The next hop that the packet's flow takes, if the packet is whole.
#[inline(always)]
fn pick_member(
    job: &LightJob,
    slot: &Slot,
    rule: &LabelEntry,
    offset: usize,
    length: u32,
) -> Option<u32> {
    let pick = |flow: Flow| flow.pick(slot, rule.count.into(), 0);
    // Each family gets a copy of its own.
    match job.frame.at::<2>(offset)?.get::<u8, 0>() >> 4 {
        4 => Flow::read_usual::<4>(job.frame, offset, length).map(pick),
        _ => Flow::read_usual::<6>(job.frame, offset, length).map(pick),
    }
}

/// Returns the depth of the stack. It also gives each lower entry the new TTL, which nothing reads.
#[inline(always)]
fn measure_stack(job: &LightJob, top: Entry) -> Option<u32> {
    for index in 1..MAX_DEPTH {
        let entry = job.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index)?;
        entry.set::<_, 3>(top.ttl() as u8 - 1);
        if entry.get::<u8, 2>() & 1 == 1 {
            return Some(index as u32 + 1);
        }
    }
    None
}

/// The next hop of a packet that keeps its one label and leaves by a live port. These are the
/// commonest hops, and the compiler makes a shorter copy of the later steps for them.
#[inline(always)]
fn straight_on(
    job: &LightJob,
    slot: &Slot,
    rule: &LabelEntry,
    member: u32,
    arrival: Arrival,
) -> Option<NextHop> {
    (rule.kind == EntryKind::CONTINUE).then_some(())?;
    let next_hop = NextHop::plain(member_port(rule, member), 1, arrival.top.label());
    let is_live = job.port(next_hop.port).liveness.get() == liveness::LIVE;
    (is_live && can_take(job, slot, next_hop, arrival)).then_some(next_hop)
}

/// The primary next hop if its port is live, or else the one repair that every flow would take.
#[inline(always)]
fn choose_next_hop(
    job: &mut LightJob,
    slot: &Slot,
    rule: &LabelEntry,
    member: u32,
    arrival: Arrival,
) -> Option<NextHop> {
    let top = arrival.top;
    let primary = match rule.kind {
        EntryKind::CONTINUE => NextHop::plain(member_port(rule, member), 1, top.label()),
        EntryKind::ADJACENCY if !top.is_bottom() => NextHop::plain(rule.ports[0], 0, 0),
        _ => return None,
    };
    if job.port(primary.port).liveness.get() == liveness::LIVE {
        return can_take(job, slot, primary, arrival).then_some(primary);
    }

    let labels = LISTS.get(rule.list).filter(|_| rule.count == 1)?;
    let repair = NextHop::repair(labels)?;
    // The general path tells the agent of a U-turn.
    (top.is_bottom() && repair.port != arrival.port && top.repairs() < MAX_REPAIRS).then_some(())?;
    let is_live = job.port(repair.port).liveness.get() == liveness::LIVE;
    (is_live && can_take(job, slot, repair, arrival)).then_some(())?;
    job.port_counters(primary.port).repaired += 1;
    Some(repair)
}

/// Whether the port has no advice to consult, and takes a frame of this length and depth.
#[inline(always)]
fn can_take(job: &LightJob, slot: &Slot, next_hop: NextHop, arrival: Arrival) -> bool {
    let port = job.port(next_hop.port);
    let depth = arrival.depth - 1 + next_hop.count;
    port.advice.get() == 0
        && arrival.length_with(next_hop) <= port.mtu.get() + ETHERNET_LEN as u32
        // Two labels are within any limit.
        && (arrival.top.is_bottom() || depth <= slot.max_depth[next_hop.port as usize % MAX_PORTS].get())
}

#[inline(always)]
fn send_on(job: &mut LightJob, next_hop: NextHop, arrival: Arrival) -> Verdict {
    let length = arrival.length_with(next_hop);
    let has_room =
        length == arrival.length || job.frame.move_head(arrival.length as i32 - length as i32);
    match has_room.then(|| write_head(job, next_hop, arrival.top)).flatten() {
        Some(()) => redirect(job, next_hop.port, length),
        None => fail_to_send(job, next_hop.port),
    }
}

#[inline(always)]
fn write_head(job: &LightJob, next_hop: NextHop, top: Entry) -> Option<()> {
    let (class, ttl) = (top.class() + next_hop.repairs, top.ttl() - 1);
    let head = job.frame.at::<SECOND>(0)?;
    let port = job.port(next_hop.port);
    head.set_ethernet(port.peer_mac.get(), port.own_mac.get(), MPLS);
    match next_hop.count {
        1 => head.set::<_, TOP>(Entry::new(next_hop.lower, class, top.is_bottom(), ttl).0.to_be()),
        2 => {
            let head = job.frame.at::<TWO_LABELS>(0)?;
            head.set::<_, TOP>(Entry::new(next_hop.upper, class, false, ttl).0.to_be());
            head.set::<_, SECOND>(
                Entry::new(next_hop.lower, next_hop.lower_class, top.is_bottom(), ttl).0.to_be(),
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

/// Delivers a packet that has the router's own label, alone or above a service label.
#[inline(always)]
fn express_deliver(
    job: &mut LightJob,
    slot: &Slot,
    mut rule: &'static LabelEntry,
    top: Entry,
    length: u32,
) -> Option<Verdict> {
    // The verifier refuses to copy what a `None` leaves unset.
    let (mut offset, mut number) = (SECOND, 0);
    if !top.is_bottom() {
        let second = Entry(u32::from_be(job.frame.at::<TWO_LABELS>(0)?.get::<_, SECOND>()));
        rule = find_entry(slot, second.label()).filter(|rule| rule.kind == EntryKind::SERVICE)?;
        number = sequence_number(job, TWO_LABELS).filter(|_| second.is_bottom())?;
        offset = TWO_LABELS + CONTROL_WORD_LEN;
    }
    let flow = Flow::read_header(job.frame, offset, length).ok()?;
    let delivery = Delivery::recall(&flow)?;
    let is_up =
        job.port(delivery.port_out).liveness.get() & liveness::DELIVERS == liveness::DELIVERS;
    if !is_up || flow.ttl <= 1 {
        return None;
    }
    if !top.is_bottom() && is_duplicate(job, rule, number) {
        return Some(Verdict::DROP);
    }
    job.count(Event::Delivered);
    let stripped = (offset - ETHERNET_LEN) as u32;
    let has_moved = job.frame.move_head(stripped as i32);
    let Some(head) = job.frame.at::<IP_HEADER>(0).filter(|_| has_moved) else {
        return Some(fail_to_send(job, delivery.port_out));
    };
    head.set_ethernet(delivery.macs[0], delivery.macs[1], flow.ether_type());
    head.set_ip_ttl(flow.family, top.ttl().min(flow.ttl) - 1);
    Some(redirect(job, delivery.port_out, length - stripped))
}
