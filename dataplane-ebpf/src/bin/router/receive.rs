//! Sorts a frame by its port and its type, and reads its labels.

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, ETHERNET_LEN, Entry, IPV4, IPV6, LABEL_LEN, MESSAGES, MPLS, MPLS_MULTICAST,
};
use sidestep_dataplane_ebpf::router::{Banks, Drop, Event, Labels, MAX_DEPTH, ladder};

use crate::checksum::finish_checksum;
use crate::echo::echo;
use crate::express::{express_labelled, express_unlabelled};
use crate::fib::{igp_port, is_local};
use crate::hosts::judge_host_packet;
use crate::job::{Job, LightJob};
use crate::lan::port_with_peer;
use crate::maps::PREFIXES;
use crate::replicate::{leave_fork, replicate};
use crate::rules::follow_rules;
use crate::send::open_envelope;
use crate::support::Bytes;
use crate::tap::measure_arrival;
use crate::verdict::{Outcome, Verdict};
use crate::work::{NO_PORT, suspects};

/// Reads the frame afresh, so that it can follow the rules again and take suspect ports. Returns 1
/// if it could.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn start_again(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return 0 };
    job.work.suspects = suspects::TAKEN;
    if job.work.depth_in > 0 {
        return read_labels(&mut job).is_ok().into();
    }
    find_prefix(&mut job).map(|rule| job.work.push_first(rule)).is_some().into()
}

/// The general path. It returns a [`Verdict`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn follow_all_rules(ctx: *mut xdp_md, port_in: u32, length: u32) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return Verdict::PASS.0 };
    job.work.begin(port_in, length);
    let mut outcome = Outcome(job.call(|ctx| read_frame(ctx)));
    for _ in 0..2 {
        if outcome != Outcome::FOLLOW_RULES {
            return outcome.0;
        }
        outcome = follow_rules(&mut job);
        if outcome == Outcome::START_AGAIN {
            let is_unreadable = job.call(|ctx| start_again(ctx)) == 0;
            outcome = if is_unreadable { Verdict::DROP.into() } else { Outcome::FOLLOW_RULES };
        }
    }
    if outcome == Outcome::FOLLOW_RULES { Verdict::DROP.0 } else { outcome.0 }
}

/// Returns an [`Outcome`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_frame(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return Verdict::PASS.0 };
    let Some(ethernet) = job.frame.at::<ETHERNET_LEN>(0) else {
        return job.drop(Drop::Truncated).0;
    };
    let read = match job.work.port_in {
        NO_PORT => read_from_kernel(&mut job, ethernet),
        _ => read_from_port(&mut job, ethernet),
    };
    read.err().map_or(Outcome::FOLLOW_RULES, Outcome::from).0
}

#[inline(always)]
pub(crate) fn receive(job: &mut LightJob) -> Verdict {
    let Some(ethernet) = job.frame.at::<ETHERNET_LEN>(0) else {
        return job.drop(Drop::Truncated);
    };
    let ether_type = ethernet.get::<u16, 12>();
    let destination = ethernet.get::<u64, 0>();
    let mut port_in = job.port_of(job.frame.ifindex());
    let length;
    let verdict = 'express: {
        if port_in == NO_PORT {
            if let Some(verdict) = leave_fork(job) {
                return verdict;
            }
            length = job.frame.len(false);
            if job.frame.ifindex() != job.state.edge_ifindex.get() {
                break 'express None;
            }
        } else {
            port_in = port_with_peer(job, port_in, || ethernet.get::<u64, 6>());
            let port = job.port(port_in);
            length = measure_arrival(job.frame, port.wiring.get());
            let counters = job.port_counters(port_in);
            counters.rx_packets += 1;
            counters.rx_bytes += u64::from(length);
            if (destination ^ port.own_mac.get()) << 16 != 0 {
                break 'express None;
            }
            if ether_type == MPLS.to_be() {
                break 'express express_labelled(job, port_in, length);
            }
        }
        match u16::from_be(ether_type) {
            IPV4 => express_unlabelled::<4>(job, port_in, length),
            IPV6 => express_unlabelled::<6>(job, port_in, length),
            _ => None,
        }
    };
    verdict.unwrap_or_else(|| {
        cold_path();
        Verdict(follow_all_rules(job.frame.0, port_in, length))
    })
}

/// Each reader's error is the verdict on a frame that the rules do not apply to.
#[inline(always)]
fn read_from_port(job: &mut Job, ethernet: Bytes<ETHERNET_LEN>) -> Result<(), Verdict> {
    let port = job.port(job.work.port_in);
    let from_router = port.faces_router.get() != 0;
    let is_for_us = (ethernet.get::<u64, 0>() ^ port.own_mac.get()) << 16 == 0;
    match ethernet.be16::<12>() {
        MPLS if from_router && is_for_us => read_labels(job),
        ether_type @ (IPV4 | IPV6) if is_for_us => read_unlabelled(job, ether_type, from_router),
        MPLS | MPLS_MULTICAST if !from_router => Err(job.drop(Drop::LabelFromHost)),
        MESSAGES if !from_router => Err(job.drop(Drop::ForgedMessage)),
        _ => Err(job.pass()),
    }
}

/// Reads a frame that has arrived on one of the agent's own veths.
#[inline(always)]
fn read_from_kernel(job: &mut Job, ethernet: Bytes<ETHERNET_LEN>) -> Result<(), Verdict> {
    let is_edge = job.frame.ifindex() == job.state.edge_ifindex.get();
    let is_relay = job.frame.ifindex() == job.state.relay_ifindex.get();
    match ethernet.be16::<12>() {
        MESSAGES if is_edge || is_relay => Err(open_envelope(job, ethernet)),
        ether_type @ (IPV4 | IPV6) if is_edge => read_unlabelled(job, ether_type, false),
        _ => Err(Verdict::PASS),
    }
}

#[inline(always)]
fn read_labels(job: &mut Job) -> Result<(), Verdict> {
    let banks = Banks(job.state.banks.get());
    for index in 0..MAX_DEPTH {
        let Some(bytes) = job.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index) else {
            return Err(job.drop(Drop::Truncated));
        };
        let entry = Entry(u32::from_be(bytes.get::<_, 0>()));
        if index == 0 {
            job.work.start(entry.ttl(), entry.epoch(), banks.slot(entry.epoch()), entry.repairs());
        }
        *job.work.label(index as u32) = entry.label();
        if entry.is_bottom() {
            job.work.keep_waypoints = u32::from(index > 0 && entry.keeps_waypoints());
            // Its stack may have no room for another repair.
            if job.work.keep_waypoints != 0 && job.work.repairs != 0 {
                job.work.suspects = suspects::TAKEN;
            }
            let depth = index as u32 + 1;
            (job.work.depth, job.work.depth_in) = (depth, depth);
            return Ok(());
        }
    }
    Err(job.drop(Drop::EndlessStack))
}

#[inline(always)]
fn read_unlabelled(job: &mut Job, ether_type: u16, from_router: bool) -> Result<(), Verdict> {
    let family = if ether_type == IPV4 { 4 } else { 6 };
    if job.flow().family != family {
        return Err(job.drop(Drop::Truncated));
    }
    let is_echo = job.work.flow.udp_port() == BFD_ECHO_PORT;
    if is_echo && from_router {
        return Err(echo(job));
    }
    let Some(rule) = find_prefix(job) else { return Err(job.pass()) };
    if is_local(job) {
        return Err(job.pass());
    }
    if from_router {
        // In the core, having no label means that the IGP has taken over.
        let is_transit = rule.depth > 0 && job.has_rung(ladder::IGP);
        if is_transit && igp_port(job) == job.work.port_in {
            return Err(job.drop(Drop::IgpLoop));
        }
        return Err(job.pass());
    }
    if is_echo {
        // An echo never travels past one link. One that is addressed to our own networks belongs to
        // another daemon.
        return Err(if rule.depth > 0 { job.drop(Drop::ForgedProbe) } else { job.pass() });
    }
    if job.work.port_in != NO_PORT {
        judge_host_packet(job)?;
    }
    if !finish_checksum(job) {
        return Err(job.pass());
    }
    if rule.service != 0 {
        replicate(job, rule.service - 1)?;
    }
    job.work.push_first(rule);
    if rule.depth > 0 {
        job.count(Event::Pushed);
    }
    Ok(())
}

/// Starts an unlabelled packet in the epoch that hosts' packets get.
#[inline(always)]
fn find_prefix(job: &mut Job) -> Option<&'static Labels> {
    let banks = Banks(job.state.banks.get());
    let epoch = banks.ingress_epoch();
    // The kernel has counted this router already for a packet from the edge.
    let ttl = job.work.flow.ttl + u32::from(job.work.port_in == NO_PORT);
    job.work.start(ttl, epoch, banks.slot(epoch), 0);
    PREFIXES.get(job.work.flow.key(job.work.slot))
}
