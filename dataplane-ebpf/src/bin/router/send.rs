//! Rewrites the frame and redirects it.

use aya_ebpf::bindings::xdp_md;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, Entry, LABEL_LEN, MPLS, envelope};
use sidestep_dataplane_ebpf::router::{
    Drop, Event, MAX_DEPTH, Port, Punt, RELAY_EXIT, ladder, wiring,
};

use crate::maps::EXITS;
use crate::support::Bytes;
use crate::work::{Job, NOWHERE};

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn relay(ctx: *mut xdp_md, exit: u32) -> u32 {
    let Some(mut job) = Job::new(ctx) else { return 0 };
    let has_room = job.frame.move_head(-(ETHERNET_LEN as i32));
    let Some(header) = job.frame.at::<ETHERNET_LEN>(0).filter(|_| has_room) else {
        return job.fail_to_send(exit);
    };
    header.set::<_, 0>(envelope(exit as u8));
    job.count(Event::Relayed);
    EXITS.redirect(RELAY_EXIT, 0).unwrap_or_else(|_| job.fail_to_send(exit))
}

impl<const N: usize> Bytes<N> {
    /// At the start of a frame.
    #[inline(always)]
    pub(crate) fn set_macs(self, destination: u64, source: u64) {
        self.set::<_, 0>(destination & 0xffff_ffff_ffff | source << 48);
        self.set::<_, 8>((source >> 16) as u32);
    }
}

impl Job {
    #[inline(always)]
    pub(crate) fn send(&mut self) -> u32 {
        let (exit, depth) = (self.work.port_out, self.work.depth);
        let port = self.port(exit);
        if depth > self.max_depth(exit) {
            return self.dead_end(Drop::TooDeep);
        }
        if self.work.ttl <= 1 {
            return self.refuse(Drop::TtlExpired, Punt::TtlExpired, 0);
        }
        let payload = self.work.length.wrapping_sub(self.work.ip_offset() as u32);
        let room = port.mtu.get().saturating_sub(LABEL_LEN as u32 * depth);
        if payload > room {
            return self.refuse(Drop::TooBig, Punt::TooBig, room);
        }
        if self.work.detoured != 0 && depth > 1 && self.work.keep_waypoints == 0 {
            self.note_u_turn(exit);
        }

        let shrink = LABEL_LEN as i32 * (self.work.depth_in as i32 - depth as i32);
        if shrink != 0 && !self.frame.move_head(shrink) {
            return self.fail_to_send(exit);
        }
        self.set_ethernet(port.peer_mac.get(), port.own_mac.get(), Some(MPLS));
        self.write_labels();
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
    pub(crate) fn set_ethernet(&mut self, destination: u64, source: u64, ether_type: Option<u16>) {
        let Some(ethernet) = self.frame.at::<ETHERNET_LEN>(0) else { return };
        ethernet.set_macs(destination, source);
        if let Some(ether_type) = ether_type {
            ethernet.set::<_, 12>(ether_type.to_be());
        }
    }

    /// Sets the TTL of a frame that has no labels.
    #[inline(always)]
    pub(crate) fn set_ip_ttl(&mut self, ttl: u32) {
        let Some(ip) = self.frame.at::<20>(ETHERNET_LEN) else { return };
        if self.work.flow.family == 6 {
            return ip.set::<_, 7>(ttl as u8);
        }
        // RFC 1624, equation 3.
        let old = ip.be16::<8>();
        let new = (ttl as u16) << 8 | old & 0xff;
        let sum = u32::from(!ip.be16::<10>()) + u32::from(!old) + u32::from(new);
        let sum = (sum & 0xffff) + (sum >> 16);
        ip.set::<_, 8>(ttl as u8);
        ip.set::<_, 10>((!(sum + (sum >> 16)) as u16).to_be());
    }

    #[inline(always)]
    pub(crate) fn redirect(&mut self, exit: u32, length: u32) -> u32 {
        self.count_sent(exit, length);
        if self.needs_relay(self.port(exit)) {
            return self.relay(exit);
        }
        EXITS.redirect(exit, 0).unwrap_or_else(|_| self.fail_to_send(exit))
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
            entry == NOWHERE || self.port(entry).wiring.get() & wiring::GENERIC == 0
        }
    }

    /// Sends a finished frame to where this program runs in generic mode, to leave from there.
    #[inline(always)]
    pub(crate) fn relay(&mut self, exit: u32) -> u32 {
        self.call(|ctx| relay(ctx, exit))
    }

    /// Takes a frame out of its envelope, and sends it as it is.
    #[inline(always)]
    pub(crate) fn open_envelope(&mut self, header: Bytes<ETHERNET_LEN>) -> u32 {
        let exit = u32::from(header.get::<u8, 1>());
        if !self.frame.move_head(ETHERNET_LEN as i32) {
            return self.drop(Drop::Truncated);
        }
        EXITS.redirect(exit, 0).unwrap_or_else(|_| self.fail_to_send(exit))
    }
}
