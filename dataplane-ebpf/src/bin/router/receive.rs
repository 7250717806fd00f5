//! Sorts a frame by its port and its type, and reads its labels.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::{
    BFD_ECHO_PORT, ETHERNET_LEN, Entry, IPV4, IPV6, LABEL_LEN, MESSAGES, MPLS, MPLS_MULTICAST,
};
use sidestep_dataplane_ebpf::router::{Banks, Drop, Event, Labels, MAX_DEPTH, ladder};

use crate::hosts::ADMITTED;
use crate::maps::PREFIXES;
use crate::support::Bytes;
use crate::tap::measure_arrival;
use crate::work::{Hop, Job, NO_PORT, START_AGAIN, suspects};

/// No XDP verdict: the frame has been read, and its labels lead on.
const FOLLOW_RULES: u32 = START_AGAIN + 1;

/// Reads the frame afresh, for a walk that takes suspect ports. Returns 1 if it could.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn start_again(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return 0 };
    job.work.suspects = suspects::TAKEN;
    if job.work.depth_in > 0 {
        return job.read_labels().is_ok().into();
    }
    job.find_prefix().map(|rule| job.work.push_first(rule)).is_some().into()
}

/// The general path. `number` is the port that the frame came in by.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn follow_all_rules(ctx: *mut xdp_md, number: u32, length: u32) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return XDP_PASS };
    job.work.begin(number, length);
    let mut verdict = job.call(|ctx| read_frame(ctx));
    for _ in 0..2 {
        if verdict != FOLLOW_RULES {
            return verdict;
        }
        verdict = job.follow_rules();
        if verdict == START_AGAIN {
            verdict = if job.call(|ctx| start_again(ctx)) == 0 { XDP_DROP } else { FOLLOW_RULES };
        }
    }
    if verdict == FOLLOW_RULES { XDP_DROP } else { verdict }
}

/// Returns a verdict, or [`FOLLOW_RULES`].
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn read_frame(ctx: *mut xdp_md) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return XDP_PASS };
    let Some(ethernet) = job.frame.at::<ETHERNET_LEN>(0) else { return job.drop(Drop::Truncated) };
    let read = match job.work.port_in {
        NO_PORT => job.read_from_kernel(ethernet),
        _ => job.read_from_port(ethernet),
    };
    read.err().unwrap_or(FOLLOW_RULES)
}

impl Hop {
    #[inline(always)]
    pub(crate) fn receive(&mut self) -> u32 {
        let Some(ethernet) = self.frame.at::<ETHERNET_LEN>(0) else {
            return self.drop(Drop::Truncated);
        };
        let ether_type = ethernet.get::<u16, 12>();
        let destination = ethernet.get::<u64, 0>();
        let mut number = self.port_of(self.frame.ifindex());
        let length;
        let verdict = 'express: {
            if number == NO_PORT {
                if let Some(verdict) = self.leave_fork() {
                    return verdict;
                }
                length = self.frame.len(false);
                if self.frame.ifindex() != self.state.edge_ifindex.get() {
                    break 'express None;
                }
            } else {
                number = self.port_with_peer(number, || ethernet.get::<u64, 6>());
                let port = self.port(number);
                length = measure_arrival(self.frame, port.wiring.get());
                let counters = self.port_counters(number);
                counters.rx_packets += 1;
                counters.rx_bytes += u64::from(length);
                if (destination ^ port.own_mac.get()) << 16 != 0 {
                    break 'express None;
                }
                if ether_type == MPLS.to_be() {
                    break 'express self.express_labelled(number, length);
                }
            }
            match u16::from_be(ether_type) {
                IPV4 => self.express_unlabelled::<4>(number, length),
                IPV6 => self.express_unlabelled::<6>(number, length),
                _ => None,
            }
        };
        verdict.unwrap_or_else(|| {
            core::hint::cold_path();
            follow_all_rules(self.frame.0, number, length)
        })
    }
}

impl Job {
    /// This and the other readers give a verdict as their error, if the rules have no say.
    #[inline(always)]
    fn read_from_port(&mut self, ethernet: Bytes<ETHERNET_LEN>) -> Result<(), u32> {
        let port = self.port(self.work.port_in);
        let from_router = port.faces_router.get() != 0;
        let is_for_us = (ethernet.get::<u64, 0>() ^ port.own_mac.get()) << 16 == 0;
        match ethernet.be16::<12>() {
            MPLS if from_router && is_for_us => self.read_labels(),
            ether_type @ (IPV4 | IPV6) if is_for_us => {
                self.read_unlabelled(ether_type, from_router)
            }
            MPLS | MPLS_MULTICAST if !from_router => Err(self.drop(Drop::LabelFromHost)),
            MESSAGES if !from_router => Err(self.drop(Drop::ForgedMessage)),
            _ => Err(self.pass()),
        }
    }

    /// On one of the agent's own veths.
    #[inline(always)]
    fn read_from_kernel(&mut self, ethernet: Bytes<ETHERNET_LEN>) -> Result<(), u32> {
        let is_edge = self.frame.ifindex() == self.state.edge_ifindex.get();
        let is_relay = self.frame.ifindex() == self.state.relay_ifindex.get();
        match ethernet.be16::<12>() {
            MESSAGES if is_edge || is_relay => Err(self.open_envelope(ethernet)),
            ether_type @ (IPV4 | IPV6) if is_edge => self.read_unlabelled(ether_type, false),
            _ => Err(XDP_PASS),
        }
    }

    #[inline(always)]
    fn read_labels(&mut self) -> Result<(), u32> {
        let banks = Banks(self.state.banks.get());
        for index in 0..MAX_DEPTH {
            let Some(bytes) = self.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index) else {
                return Err(self.drop(Drop::Truncated));
            };
            let entry = Entry(u32::from_be(bytes.get::<_, 0>()));
            if index == 0 {
                self.work.start(
                    entry.ttl(),
                    entry.epoch(),
                    banks.slot(entry.epoch()),
                    entry.repairs(),
                );
            }
            *self.work.label(index as u32) = entry.label();
            if entry.is_bottom() {
                self.work.keep_waypoints = u32::from(index > 0 && entry.keeps_waypoints());
                // Its stack may have no room for another repair.
                if self.work.keep_waypoints != 0 && self.work.repairs != 0 {
                    self.work.suspects = suspects::TAKEN;
                }
                let depth = index as u32 + 1;
                (self.work.depth, self.work.depth_in) = (depth, depth);
                return Ok(());
            }
        }
        Err(self.drop(Drop::EndlessStack))
    }

    #[inline(always)]
    fn read_unlabelled(&mut self, ether_type: u16, from_router: bool) -> Result<(), u32> {
        let family = if ether_type == IPV4 { 4 } else { 6 };
        if self.flow().family != family {
            return Err(self.drop(Drop::Truncated));
        }
        let is_echo = self.work.flow.udp_port() == BFD_ECHO_PORT;
        if is_echo && from_router {
            return Err(self.echo());
        }
        let Some(rule) = self.find_prefix() else { return Err(self.pass()) };
        if self.is_local() {
            return Err(self.pass());
        }
        if from_router {
            // In the core, having no label means that the IGP has taken over.
            let is_transit = rule.depth > 0 && self.has_rung(ladder::IGP);
            if is_transit && self.igp_port() == self.work.port_in {
                return Err(self.drop(Drop::IgpLoop));
            }
            return Err(self.pass());
        }
        if is_echo {
            // An echo never travels past one link. One for our own networks is another daemon's.
            return Err(if rule.depth > 0 { self.drop(Drop::ForgedProbe) } else { self.pass() });
        }
        if self.work.port_in != NO_PORT {
            let verdict = self.judge_host_packet();
            (verdict == ADMITTED).then_some(()).ok_or(verdict)?;
        }
        if !self.finish_checksum() {
            return Err(self.pass());
        }
        if rule.service != 0 {
            self.replicate(rule.service - 1)?;
        }
        self.work.push_first(rule);
        if rule.depth > 0 {
            self.count(Event::Pushed);
        }
        Ok(())
    }

    /// Starts an unlabelled packet in the epoch that hosts' packets get.
    #[inline(always)]
    fn find_prefix(&mut self) -> Option<&'static Labels> {
        let banks = Banks(self.state.banks.get());
        let epoch = banks.ingress_epoch();
        // The kernel has counted this router already for a packet from the edge.
        let ttl = self.work.flow.ttl + u32::from(self.work.port_in == NO_PORT);
        self.work.start(ttl, epoch, banks.slot(epoch), 0);
        PREFIXES.get(self.work.flow.key(self.work.slot))
    }
}
