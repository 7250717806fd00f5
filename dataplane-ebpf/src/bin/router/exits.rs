//! Whether this router can still deliver a prefix that other routers have too.

use aya_ebpf::bindings::xdp_md;
use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH, BPF_FIB_LKUP_RET_SUCCESS,
    BPF_FIB_LKUP_RET_UNSUPP_LWT,
};
use sidestep_dataplane_ebpf::router::{MAX_PORTS, Port, liveness};

use crate::maps::PREFIXES;
use crate::work::{Job, NO_PORT};

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn can_deliver(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).is_some_and(|mut job| job.has_own_way()).into()
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn has_lost_own_way(ctx: *mut xdp_md) -> u32 {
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

impl Job {
    /// Reads the flow first, which keeps the chain of calls short.
    #[inline(always)]
    pub(crate) fn can_deliver(&mut self) -> bool {
        !self.flow().is_ip() || self.call(|ctx| can_deliver(ctx)) != 0
    }

    /// For a packet whose route leads to another router. If the prefix is shared and a port toward
    /// hosts is dead, that is the IGP's route to another exit, which may well lead back here.
    #[inline(always)]
    pub(crate) fn has_lost_own_way(&mut self) -> bool {
        self.call(|ctx| has_lost_own_way(ctx)) != 0
    }

    #[inline(always)]
    fn has_own_way(&mut self) -> bool {
        match self.route(self.past_far_routes(), 0, 0) {
            BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH => {}
            BPF_FIB_LKUP_RET_FWD_DISABLED | BPF_FIB_LKUP_RET_UNSUPP_LWT => return true,
            _ => return self.is_local(),
        }
        match self.port_of(self.work.route.ifindex) {
            NO_PORT => true,
            exit if self.port(exit).faces_router.get() != 0 => !self.has_lost_own_way(),
            exit => delivers(self.port(exit)),
        }
    }
}
