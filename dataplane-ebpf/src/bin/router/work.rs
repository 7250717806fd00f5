//! What is known of the packet in hand. The frame itself is untouched until it leaves.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, LABEL_LEN};
use sidestep_dataplane_ebpf::router::{Labels, MAX_DEPTH, MAX_PORTS};

use crate::fib_lookup::FibLookup;
use crate::flow::Flow;

pub(crate) const NO_PORT: u32 = MAX_PORTS as u32;

/// How the packet in hand treats suspect ports.
pub(crate) mod suspects {
    pub(crate) const NOT_MET: u32 = 0;
    /// The packet has avoided a suspect port, and will start again rather than be dropped.
    pub(crate) const AVOIDED: u32 = 1;
    /// The packet takes suspect ports as if they were sound.
    pub(crate) const TAKEN: u32 = 2;
}

#[map]
pub(crate) static WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

/// The state of the packet on the general path. It lives in a per-CPU map, where the verifier does
/// not follow values and so sees few states.
#[repr(C)]
pub(crate) struct Work {
    /// A ring, of which `depth` labels from `top` on are the stack.
    labels: [u32; MAX_DEPTH],
    top: u32,
    pub depth: u32,
    /// How many labels the frame came with.
    pub depth_in: u32,
    /// [`NO_PORT`] for a packet from the edge.
    pub port_in: u32,
    /// The length of the frame as it came.
    pub length: u32,
    pub ttl: u32,
    pub epoch: u32,
    pub slot: u32,
    pub repairs: u32,
    pub keep_waypoints: u32,
    /// Whether the packet has taken a detour here that every flow would take.
    pub detoured: u32,
    /// A tagged adjacency's backup tag plus one, and its dead port.
    pub backup_tag: u32,
    pub tagged_port: u32,
    pub port_out: u32,
    /// One more than the port whose failover table gave the next hop, or 0.
    pub avoided: u32,
    pub took_advice: u32,
    pub has_flow: u32,
    /// One of [`suspects`].
    pub suspects: u32,
    pub flow: Flow,
    /// The kernel's last answer. It is not on the stack, of which all calls share 512 bytes.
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
        (self.top, self.keep_waypoints, self.detoured, self.backup_tag) = (0, 0, 0, 0);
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
