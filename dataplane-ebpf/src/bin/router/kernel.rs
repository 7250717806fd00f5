//! Where the kernel's routes take over: at the egress, and when no repair is left.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH,
    BPF_FIB_LKUP_RET_NOT_FWDED, BPF_FIB_LKUP_RET_SUCCESS, BPF_FIB_LKUP_RET_UNSUPP_LWT,
    BPF_FIB_LOOKUP_DIRECT, xdp_md,
};
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, LABEL_LEN};
use sidestep_dataplane_ebpf::router::{
    Drop, EDGE_EXIT, EDGE_MAC, Event, Punt, ladder, liveness, stale_slot, wiring,
};

use crate::advice::is_usable;
use crate::deliveries::Delivery;
use crate::fib::{ifindex_past_edge_routes, igp_port, is_local, look_up_route};
use crate::flow::NOT_IP;
use crate::job::Job;
use crate::punt::{copy_to_agent, fail_to_send, refuse};
use crate::send::{leave_by, note_u_turn, redirect, set_ethernet, set_ip_ttl};
use crate::shared_prefix::has_lost_own_route;
use crate::verdict::{Outcome, Verdict};
use crate::work::{NO_PORT, suspects};

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn deliver_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(Verdict::ABORTED, |mut job| deliver_to_host(&mut job)).0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn last_rungs_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(Verdict::ABORTED.into(), |mut job| try_igp(&mut job)).0
}

#[inline(always)]
pub(crate) fn deliver(job: &mut Job) -> Verdict {
    Verdict(job.call(|ctx| deliver_global(ctx)))
}

#[inline(always)]
pub(crate) fn last_rungs(job: &mut Job) -> Outcome {
    Outcome(job.call(|ctx| last_rungs_global(ctx)))
}

#[inline(always)]
fn try_igp(job: &mut Job) -> Outcome {
    job.flow();
    let port = igp_port(job);
    if port == NO_PORT || !is_usable(job, port) {
        return if job.work.suspects == suspects::AVOIDED {
            Outcome::START_AGAIN
        } else {
            give_up(job).into()
        };
    }
    if job.work.ttl <= 1 {
        return refuse(job, Drop::TtlExpired, Punt::TtlExpired, 0).into();
    }
    note_u_turn(job, port);
    job.count(Event::ToIgp);
    pass_unlabelled(job).into()
}

/// Drops a packet that has no path. The agent then answers a host with an ICMP error, or tells a
/// router to stop.
#[inline(always)]
fn give_up(job: &mut Job) -> Verdict {
    if job.work.depth_in == 0 || job.has_rung(ladder::FAILURE_MESSAGES) {
        copy_to_agent(job, Punt::NoPath, 0);
    }
    job.drop(Drop::NoPath)
}

#[inline(always)]
fn deliver_to_host(job: &mut Job) -> Verdict {
    if !job.flow().is_ip() {
        return job.drop(if job.work.flow.family == NOT_IP {
            Drop::NotIp
        } else {
            Drop::Truncated
        });
    }
    // The agent's routing rules never apply here, and walking them would double the cost.
    let is_plain = job.state.has_plain_routing.get() != 0 && !is_local(job);
    let flags = if is_plain { BPF_FIB_LOOKUP_DIRECT } else { 0 };
    let mut result = look_up_route(job, job.frame.ifindex(), job.work.flow.length, flags);
    // For IPv6, the helper stops at the `throw` route that leads out of the table of routes into
    // the edge.
    if result == BPF_FIB_LKUP_RET_NOT_FWDED && job.work.depth_in == 0 {
        result = look_up_route(job, ifindex_past_edge_routes(job), job.work.flow.length, 0);
    }
    let port_out = job.port_of(job.work.route.ifindex);
    let is_routed = matches!(result, BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH);
    if result == BPF_FIB_LKUP_RET_FRAG_NEEDED {
        return refuse(job, Drop::TooBig, Punt::TooBig, job.work.route.length.into());
    }
    if !is_routed {
        let is_the_kernels =
            matches!(result, BPF_FIB_LKUP_RET_FWD_DISABLED | BPF_FIB_LKUP_RET_UNSUPP_LWT);
        return if is_the_kernels || is_local(job) { deliver_by_kernel(job) } else { give_up(job) };
    }
    let port = job.port(port_out);
    let is_lost = port_out != NO_PORT
        && (port.liveness.get() & liveness::CARRIER == 0
            || port.faces_router.get() != 0 && has_lost_own_route(job));
    if is_lost {
        return give_up(job);
    }
    let ttl = job.work.ttl.min(job.work.flow.ttl);
    if ttl <= 1 {
        return refuse(job, Drop::TtlExpired, Punt::TtlExpired, 0);
    }
    job.count(Event::Delivered);
    let is_direct = port_out != NO_PORT && port.wiring.get() & wiring::NO_REDIRECTS == 0;
    // The kernel finds an unknown host's MAC address, and later packets go straight there.
    if !is_direct || result == BPF_FIB_LKUP_RET_NO_NEIGH {
        return deliver_by_kernel(job);
    }
    let (source, destination) = job.work.route.macs();
    // The helper takes a stale neighbour as it is, where the kernel would start to check it.
    let slot = stale_slot(destination);
    if job.state.stale_hosts[slot].get() != 0 {
        copy_to_agent(job, Punt::StaleHost, slot as u32);
    } else if is_plain && job.work.depth_in > 0 && port.faces_router.get() == 0 {
        let has_gateway = job.work.route.destination != job.work.flow.destination.words();
        Delivery::remember(&job.work.flow, has_gateway, port_out, [destination, source]);
    }
    if !strip_labels(job, destination, source, ttl - 1) {
        return fail_to_send(job, port_out);
    }
    let labels = (job.work.ip_offset() - ETHERNET_LEN) as u32;
    redirect(job, port_out, job.work.length - labels)
}

/// A packet from another router reaches the kernel on the edge, where the route back to its source
/// leads. So it satisfies `rp_filter`, and a firewall sees both directions on one interface.
#[inline(always)]
fn deliver_by_kernel(job: &mut Job) -> Verdict {
    if job.work.depth_in == 0 || job.state.edge_ifindex.get() == 0 {
        return pass_unlabelled(job);
    }
    if !strip_labels(job, EDGE_MAC, EDGE_MAC, job.work.ttl.min(job.work.flow.ttl)) {
        return fail_to_send(job, EDGE_EXIT);
    }
    leave_by(EDGE_EXIT).unwrap_or_else(|| fail_to_send(job, EDGE_EXIT))
}

/// Lets the kernel have the packet on the interface that it came by.
#[inline(always)]
fn pass_unlabelled(job: &mut Job) -> Verdict {
    if job.work.port_in == NO_PORT {
        // The kernel is about to count this router a second time.
        set_ip_ttl(job, job.work.ttl.min(255));
    } else if job.work.depth_in > 0 {
        let port = job.port(job.work.port_in);
        let ttl = job.work.ttl.min(job.work.flow.ttl);
        if !strip_labels(job, port.own_mac.get(), port.peer_mac.get(), ttl) {
            return fail_to_send(job, job.work.port_in);
        }
    }
    Verdict::PASS
}

#[inline(always)]
fn strip_labels(job: &mut Job, destination: u64, source: u64, ttl: u32) -> bool {
    let labels = job.work.ip_offset() - ETHERNET_LEN;
    if labels >= LABEL_LEN && !job.frame.move_head(labels as i32) {
        return false;
    }
    set_ethernet(job, destination, source, job.work.flow.ether_type());
    set_ip_ttl(job, ttl);
    true
}
