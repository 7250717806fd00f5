//! The frame in hand and the maps, which every step of the program is given.

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::router::{
    Counters, Drop, Event, LOW_IFINDEXES, MAX_PORTS, Port, PortCounters, Slot, State, liveness,
};

use crate::flow::Flow;
use crate::maps::{COUNTERS, HIGH_PORTS, STATE, this_cpu};
use crate::support::{Frame, opaque};
use crate::verdict::{Outcome, Verdict};
use crate::work::{NO_PORT, WORK, Work, suspects};

/// A frame on the general path, and the maps that every step uses.
pub(crate) struct Job<W = &'static mut Work> {
    pub frame: Frame,
    pub state: &'static State,
    pub work: W,
    counters: &'static mut Counters,
}

/// A job with no [`Work`], for the steps that keep what they know in registers.
pub(crate) type LightJob = Job<()>;

impl LightJob {
    #[inline(always)]
    pub(crate) fn open(ctx: *mut xdp_md) -> Option<Self> {
        let (state, counters) = (STATE.get(0)?, this_cpu(&COUNTERS, 0)?);
        Some(Self { frame: Frame(ctx), state, work: (), counters })
    }
}

impl<W> Job<W> {
    #[inline(always)]
    pub(crate) fn port(&self, port: u32) -> &'static Port {
        &self.state.ports[port as usize % MAX_PORTS]
    }

    #[inline(always)]
    pub(crate) fn port_of(&self, ifindex: u32) -> u32 {
        if (ifindex as usize) < LOW_IFINDEXES {
            let index = opaque(ifindex.into()) as usize % LOW_IFINDEXES;
            return self.state.port_of_ifindex[index].get().wrapping_sub(1).min(NO_PORT);
        }
        cold_path();
        // SAFETY: the value is one word, which is copied at once.
        unsafe { HIGH_PORTS.get(ifindex) }.map_or(NO_PORT, |port| *port)
    }

    #[inline(always)]
    pub(crate) fn port_counters(&mut self, port: u32) -> &mut PortCounters {
        &mut self.counters.ports[port as usize % MAX_PORTS]
    }

    #[inline(always)]
    pub(crate) fn count(&mut self, event: Event) {
        self.counters.events[event as usize] += 1;
    }

    #[inline(always)]
    pub(crate) fn drop(&mut self, reason: Drop) -> Verdict {
        self.counters.drops[reason as usize & 31] += 1;
        Verdict::DROP
    }

    #[inline(always)]
    pub(crate) fn pass(&mut self) -> Verdict {
        self.count(Event::ToKernel);
        Verdict::PASS
    }
}

impl Job {
    #[inline(always)]
    pub(crate) fn new(ctx: *mut xdp_md) -> Option<Self> {
        let LightJob { frame, state, counters, work: () } = LightJob::open(ctx)?;
        Some(Self { frame, state, work: this_cpu(&WORK, 0)?, counters })
    }

    /// Calls a global function, which may change `work`.
    #[inline(always)]
    pub(crate) fn call(&mut self, function: impl FnOnce(*mut xdp_md) -> u32) -> u32 {
        // The compiler must assume that the call reaches `work`.
        opaque(core::ptr::from_mut(self.work) as u64);
        function(self.frame.0)
    }

    #[inline(always)]
    pub(crate) fn slot(&self) -> &'static Slot {
        &self.state.slots[self.work.slot as usize & 1]
    }

    #[inline(always)]
    pub(crate) fn has_rung(&self, rung: u32) -> bool {
        self.slot().ladder.get() & rung != 0
    }

    /// Drops a packet for which the rules have no path, unless a suspect port may give it one.
    #[inline(always)]
    pub(crate) fn dead_end(&mut self, reason: Drop) -> Outcome {
        if self.work.suspects == suspects::AVOIDED {
            Outcome::START_AGAIN
        } else {
            self.drop(reason).into()
        }
    }

    /// Whether a port's liveness lets the packet in hand leave by it. A suspect port that is
    /// avoided is noted.
    #[inline(always)]
    pub(crate) fn is_open(&mut self, port: u32) -> bool {
        let bits = self.port(port).liveness.get();
        if bits == liveness::LIVE {
            return true;
        }
        let is_suspect = bits & liveness::USABLE == liveness::USABLE;
        if is_suspect && self.work.suspects == suspects::NOT_MET {
            self.work.suspects = suspects::AVOIDED;
        }
        is_suspect && self.work.suspects == suspects::TAKEN
    }

    #[inline(always)]
    pub(crate) fn max_depth(&self, port: u32) -> u32 {
        self.slot().max_depth[port as usize % MAX_PORTS].get()
    }

    /// Reads the flow the first time that it is asked for.
    #[inline(always)]
    pub(crate) fn flow(&mut self) -> &Flow {
        if self.work.has_flow == 0 {
            self.call(|ctx| read_flow(ctx));
        }
        &self.work.flow
    }

    /// See [`Flow::pick`].
    #[inline(always)]
    pub(crate) fn pick(&mut self, total: u32, shift: u32) -> u32 {
        let slot = self.slot();
        self.flow().pick(slot, total, shift)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_flow(ctx: *mut xdp_md) -> u32 {
    let Some(job) = Job::new(ctx) else { return 0 };
    job.work.has_flow = 1;
    let offset = job.work.ip_offset();
    match Flow::read_header(job.frame, offset, job.work.length) {
        Ok(flow) => job.work.flow = flow.with_ports(job.frame, flow.payload_offset(offset)),
        Err(family) => job.work.flow.family = family,
    }
    job.work.flow.family
}
