//! What is known of the packet in hand. The frame itself is untouched until it leaves.

use core::hint::cold_path;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, LABEL_LEN};
use sidestep_dataplane_ebpf::router::{
    Counters, Drop, Event, LOW_IFINDEXES, Labels, MAX_DEPTH, MAX_PORTS, Port, PortCounters, Slot,
    State, liveness,
};

use crate::fib_lookup::FibLookup;
use crate::flow::Flow;
use crate::maps::{COUNTERS, HIGH_PORTS, STATE, this_cpu};
use crate::support::{Frame, opaque};

pub(crate) const NO_PORT: u32 = MAX_PORTS as u32;

/// What the packet in hand makes of suspect ports.
pub(crate) mod suspects {
    pub(crate) const NOT_MET: u32 = 0;
    /// It has passed one over, and will start again rather than be dropped.
    pub(crate) const AVOIDED: u32 = 1;
    pub(crate) const TAKEN: u32 = 2;
}

/// No XDP verdict: the packet starts again, and takes suspect ports.
pub(crate) const START_AGAIN: u32 = 32;

#[map]
pub(crate) static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

/// It lives in a per-CPU map, where the verifier does not follow values and so sees few states.
#[repr(C)]
pub(crate) struct Work {
    /// A ring, of which `depth` labels from `top` on are the stack.
    labels: [u32; MAX_DEPTH],
    top: u32,
    pub depth: u32,
    /// The labels that the frame came with.
    pub depth_in: u32,
    /// [`NO_PORT`] for a packet from the edge.
    pub port_in: u32,
    /// Of the frame as it came.
    pub length: u32,
    pub ttl: u32,
    pub epoch: u32,
    pub slot: u32,
    pub repairs: u32,
    pub keep_waypoints: u32,
    /// It took a detour here that every flow would take.
    pub detoured: u32,
    /// A tagged adjacency's backup tag plus one, and its dead port.
    pub tag: u32,
    pub tagged_port: u32,
    pub port_out: u32,
    /// The port whose failover table gave the way, plus one.
    pub avoided: u32,
    pub took_advice: u32,
    pub has_flow: u32,
    /// One of [`suspects`].
    pub suspects: u32,
    pub flow: Flow,
    /// Here rather than on the stack, of which all calls share 512 bytes.
    pub route: FibLookup,
}

impl Work {
    #[inline(always)]
    pub(crate) fn begin(&mut self, port_in: u32, length: u32) {
        (self.port_in, self.length) = (port_in, length);
        (self.has_flow, self.depth_in, self.suspects) = (0, 0, suspects::NOT_MET);
    }

    #[inline(always)]
    pub(crate) fn start(&mut self, ttl: u32, epoch: u32, slot: u32, repairs: u32) {
        (self.ttl, self.epoch, self.slot, self.repairs) = (ttl, epoch, slot, repairs);
        (self.top, self.keep_waypoints, self.detoured, self.tag) = (0, 0, 0, 0);
        (self.avoided, self.took_advice) = (0, 0);
    }

    /// The label `below` places under the top.
    #[inline(always)]
    pub(crate) fn label(&mut self, below: u32) -> &mut u32 {
        &mut self.labels[self.top.wrapping_add(below) as usize % MAX_DEPTH]
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, count: u32) {
        self.top = self.top.wrapping_add(count);
        self.depth -= count;
    }

    /// Gives an unlabelled packet the labels of its prefix.
    #[inline(always)]
    pub(crate) fn push_first(&mut self, labels: &Labels) {
        (self.depth, self.keep_waypoints) = (0, labels.keep_waypoints.into());
        self.push(labels);
    }

    /// The caller has checked that the labels fit.
    #[inline(always)]
    pub(crate) fn push(&mut self, labels: &Labels) {
        let count = u32::from(labels.depth);
        let mut top = self.top;
        for (index, label) in labels.bottom_first.iter().enumerate() {
            if index as u32 >= count {
                break;
            }
            top = top.wrapping_sub(1);
            self.labels[top as usize % MAX_DEPTH] = *label;
        }
        self.top = top;
        self.depth += count;
    }

    /// Where the IP header is in the frame as it came.
    #[inline(always)]
    pub(crate) fn ip_offset(&self) -> usize {
        ETHERNET_LEN + LABEL_LEN * (self.depth_in as usize & (2 * MAX_DEPTH - 1))
    }
}

/// A frame, and the maps that every step uses.
pub(crate) struct Job<W = &'static mut Work> {
    pub frame: Frame,
    pub state: &'static State,
    pub work: W,
    counters: &'static mut Counters,
}

/// A job that keeps what it knows in registers.
pub(crate) type Hop = Job<()>;

impl Hop {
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
    pub(crate) fn drop(&mut self, reason: Drop) -> u32 {
        self.counters.drops[reason as usize & 31] += 1;
        XDP_DROP
    }

    #[inline(always)]
    pub(crate) fn pass(&mut self) -> u32 {
        self.count(Event::ToKernel);
        XDP_PASS
    }
}

impl Job {
    #[inline(always)]
    pub(crate) fn new(ctx: *mut xdp_md) -> Option<Self> {
        let Hop { frame, state, counters, work: () } = Hop::open(ctx)?;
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

    /// Drops a packet for which the rules have no way, unless a suspect port may have one.
    #[inline(always)]
    pub(crate) fn dead_end(&mut self, reason: Drop) -> u32 {
        if self.work.suspects == suspects::AVOIDED { START_AGAIN } else { self.drop(reason) }
    }

    /// Whether the packet in hand may leave by a port, for all that its liveness says.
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
}
