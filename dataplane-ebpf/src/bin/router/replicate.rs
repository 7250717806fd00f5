//! Sends a hitless packet twice, with a sequence number (RFC 8964).
//!
//! The packet is broadcast to both ends of the fork, a veth pair of the agent's. A note takes the
//! place of its MAC addresses, and tells each copy its labels as it comes out of the other end.
//!
//! A devmap program on each outgoing port would not work. The kernel runs the program of a batch's
//! first frame on the whole batch, though the other frames may be other traffic or the other copy.

use aya_ebpf::bindings::{BPF_F_BROADCAST, xdp_md};
use sidestep_dataplane_ebpf::frame::{CONTROL_WORD_LEN, ETHERNET_LEN, Entry, LABEL_LEN, MPLS};
use sidestep_dataplane_ebpf::router::{
    Banks, Drop, Event, LONGEST_REPLICATED, Labels, MAX_DEPTH, MAX_REPAIRS, MAX_SERVICES, Punt,
    SEQUENCE_MASK, liveness,
};

use crate::atomic::fetch_add;
use crate::job::{Job, LightJob};
use crate::maps::{FORK, LISTS, SERVICE_COUNTS, this_cpu};
use crate::punt::refuse;
use crate::send::{count_sent, leave_by_port};
use crate::support::opaque;
use crate::verdict::Verdict;

/// What has come of an attempt to send a packet twice: a verdict, or the reason why it has none yet.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Replication(u32);

impl Replication {
    /// The caller is to send one copy, whose number is added to this. A call from any deeper would
    /// overflow the stack of Linux 6.1.
    const SEND_ONCE: u32 = 8;
    // With the next three, the frame is as it was.
    const BOTH_DEAD: u32 = 16;
    const EXPIRED: u32 = 17;
    /// The length of the longest IP packet that fits is added to this.
    const TOO_BIG: u32 = 1 << 16;

    #[inline(always)]
    fn done(verdict: Verdict) -> Self {
        Self(verdict.0)
    }
}

/// Where the note has each of its fields.
mod note {
    pub(super) const LIST: usize = 0;
    pub(super) const SERVICE: usize = 4;
    pub(super) const EPOCH: usize = 5;
    pub(super) const TTL: usize = 6;
    pub(super) const ROOM: usize = 7;
    pub(super) const PAYLOAD: usize = 8;
}

/// Returns a [`Replication`]. `ttl` has not yet been lowered for this router, and `length` is the
/// frame's.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn replicate_global(
    ctx: *mut xdp_md,
    service: u32,
    banks: u32,
    ttl: u32,
    length: u32,
) -> u32 {
    let Some(mut job) = LightJob::open(ctx) else { return Verdict::DROP.0 };
    let payload = length.wrapping_sub(ETHERNET_LEN as u32);
    send_twice(&mut job, service, Banks(banks), ttl, payload)
        .unwrap_or_else(|| Replication::done(job.drop(Drop::SendFailed)))
        .0
}

/// Sends a copy that has come through the fork, or the only copy of a packet that has one path
/// left. It returns a [`Verdict`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_once(ctx: *mut xdp_md, copy: u32) -> u32 {
    let Some(mut job) = LightJob::open(ctx) else { return Verdict::DROP.0 };
    finish_copy(&mut job, copy)
        .map_or(Verdict::DROP, |port_out| leave_by_port(&mut job, port_out))
        .0
}

#[inline(always)]
fn send_copies(ctx: *mut xdp_md, service: u32, banks: Banks, ttl: u32, length: u32) -> Replication {
    Replication(match replicate_global(ctx, service, banks.0, ttl, length) {
        code @ Replication::SEND_ONCE..Replication::BOTH_DEAD => {
            send_once(ctx, code - Replication::SEND_ONCE)
        }
        other => other,
    })
}

/// With both paths dead, the packet goes on as any other.
#[inline(always)]
pub(crate) fn replicate(job: &mut Job, service: u32) -> Result<(), Verdict> {
    let banks = Banks::new(job.work.epoch, [job.work.slot; 2]);
    match send_copies(job.frame.0, service, banks, job.work.ttl, job.work.length).0 {
        Replication::BOTH_DEAD | Replication::EXPIRED => Ok(()),
        room @ Replication::TOO_BIG.. => {
            Err(refuse(job, Drop::TooBig, Punt::TooBig, room - Replication::TOO_BIG))
        }
        verdict => Err(Verdict(verdict)),
    }
}

/// `None` leaves the packet to the general path.
#[inline(always)]
pub(crate) fn replicate_express(
    job: &mut LightJob,
    service: u32,
    banks: Banks,
    ttl: u32,
    length: u32,
) -> Option<Verdict> {
    let Replication(code) = send_copies(job.frame.0, service, banks, ttl, length);
    Some(Verdict(code)).filter(|_| code < Replication::BOTH_DEAD)
}

/// The longest IP packet that a copy's port takes, or `None` if the port is dead. A suspect port
/// still gets its copy.
#[inline(always)]
fn room_for(job: &LightJob, copy: &Labels) -> Option<u32> {
    let port = job.port(copy.port.into());
    let overhead = LABEL_LEN as u32 * u32::from(copy.depth) + CONTROL_WORD_LEN as u32;
    (port.liveness.get() & liveness::USABLE == liveness::USABLE)
        .then(|| port.mtu.get().saturating_sub(overhead).min(LONGEST_REPLICATED))
}

#[inline(always)]
fn send_twice(
    job: &mut LightJob,
    service: u32,
    banks: Banks,
    ttl: u32,
    payload: u32,
) -> Option<Replication> {
    let index = opaque(service.into()) as usize % MAX_SERVICES;
    let epoch = banks.ingress_epoch();
    let list = job.state.slots[banks.slot(epoch) as usize].copies[index].get();
    let (first, second) = (LISTS.get(list)?, LISTS.get(list + 1)?);
    let (room, only) = match (room_for(job, first), room_for(job, second)) {
        (Some(one), Some(other)) => (one.min(other), None),
        (Some(room), None) => (room, Some(0)),
        (None, Some(room)) => (room, Some(1)),
        (None, None) => return Some(Replication(Replication::BOTH_DEAD)),
    };
    if ttl <= 1 {
        return Some(Replication(Replication::EXPIRED));
    }
    if payload > room {
        return Some(Replication(Replication::TOO_BIG + room));
    }

    let depth = opaque(first.depth.max(second.depth).into()) as usize % (2 * MAX_DEPTH);
    job.frame.move_head(-((LABEL_LEN * depth + CONTROL_WORD_LEN) as i32)).then_some(())?;
    let number = fetch_add(&job.state.services[index].next_number, 1) as u32 & SEQUENCE_MASK;
    job.frame.at::<CONTROL_WORD_LEN>(ETHERNET_LEN + LABEL_LEN * depth)?.set::<_, 0>(number.to_be());
    let header = job.frame.at::<ETHERNET_LEN>(0)?;
    header.set::<_, { note::LIST }>(list);
    header.set::<_, { note::SERVICE }>(service as u8);
    header.set::<_, { note::EPOCH }>(epoch as u8);
    header.set::<_, { note::TTL }>(ttl as u8 - 1);
    header.set::<_, { note::ROOM }>(depth as u8);
    header.set::<_, { note::PAYLOAD }>(payload);
    this_cpu(&SERVICE_COUNTS, service)?.packets += 1;
    job.count(Event::Pushed);
    job.count(Event::Replicated);

    let has_fork = job.state.fork_ifindexes[1].get() != 0;
    match only {
        None if has_fork => {
            FORK.redirect(0, BPF_F_BROADCAST.into()).ok().map(Verdict).map(Replication::done)
        }
        only => Some(Replication(Replication::SEND_ONCE + only.unwrap_or(0))),
    }
}

/// `None` for a frame that has not come out of the fork.
#[inline(always)]
pub(crate) fn leave_fork(job: &LightJob) -> Option<Verdict> {
    let [first, second] =
        job.state.fork_ifindexes.each_ref().map(|it| it.get() == job.frame.ifindex());
    (first || second).then(|| Verdict(send_once(job.frame.0, second.into())))
}

/// Turns the note into the headers of one copy, and returns its port.
#[inline(always)]
fn finish_copy(job: &mut LightJob, copy: u32) -> Option<u32> {
    let header = job.frame.at::<ETHERNET_LEN>(0)?;
    let labels = LISTS.get(header.get::<u32, { note::LIST }>() + copy)?;
    let counters = this_cpu(&SERVICE_COUNTS, header.get::<u8, { note::SERVICE }>().into())?;
    counters.copies[copy as usize & 1] += 1;
    let (port_out, depth) = (u32::from(labels.port), u32::from(labels.depth));
    let headers = (ETHERNET_LEN + CONTROL_WORD_LEN) as u32 + LABEL_LEN as u32 * depth;
    count_sent(job, port_out, headers + header.get::<u32, { note::PAYLOAD }>());

    // A copy stays on its path because it has no repairs left and keeps its waypoints.
    let mut class = Entry::top_class(header.get::<u8, { note::EPOCH }>().into(), MAX_REPAIRS);
    let ttl = header.get::<u8, { note::TTL }>().into();
    let spare = i32::from(header.get::<u8, { note::ROOM }>()) - depth as i32;
    (spare == 0 || job.frame.move_head(LABEL_LEN as i32 * spare)).then_some(())?;
    let (header, port) = (job.frame.at::<ETHERNET_LEN>(0)?, job.port(port_out));
    header.set_ethernet(port.peer_mac.get(), port.own_mac.get(), MPLS);
    for index in 0..MAX_DEPTH {
        let below = opaque(depth.wrapping_sub(index as u32 + 1).into()) as usize % MAX_DEPTH;
        let entry = Entry::new(labels.bottom_first[below], class, below == 0, ttl);
        job.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index)?.set::<_, 0>(entry.0.to_be());
        if below == 0 {
            break;
        }
        class = 1;
    }
    Some(port_out)
}
