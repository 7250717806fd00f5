//! Where the kernel's routes take over: at the egress, and when no repair is left.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::bindings::{
    BPF_FIB_LKUP_RET_FRAG_NEEDED, BPF_FIB_LKUP_RET_FWD_DISABLED, BPF_FIB_LKUP_RET_NO_NEIGH,
    BPF_FIB_LKUP_RET_NOT_FWDED, BPF_FIB_LKUP_RET_SUCCESS, BPF_FIB_LKUP_RET_UNSUPP_LWT,
    BPF_FIB_LOOKUP_DIRECT, xdp_md,
};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, LABEL_LEN};
use sidestep_dataplane_ebpf::router::{
    Drop, EDGE_EXIT, EDGE_MAC, Event, Punt, ladder, liveness, stale_slot, wiring,
};

use crate::deliveries::Delivery;
use crate::fib_lookup::FibLookup;
use crate::flow::NOT_IP;
use crate::maps::LOCAL;
use crate::send::leave_by;
use crate::work::{Job, NO_PORT, START_AGAIN, suspects};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn deliver(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(0, |mut job| job.deliver_to_host())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn last_rungs(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(0, |mut job| job.try_igp())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn igp_port(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(NO_PORT, |mut job| job.find_igp_port())
}

impl Job {
    #[inline(always)]
    pub(crate) fn deliver(&mut self) -> u32 {
        self.call(|ctx| deliver(ctx))
    }

    #[inline(always)]
    pub(crate) fn last_rungs(&mut self) -> u32 {
        self.call(|ctx| last_rungs(ctx))
    }

    /// The router port that the kernel's route leads to, if the IGP is in use. The flow must have
    /// been read.
    #[inline(always)]
    pub(crate) fn igp_port(&mut self) -> u32 {
        self.call(|ctx| igp_port(ctx))
    }

    #[inline(always)]
    pub(crate) fn is_local(&self) -> bool {
        self.work.flow.may_be_local(self.state) && LOCAL.get(self.work.flow.key(0)).is_some()
    }

    /// Leaves the answer in `work`. A `length` of 0 skips the check of the MTU.
    #[inline(always)]
    pub(crate) fn route(&mut self, from: u32, length: u32, flags: u32) -> u32 {
        let flow = &self.work.flow;
        self.work.route = FibLookup {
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
                self.frame.0.cast(),
                (&raw mut self.work.route).cast(),
                size_of::<FibLookup>() as i32,
                flags,
            )
        };
        result as u32
    }

    /// An interface for which the kernel does not use the routes into the edge, as a host's does.
    #[inline(always)]
    pub(crate) fn past_far_routes(&self) -> u32 {
        let edge = self.state.edge_ifindex.get();
        let is_from_host = self.port(self.work.port_in).faces_router.get() == 0;
        if is_from_host && edge != 0 { edge } else { self.frame.ifindex() }
    }

    #[inline(always)]
    fn find_igp_port(&mut self) -> u32 {
        if !self.has_rung(ladder::IGP) || !self.work.flow.is_ip() {
            return NO_PORT;
        }
        let from = self.past_far_routes();
        let (BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH) = self.route(from, 0, 0) else {
            return NO_PORT;
        };
        let port = self.port_of(self.work.route.ifindex);
        if port == NO_PORT || self.port(port).faces_router.get() == 0 {
            return NO_PORT;
        }
        self.port_with_peer(port, || self.work.route.macs().1)
    }

    #[inline(always)]
    fn try_igp(&mut self) -> u32 {
        self.flow();
        let port = self.igp_port();
        if port == NO_PORT || !self.is_usable(port) {
            return if self.work.suspects == suspects::AVOIDED {
                START_AGAIN
            } else {
                self.give_up()
            };
        }
        if self.work.ttl <= 1 {
            return self.refuse(Drop::TtlExpired, Punt::TtlExpired, 0);
        }
        self.note_u_turn(port);
        self.count(Event::ToIgp);
        self.pass_unlabelled()
    }

    /// The agent answers a host with an ICMP error, and tells a router to stop.
    #[inline(always)]
    fn give_up(&mut self) -> u32 {
        if self.work.depth_in == 0 || self.has_rung(ladder::FAILURE_MESSAGES) {
            self.copy_to_agent(Punt::NoPath, 0);
        }
        self.drop(Drop::NoPath)
    }

    #[inline(always)]
    fn deliver_to_host(&mut self) -> u32 {
        if !self.flow().is_ip() {
            return self.drop(if self.work.flow.family == NOT_IP {
                Drop::NotIp
            } else {
                Drop::Truncated
            });
        }
        // The agent's routing rules never apply here, and walking them would double the cost.
        let is_plain = self.state.has_plain_routing.get() != 0 && !self.is_local();
        let flags = if is_plain { BPF_FIB_LOOKUP_DIRECT } else { 0 };
        let mut result = self.route(self.frame.ifindex(), self.work.flow.length, flags);
        // For IPv6, the helper stops at the `throw` route that leads out of the far prefixes' table.
        if result == BPF_FIB_LKUP_RET_NOT_FWDED && self.work.depth_in == 0 {
            result = self.route(self.past_far_routes(), self.work.flow.length, 0);
        }
        let exit = self.port_of(self.work.route.ifindex);
        let is_routed = matches!(result, BPF_FIB_LKUP_RET_SUCCESS | BPF_FIB_LKUP_RET_NO_NEIGH);
        if result == BPF_FIB_LKUP_RET_FRAG_NEEDED {
            return self.refuse(Drop::TooBig, Punt::TooBig, self.work.route.length.into());
        }
        if !is_routed {
            let is_the_kernels =
                matches!(result, BPF_FIB_LKUP_RET_FWD_DISABLED | BPF_FIB_LKUP_RET_UNSUPP_LWT);
            return if is_the_kernels || self.is_local() {
                self.deliver_by_kernel()
            } else {
                self.give_up()
            };
        }
        let port = self.port(exit);
        let is_lost = exit != NO_PORT
            && (port.liveness.get() & liveness::CARRIER == 0
                || port.faces_router.get() != 0 && self.has_lost_own_way());
        if is_lost {
            return self.give_up();
        }
        let ttl = self.work.ttl.min(self.work.flow.ttl);
        if ttl <= 1 {
            return self.refuse(Drop::TtlExpired, Punt::TtlExpired, 0);
        }
        self.count(Event::Delivered);
        let is_direct = exit != NO_PORT && port.wiring.get() & wiring::NO_REDIRECTS == 0;
        // The kernel finds an unknown host's MAC address, and later packets go straight there.
        if !is_direct || result == BPF_FIB_LKUP_RET_NO_NEIGH {
            return self.deliver_by_kernel();
        }
        let (source, destination) = self.work.route.macs();
        // The helper takes a stale neighbour as it is, where the kernel would start to check it.
        let slot = stale_slot(destination);
        if self.state.stale_hosts[slot].get() != 0 {
            self.copy_to_agent(Punt::StaleHost, slot as u32);
        } else if is_plain && self.work.depth_in > 0 && port.faces_router.get() == 0 {
            let has_gateway = self.work.route.destination != self.work.flow.destination.words();
            Delivery::remember(&self.work.flow, has_gateway, exit, [destination, source]);
        }
        if !self.strip_labels(destination, source, ttl - 1) {
            return self.fail_to_send(exit);
        }
        let labels = (self.work.ip_offset() - ETHERNET_LEN) as u32;
        self.redirect(exit, self.work.length - labels)
    }

    /// A packet from afar reaches the kernel on the edge, where the route back to its source leads.
    /// So it satisfies `rp_filter`, and a firewall sees both directions on one interface.
    #[inline(always)]
    fn deliver_by_kernel(&mut self) -> u32 {
        if self.work.depth_in == 0 || self.state.edge_ifindex.get() == 0 {
            return self.pass_unlabelled();
        }
        if !self.strip_labels(EDGE_MAC, EDGE_MAC, self.work.ttl.min(self.work.flow.ttl)) {
            return self.fail_to_send(EDGE_EXIT);
        }
        leave_by(EDGE_EXIT).unwrap_or_else(|| self.fail_to_send(EDGE_EXIT))
    }

    /// Lets the kernel have the packet on the interface that it came by.
    #[inline(always)]
    fn pass_unlabelled(&mut self) -> u32 {
        if self.work.port_in == NO_PORT {
            // The kernel is about to count this router a second time.
            self.set_ip_ttl(self.work.ttl.min(255));
        } else if self.work.depth_in > 0 {
            let port = self.port(self.work.port_in);
            let ttl = self.work.ttl.min(self.work.flow.ttl);
            if !self.strip_labels(port.own_mac.get(), port.peer_mac.get(), ttl) {
                return self.fail_to_send(self.work.port_in);
            }
        }
        XDP_PASS
    }

    #[inline(always)]
    fn strip_labels(&mut self, destination: u64, source: u64, ttl: u32) -> bool {
        let labels = self.work.ip_offset() - ETHERNET_LEN;
        if labels >= LABEL_LEN && !self.frame.move_head(labels as i32) {
            return false;
        }
        self.set_ethernet(destination, source, self.work.flow.ether_type());
        self.set_ip_ttl(ttl);
        true
    }
}
