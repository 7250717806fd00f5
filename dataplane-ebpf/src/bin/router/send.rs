//! Rewrites the frame and redirects it.

use aya_ebpf::bindings::xdp_action::XDP_REDIRECT;
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::generated::bpf_redirect_map;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, Entry, LABEL_LEN, MPLS, envelope};
use sidestep_dataplane_ebpf::router::{
    Drop, Event, MAX_DEPTH, Port, Punt, RELAY_EXIT, ladder, wiring,
};

use crate::maps::EXITS;
use crate::support::Bytes;
use crate::tap::note_departure;
use crate::work::{Hop, Job, NO_PORT};

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send(ctx: *mut xdp_md) -> u32 {
    Job::new(ctx).map_or(0, |mut job| job.rewrite_and_send())
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn leave_with_care(ctx: *mut xdp_md, exit: u32) -> u32 {
    let Some(mut hop) = Hop::open(ctx) else { return 0 };
    note_departure(hop.frame, hop.port(exit));
    let verdict = if hop.needs_relay(hop.port(exit)) {
        hop.put_in_envelope(exit).and_then(|()| leave_by(RELAY_EXIT))
    } else {
        leave_by(exit)
    };
    verdict.unwrap_or_else(|| hop.fail_to_send(exit))
}

/// Aya's wrapper takes the absolute value of the answer, which costs four instructions.
#[inline(always)]
pub(crate) fn leave_by(exit: u32) -> Option<u32> {
    // SAFETY: a `DevMap` is its map definition.
    let verdict = unsafe { bpf_redirect_map((&raw const EXITS).cast_mut().cast(), exit.into(), 0) };
    (verdict as u32 == XDP_REDIRECT).then_some(XDP_REDIRECT)
}

impl Job {
    #[inline(always)]
    pub(crate) fn send(&mut self) -> u32 {
        self.call(|ctx| send(ctx))
    }

    #[inline(always)]
    fn rewrite_and_send(&mut self) -> u32 {
        let (exit, depth) = (self.work.port_out, self.work.depth);
        let port = self.port(exit);
        if depth > self.max_depth(exit) {
            return self.dead_end(Drop::TooDeep);
        }
        if self.work.ttl <= 1 {
            return self.refuse(Drop::TtlExpired, Punt::TtlExpired, 0);
        }
        if depth == 0 && !self.flow().is_ip() {
            return self.drop(Drop::NotIp);
        }
        let payload = self.work.length.wrapping_sub(self.work.ip_offset() as u32);
        let room = port.mtu.get().saturating_sub(LABEL_LEN as u32 * depth);
        if payload > room {
            return self.refuse(Drop::TooBig, Punt::TooBig, room);
        }
        if self.work.detoured != 0 && depth > 1 && self.work.keep_waypoints == 0 {
            self.note_u_turn(exit);
        }

        if self.work.avoided != 0 {
            self.port_counters(self.work.avoided - 1).repaired += 1;
        }
        if self.work.took_advice != 0 {
            self.count(Event::Detoured);
        }
        let shrink = LABEL_LEN as i32 * (self.work.depth_in as i32 - depth as i32);
        if shrink != 0 && !self.frame.move_head(shrink) {
            return self.fail_to_send(exit);
        }
        let ether_type = if depth == 0 { self.work.flow.ether_type() } else { MPLS };
        self.set_ethernet(port.peer_mac.get(), port.own_mac.get(), ether_type);
        if depth == 0 {
            self.set_ip_ttl(self.work.flow.ttl.min(self.work.ttl - 1));
        } else {
            self.write_labels();
        }
        self.redirect(exit, (ETHERNET_LEN as u32 + LABEL_LEN as u32 * depth) + payload)
    }

    /// Only the top entry's TTL counts (RFC 3443, uniform model), but each gets it.
    #[inline(always)]
    fn write_labels(&mut self) {
        let work = &mut *self.work;
        let mut class = Entry::top_class(work.epoch, work.repairs);
        for index in 0..MAX_DEPTH {
            let Some(bytes) = self.frame.at::<LABEL_LEN>(ETHERNET_LEN + LABEL_LEN * index) else {
                return;
            };
            let is_bottom = index as u32 + 1 >= work.depth;
            let entry = Entry::new(*work.label(index as u32), class, is_bottom, work.ttl - 1);
            bytes.set::<_, 0>(entry.0.to_be());
            if is_bottom {
                return;
            }
            class = work.keep_waypoints;
        }
    }

    /// Tells the agent of a packet that is about to go back the way it came.
    #[inline(always)]
    pub(crate) fn note_u_turn(&mut self, exit: u32) {
        if exit == self.work.port_in
            && self.work.depth_in == 1
            && self.has_rung(ladder::CUT_U_TURNS)
        {
            self.copy_to_agent(Punt::UTurn, 0);
        }
    }

    #[inline(always)]
    pub(crate) fn set_ethernet(&mut self, destination: u64, source: u64, ether_type: u16) {
        if let Some(head) = self.frame.at::<ETHERNET_LEN>(0) {
            head.set_ethernet(destination, source, ether_type);
        }
    }

    /// Sets the TTL of a frame that has no labels.
    #[inline(always)]
    pub(crate) fn set_ip_ttl(&mut self, ttl: u32) {
        if let Some(head) = self.frame.at::<{ ETHERNET_LEN + 20 }>(0) {
            head.set_ip_ttl(self.work.flow.family, ttl);
        }
    }
}

impl<W> Job<W> {
    #[inline(always)]
    pub(crate) fn redirect(&mut self, exit: u32, length: u32) -> u32 {
        self.count_sent(exit, length);
        self.leave_by_port(exit)
    }

    #[inline(always)]
    pub(crate) fn leave_by_port(&mut self, exit: u32) -> u32 {
        if self.port(exit).wiring.get() & (wiring::NO_REDIRECTS | wiring::TAPPED) != 0 {
            core::hint::cold_path();
            return self.leave_with_care(exit);
        }
        leave_by(exit).unwrap_or_else(|| self.fail_to_send(exit))
    }

    #[inline(always)]
    pub(crate) fn count_sent(&mut self, exit: u32, length: u32) {
        let counters = self.port_counters(exit);
        counters.tx_packets += 1;
        counters.tx_bytes += u64::from(length);
    }

    #[inline(always)]
    pub(crate) fn needs_relay(&self, exit: &Port) -> bool {
        exit.wiring.get() & wiring::NO_REDIRECTS != 0 && {
            let entry = self.port_of(self.frame.ifindex());
            entry == NO_PORT || self.port(entry).wiring.get() & wiring::GENERIC == 0
        }
    }

    /// Sends a finished frame by a port that is tapped, or that takes no redirects. For the latter,
    /// the frame goes to where this program runs in generic mode, and leaves from there.
    #[inline(always)]
    pub(crate) fn leave_with_care(&mut self, exit: u32) -> u32 {
        leave_with_care(self.frame.0, exit)
    }

    #[inline(always)]
    pub(crate) fn put_in_envelope(&mut self, exit: u32) -> Option<()> {
        self.frame.move_head(-(ETHERNET_LEN as i32)).then_some(())?;
        self.frame.at::<ETHERNET_LEN>(0)?.set::<_, 0>(envelope(exit as u8));
        self.count(Event::Relayed);
        Some(())
    }

    /// Takes a frame out of its envelope, and sends it as it is.
    #[inline(always)]
    pub(crate) fn open_envelope(&mut self, header: Bytes<ETHERNET_LEN>) -> u32 {
        let exit = u32::from(header.get::<u8, 1>());
        if !self.frame.move_head(ETHERNET_LEN as i32) {
            return self.drop(Drop::Truncated);
        }
        leave_by(exit).unwrap_or_else(|| self.fail_to_send(exit))
    }
}
