//! Rewrites the frame and redirects it.

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_redirect_map;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, Entry, LABEL_LEN, MPLS, envelope};
use sidestep_dataplane_ebpf::router::{
    Drop, Event, MAX_DEPTH, Port, Punt, RELAY_EXIT, ladder, wiring,
};

use crate::job::{Job, LightJob};
use crate::maps::EXITS;
use crate::punt::{copy_to_agent, fail_to_send, refuse};
use crate::support::Bytes;
use crate::tap::note_departure;
use crate::verdict::{Outcome, Verdict};
use crate::work::NO_PORT;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(Verdict::ABORTED.into(), |mut job| rewrite_and_send(&mut job)).0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn leave_with_care_global(ctx: *mut xdp_md, port_out: u32) -> u32 {
    let Some(mut job) = LightJob::open(ctx) else { return Verdict::ABORTED.0 };
    note_departure(job.frame, job.port(port_out));
    let verdict = if needs_relay(&job, job.port(port_out)) {
        put_in_envelope(&mut job, port_out).and_then(|()| leave_by(RELAY_EXIT))
    } else {
        leave_by(port_out)
    };
    verdict.unwrap_or_else(|| fail_to_send(&mut job, port_out)).0
}

/// Redirects to an entry of `EXITS`. Aya's wrapper takes the absolute value of the helper's answer,
/// which would cost four instructions.
#[inline(always)]
pub(crate) fn leave_by(port_out: u32) -> Option<Verdict> {
    // SAFETY: a `DevMap` is its map definition.
    let verdict =
        unsafe { bpf_redirect_map((&raw const EXITS).cast_mut().cast(), port_out.into(), 0) };
    (verdict as u32 == Verdict::REDIRECT.0).then_some(Verdict::REDIRECT)
}

#[inline(always)]
pub(crate) fn send(job: &mut Job) -> Outcome {
    Outcome(job.call(|ctx| send_global(ctx)))
}

#[inline(always)]
fn rewrite_and_send(job: &mut Job) -> Outcome {
    let (port_out, depth) = (job.work.port_out, job.work.depth);
    let port = job.port(port_out);
    if depth > job.max_depth(port_out) {
        return job.dead_end(Drop::TooDeep);
    }
    if job.work.ttl <= 1 {
        return refuse(job, Drop::TtlExpired, Punt::TtlExpired, 0).into();
    }
    if depth == 0 && !job.flow().is_ip() {
        return job.drop(Drop::NotIp).into();
    }
    let payload = job.work.length.wrapping_sub(job.work.ip_offset() as u32);
    let room = port.mtu.get().saturating_sub(LABEL_LEN as u32 * depth);
    if payload > room {
        return refuse(job, Drop::TooBig, Punt::TooBig, room).into();
    }
    if job.work.detoured != 0 && depth > 1 && job.work.keep_waypoints == 0 {
        note_u_turn(job, port_out);
    }

    if job.work.avoided != 0 {
        job.port_counters(job.work.avoided - 1).repaired += 1;
    }
    if job.work.took_advice != 0 {
        job.count(Event::Detoured);
    }
    let shrink = LABEL_LEN as i32 * (job.work.depth_in as i32 - depth as i32);
    if shrink != 0 && !job.frame.move_head(shrink) {
        return fail_to_send(job, port_out).into();
    }
    let ether_type = if depth == 0 { job.work.flow.ether_type() } else { MPLS };
    set_ethernet(job, port.peer_mac.get(), port.own_mac.get(), ether_type);
    if depth == 0 {
        set_ip_ttl(job, job.work.flow.ttl.min(job.work.ttl - 1));
    } else {
        write_labels(job);
    }
    redirect(job, port_out, (ETHERNET_LEN as u32 + LABEL_LEN as u32 * depth) + payload).into()
}

/// Only the top entry's TTL counts (RFC 3443, uniform model), but each gets it.
#[inline(always)]
fn write_labels(job: &mut Job) {
    let work = &mut *job.work;
    let mut class = Entry::top_class(work.epoch, work.repairs);
    for index in 0..MAX_DEPTH {
        let Some(bytes) = job.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index) else {
            return;
        };
        let is_bottom = index as u32 + 1 >= work.depth;
        let entry = Entry::new(*work.label(index as u32), class, is_bottom, work.ttl - 1);
        bytes.set::<_, 0>(entry.0.to_be());
        if is_bottom {
            return;
        }
        class = work.keep_waypoints;
    }
}

/// Tells the agent of a packet that is about to go back the way it came.
#[inline(always)]
pub(crate) fn note_u_turn(job: &mut Job, port_out: u32) {
    if port_out == job.work.port_in && job.work.depth_in == 1 && job.has_rung(ladder::CUT_U_TURNS) {
        copy_to_agent(job, Punt::UTurn, 0);
    }
}

#[inline(always)]
pub(crate) fn set_ethernet(job: &mut Job, destination: u64, source: u64, ether_type: u16) {
    if let Some(head) = job.frame.at::<ETHERNET_LEN>(0) {
        head.set_ethernet(destination, source, ether_type);
    }
}

/// Sets the TTL of a frame that has no labels.
#[inline(always)]
pub(crate) fn set_ip_ttl(job: &mut Job, ttl: u32) {
    if let Some(head) = job.frame.at::<{ ETHERNET_LEN + 20 }>(0) {
        head.set_ip_ttl(job.work.flow.family, ttl);
    }
}

#[inline(always)]
pub(crate) fn redirect<W>(job: &mut Job<W>, port_out: u32, length: u32) -> Verdict {
    count_sent(job, port_out, length);
    leave_by_port(job, port_out)
}

#[inline(always)]
pub(crate) fn leave_by_port<W>(job: &mut Job<W>, port_out: u32) -> Verdict {
    if job.port(port_out).wiring.get() & (wiring::NO_REDIRECTS | wiring::TAPPED) != 0 {
        cold_path();
        return leave_with_care(job, port_out);
    }
    leave_by(port_out).unwrap_or_else(|| fail_to_send(job, port_out))
}

#[inline(always)]
pub(crate) fn count_sent<W>(job: &mut Job<W>, port_out: u32, length: u32) {
    let counters = job.port_counters(port_out);
    counters.tx_packets += 1;
    counters.tx_bytes += u64::from(length);
}

#[inline(always)]
pub(crate) fn needs_relay<W>(job: &Job<W>, port_out: &Port) -> bool {
    port_out.wiring.get() & wiring::NO_REDIRECTS != 0 && {
        let port_in = job.port_of(job.frame.ifindex());
        port_in == NO_PORT || job.port(port_in).wiring.get() & wiring::GENERIC == 0
    }
}

/// Sends a finished frame by a port that is tapped, or that takes no redirects. In the latter case
/// the frame goes to the relay, where this program runs in generic mode, and leaves from there.
#[inline(always)]
pub(crate) fn leave_with_care<W>(job: &mut Job<W>, port_out: u32) -> Verdict {
    Verdict(leave_with_care_global(job.frame.0, port_out))
}

#[inline(always)]
fn put_in_envelope<W>(job: &mut Job<W>, port_out: u32) -> Option<()> {
    job.frame.move_head(-(ETHERNET_LEN as i32)).then_some(())?;
    job.frame.at::<ETHERNET_LEN>(0)?.set::<_, 0>(envelope(port_out as u8));
    job.count(Event::Relayed);
    Some(())
}

/// Takes a frame out of its envelope, and sends it as it is.
#[inline(always)]
pub(crate) fn open_envelope<W>(job: &mut Job<W>, header: Bytes<ETHERNET_LEN>) -> Verdict {
    let port_out = u32::from(header.get::<u8, 1>());
    if !job.frame.move_head(ETHERNET_LEN as i32) {
        return job.drop(Drop::Truncated);
    }
    leave_by(port_out).unwrap_or_else(|| fail_to_send(job, port_out))
}
