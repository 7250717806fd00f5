//! Whether this router can still deliver a prefix that other routers have too.

use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    BPF_FIB_LKUP_RET_UNSUPP_LWT, xdp_md,
};
use sidestep_dataplane_ebpf::router::{MAX_PORTS, Port, liveness};

use crate::fib::{ifindex_past_edge_routes, is_local, look_up_route};
use crate::job::Job;
use crate::maps::PREFIXES;
use crate::work::NO_PORT;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn can_deliver_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).is_some_and(|mut job| has_own_route(&mut job)).into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn has_lost_own_route_global(ctx: *mut xdp_md) -> u32 {
    // LLVM would stop passing an unused context, and the verifier insists on it.
    let Some(job) = Job::new(core::hint::black_box(ctx)) else { return 0 };
    let is_shared = PREFIXES.get(job.work.flow.key(job.work.slot)).is_some_and(|it| it.depth > 0);
    let count = job.state.passive_watch.port_count.get();
    let is_dead_host_port =
        |port: &Port| port.faces_router.get() == 0 && port.ifindex.get() != 0 && !delivers(port);
    let mut ports = (0..MAX_PORTS as u32).take_while(|&number| number < count);
    (is_shared && ports.any(|number| is_dead_host_port(job.port(number)))).into()
}

#[inline(always)]
fn delivers(port: &Port) -> bool {
    port.liveness.get() & liveness::DELIVERS == liveness::DELIVERS
}

/// Reads the flow first, which keeps the chain of calls short.
#[inline(always)]
pub(crate) fn can_deliver(job: &mut Job) -> bool {
    !job.flow().is_ip() || job.call(|ctx| can_deliver_global(ctx)) != 0
}

/// Asked of a packet whose route leads to another router. If the prefix is shared and a port toward
/// hosts is dead, that route is the IGP's to another exit, which may well lead back here.
#[inline(always)]
pub(crate) fn has_lost_own_route(job: &mut Job) -> bool {
    job.call(|ctx| has_lost_own_route_global(ctx)) != 0
}

#[inline(always)]
fn has_own_route(job: &mut Job) -> bool {
    match look_up_route(job, ifindex_past_edge_routes(job), 0, 0) {
        BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH => {}
        BPF_FIB_LKUP_RET_FWD_DISABLED | BPF_FIB_LKUP_RET_UNSUPP_LWT => return true,
        _ => return is_local(job),
    }
    match job.port_of(job.work.route.ifindex) {
        NO_PORT => true,
        port_out if job.port(port_out).faces_router.get() != 0 => !has_lost_own_route(job),
        port_out => delivers(job.port(port_out)),
    }
}
