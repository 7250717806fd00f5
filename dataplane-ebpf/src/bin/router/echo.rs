//! Unaffiliated BFD echo (RFC 9747): loops the neighbour's probes, and counts our own.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_TX};
use sidestep_dataplane_ebpf::frame::ETHERNET_LEN;
use sidestep_dataplane_ebpf::router::{Drop, Event};

use crate::work::Job;

/// Ethernet, IPv4 without options, UDP, and a BFD control packet.
const PROBE_LEN: usize = ETHERNET_LEN + 20 + 8 + 24;
const MY_DISCRIMINATOR: usize = ETHERNET_LEN + 20 + 8 + 4;

impl Job {
    #[inline(always)]
    pub(crate) fn echo(&mut self) -> u32 {
        let flow = &self.work.flow;
        let to_itself = flow.family == 4 && flow.source[0] == flow.destination[0];
        let Some(probe) = self.frame.at::<PROBE_LEN>(0).filter(|_| to_itself) else {
            // Some other BFD speaker's echo, which the kernel loops as any router would.
            return self.pass();
        };
        let port = self.port(self.work.port_in);
        // Section 2: sent with a TTL of 255, and valid on return only with 254.
        if flow.ttl == 255 {
            let sender = probe.get::<u64, 6>();
            self.set_ethernet(sender, port.own_mac.get(), None);
            self.set_ip_ttl(254);
            self.count(Event::ProbeLooped);
            return if self.needs_relay(port) { self.relay(self.work.port_in) } else { XDP_TX };
        }
        if flow.ttl != 254
            || u32::from_be(probe.get::<_, MY_DISCRIMINATOR>()) != port.discriminator.get()
        {
            return self.drop(Drop::ForgedProbe);
        }
        port.echoes.set(port.echoes.get().wrapping_add(1));
        self.count(Event::ProbeReturned);
        XDP_DROP
    }
}
