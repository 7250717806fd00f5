//! Sends a hitless packet twice, with a sequence number (RFC 8964).
//!
//! It is broadcast to both ends of the fork, a veth pair of the agent's. Each copy gets its labels
//! as it comes out of the other end, by a note that it has in place of its MAC addresses.
//!
//! A program on each of the real exits would not do. The kernel runs one for a whole batch of frames
//! to an interface: that of the first, though the rest be other traffic or the other copy.

use aya_ebpf::bindings::BPF_F_BROADCAST;
use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::{CONTROL_WORD_LEN, ETHERNET_LEN, Entry, LABEL_LEN, MPLS};
use sidestep_dataplane_ebpf::router::{
    Banks, Drop, Event, LONGEST_REPLICATED, Labels, MAX_DEPTH, MAX_REPAIRS, MAX_SERVICES, Punt,
    SEQUENCE_MASK, liveness,
};

use crate::atomic::fetch_add;
use crate::maps::{FORK, LISTS, SERVICE_COUNTS, this_cpu};
use crate::support::opaque;
use crate::work::{Hop, Job};

/// Added to the copy that is left to send. A call from there would overflow Linux 6.1's stack.
const SEND_ONCE: u32 = 8;
// What `replicate` returns in place of a verdict, with the frame as it was.
const BOTH_DEAD: u32 = 16;
const EXPIRED: u32 = 17;
/// Added to the longest IP packet that fits.
const TOO_BIG: u32 = 1 << 16;

/// Where the note has each of its fields.
mod note {
    pub(super) const LIST: usize = 0;
    pub(super) const SERVICE: usize = 4;
    pub(super) const EPOCH: usize = 5;
    pub(super) const TTL: usize = 6;
    pub(super) const ROOM: usize = 7;
    pub(super) const PAYLOAD: usize = 8;
}

/// `ttl` counts this router, and `length` is the frame's.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn replicate(ctx: *mut xdp_md, service: u32, banks: u32, ttl: u32, length: u32) -> u32 {
    let Some(mut hop) = Hop::open(ctx) else { return XDP_DROP };
    let payload = length.wrapping_sub(ETHERNET_LEN as u32);
    hop.send_twice(service, Banks(banks), ttl, payload)
        .unwrap_or_else(|| hop.drop(Drop::SendFailed))
}

/// For a copy that has come through the fork, or a packet that has one way left.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_once(ctx: *mut xdp_md, copy: u32) -> u32 {
    let Some(mut hop) = Hop::open(ctx) else { return XDP_DROP };
    hop.finish_copy(copy).map_or(XDP_DROP, |exit| hop.leave_by_port(exit))
}

#[inline(always)]
fn send_copies(ctx: *mut xdp_md, service: u32, banks: Banks, ttl: u32, length: u32) -> u32 {
    match replicate(ctx, service, banks.0, ttl, length) {
        code @ SEND_ONCE..BOTH_DEAD => send_once(ctx, code - SEND_ONCE),
        other => other,
    }
}

impl Job {
    /// With both paths dead, the packet goes on as any other.
    #[inline(always)]
    pub(crate) fn replicate(&mut self, service: u32) -> Result<(), u32> {
        let banks = Banks::new(self.work.epoch, [self.work.slot; 2]);
        match send_copies(self.frame.0, service, banks, self.work.ttl, self.work.length) {
            BOTH_DEAD | EXPIRED => Ok(()),
            room @ TOO_BIG.. => Err(self.refuse(Drop::TooBig, Punt::TooBig, room - TOO_BIG)),
            verdict => Err(verdict),
        }
    }
}

impl Hop {
    /// `None` leaves the packet to the general path.
    #[inline(always)]
    pub(crate) fn replicate(
        &mut self,
        service: u32,
        banks: Banks,
        ttl: u32,
        length: u32,
    ) -> Option<u32> {
        Some(send_copies(self.frame.0, service, banks, ttl, length)).filter(|&it| it < BOTH_DEAD)
    }

    /// The longest IP packet that a copy's port takes, if it is not dead. Doubt is no reason to
    /// hold a copy back.
    #[inline(always)]
    fn room_for(&self, copy: &Labels) -> Option<u32> {
        let port = self.port(copy.port.into());
        let overhead = LABEL_LEN as u32 * u32::from(copy.depth) + CONTROL_WORD_LEN as u32;
        (port.liveness.get() & liveness::USABLE == liveness::USABLE)
            .then(|| port.mtu.get().saturating_sub(overhead).min(LONGEST_REPLICATED))
    }

    #[inline(always)]
    fn send_twice(&mut self, service: u32, banks: Banks, ttl: u32, payload: u32) -> Option<u32> {
        let index = opaque(service.into()) as usize % MAX_SERVICES;
        let epoch = banks.ingress_epoch();
        let list = self.state.slots[banks.slot(epoch) as usize].copies[index].get();
        let (first, second) = (LISTS.get(list)?, LISTS.get(list + 1)?);
        let (room, only) = match (self.room_for(first), self.room_for(second)) {
            (Some(one), Some(other)) => (one.min(other), None),
            (Some(room), None) => (room, Some(0)),
            (None, Some(room)) => (room, Some(1)),
            (None, None) => return Some(BOTH_DEAD),
        };
        if ttl <= 1 {
            return Some(EXPIRED);
        }
        if payload > room {
            return Some(TOO_BIG + room);
        }

        let depth = opaque(first.depth.max(second.depth).into()) as usize % (2 * MAX_DEPTH);
        self.frame.move_head(-((LABEL_LEN * depth + CONTROL_WORD_LEN) as i32)).then_some(())?;
        let number = fetch_add(&self.state.services[index].next_number, 1) as u32 & SEQUENCE_MASK;
        self.frame
            .at::<CONTROL_WORD_LEN>(ETHERNET_LEN + LABEL_LEN * depth)?
            .set::<_, 0>(number.to_be());
        let header = self.frame.at::<ETHERNET_LEN>(0)?;
        header.set::<_, { note::LIST }>(list);
        header.set::<_, { note::SERVICE }>(service as u8);
        header.set::<_, { note::EPOCH }>(epoch as u8);
        header.set::<_, { note::TTL }>(ttl as u8 - 1);
        header.set::<_, { note::ROOM }>(depth as u8);
        header.set::<_, { note::PAYLOAD }>(payload);
        this_cpu(&SERVICE_COUNTS, service)?.packets += 1;
        self.count(Event::Pushed);
        self.count(Event::Replicated);

        let has_fork = self.state.fork_ifindexes[1].get() != 0;
        match only {
            None if has_fork => FORK.redirect(0, BPF_F_BROADCAST.into()).ok(),
            only => Some(SEND_ONCE + only.unwrap_or(0)),
        }
    }

    /// `None` for a frame that has not come out of the fork.
    #[inline(always)]
    pub(crate) fn leave_fork(&self) -> Option<u32> {
        let [first, second] =
            self.state.fork_ifindexes.each_ref().map(|it| it.get() == self.frame.ifindex());
        (first || second).then(|| send_once(self.frame.0, second.into()))
    }

    /// Turns the note into the headers of one copy, and returns its port.
    #[inline(always)]
    fn finish_copy(&mut self, copy: u32) -> Option<u32> {
        let header = self.frame.at::<ETHERNET_LEN>(0)?;
        let labels = LISTS.get(header.get::<u32, { note::LIST }>() + copy)?;
        let counters = this_cpu(&SERVICE_COUNTS, header.get::<u8, { note::SERVICE }>().into())?;
        counters.copies[copy as usize & 1] += 1;
        let (exit, depth) = (u32::from(labels.port), u32::from(labels.depth));
        let headers = (ETHERNET_LEN + CONTROL_WORD_LEN) as u32 + LABEL_LEN as u32 * depth;
        self.count_sent(exit, headers + header.get::<u32, { note::PAYLOAD }>());

        // Having no repairs left, and keeping its waypoints, holds a copy to its path.
        let mut class = Entry::top_class(header.get::<u8, { note::EPOCH }>().into(), MAX_REPAIRS);
        let ttl = header.get::<u8, { note::TTL }>().into();
        let spare = i32::from(header.get::<u8, { note::ROOM }>()) - depth as i32;
        (spare == 0 || self.frame.move_head(LABEL_LEN as i32 * spare)).then_some(())?;
        let (header, port) = (self.frame.at::<ETHERNET_LEN>(0)?, self.port(exit));
        header.set_ethernet(port.peer_mac.get(), port.own_mac.get(), MPLS);
        for index in 0..MAX_DEPTH {
            let below = opaque(depth.wrapping_sub(index as u32 + 1).into()) as usize % MAX_DEPTH;
            let entry = Entry::new(labels.bottom_first[below], class, below == 0, ttl);
            self.frame
                .at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index)?
                .set::<_, 0>(entry.0.to_be());
            if below == 0 {
                break;
            }
            class = 1;
        }
        Some(exit)
    }
}
