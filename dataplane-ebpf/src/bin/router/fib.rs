//! Asks the kernel's routing table about the packet in hand.

use aya_ebpf::bindings::{BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS, xdp_md};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use sidestep_dataplane_ebpf::router::ladder;

use crate::fib_lookup::FibLookup;
use crate::job::Job;
use crate::lan::port_with_peer;
use crate::maps::LOCAL;
use crate::work::NO_PORT;

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[inline(always)]
pub(crate) fn is_local(job: &Job) -> bool {
    job.work.flow.may_be_local(job.state) && LOCAL.get(job.work.flow.key(0)).is_some()
}

/// Returns the helper's result, and leaves the route in `work`. A `length` of 0 skips the check of
/// the MTU.
#[inline(always)]
pub(crate) fn look_up_route(job: &mut Job, from: u32, length: u32, flags: u32) -> u32 {
    let flow = &job.work.flow;
    job.work.route = FibLookup {
        family: if flow.family == 4 { AF_INET } else { AF_INET6 },
        protocol: 0,
        ports: [0; 2],
        length: length as u16,
        ifindex: from,
        class: 0,
        source: flow.source.words(),
        destination: flow.destination.words(),
        vlan: 0,
        macs: [0; 3],
    };
    // SAFETY: `FibLookup` has the layout and size of the helper's structure.
    let result = unsafe {
        bpf_fib_lookup(
            job.frame.0.cast(),
            (&raw mut job.work.route).cast(),
            size_of::<FibLookup>() as i32,
            flags,
        )
    };
    result as u32
}

/// The interface to name as a lookup's ingress, so that the kernel ignores the routes into the
/// edge. It would use those for a packet from a host's interface.
#[inline(always)]
pub(crate) fn ifindex_past_edge_routes(job: &Job) -> u32 {
    let edge = job.state.edge_ifindex.get();
    let is_from_host = job.port(job.work.port_in).faces_router.get() == 0;
    if is_from_host && edge != 0 { edge } else { job.frame.ifindex() }
}

/// The router port that the kernel's route leads to, if the IGP is in use. The flow must have
/// been read.
#[inline(always)]
pub(crate) fn igp_port(job: &mut Job) -> u32 {
    job.call(|ctx| igp_port_global(ctx))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn igp_port_global(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(NO_PORT, |mut job| find_igp_port(&mut job))
}

#[inline(always)]
fn find_igp_port(job: &mut Job) -> u32 {
    if !job.has_rung(ladder::IGP) || !job.work.flow.is_ip() {
        return NO_PORT;
    }
    let from = ifindex_past_edge_routes(job);
    let (BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH) = look_up_route(job, from, 0, 0)
    else {
        return NO_PORT;
    };
    let port = job.port_of(job.work.route.ifindex);
    if port == NO_PORT || job.port(port).faces_router.get() == 0 {
        return NO_PORT;
    }
    port_with_peer(job, port, || job.work.route.macs().1)
}
