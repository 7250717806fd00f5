//! Shows a switch's counters as those of an XDP router are shown.

use sidestep_api::agent::{Counter, Status};
use sidestep_dataplane_ebpf::router::Counters;

use super::SwitchCounters;
use crate::ports::Ports;

/// The numbers under which the switch counts for these ports.
pub(crate) fn counted_ports(ports: &Ports) -> Vec<u16> {
    let numbers = ports.iter().flat_map(|(_, port)| {
        [Some(port.wanted.switch_port), port.wanted.lan().map(|lan| lan.switch_port)]
    });
    let mut numbers: Vec<_> = numbers.flatten().collect();
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}

impl SwitchCounters {
    /// What comes in from a LAN is counted for the interface, and shown with its first neighbour.
    pub(crate) fn by_port(&self, ports: &Ports) -> Counters {
        let mut unclaimed = self.ports.clone();
        let mut counters = Counters::ZERO;
        for (number, port) in ports.iter() {
            let counted = &mut counters.ports[usize::from(number)];
            *counted = unclaimed.remove(&port.wanted.switch_port).unwrap_or_default();
            if let Some(lan) = port.wanted.lan().and_then(|lan| unclaimed.remove(&lan.switch_port))
            {
                counted.rx_packets = lan.rx_packets;
                counted.rx_bytes = lan.rx_bytes;
            }
        }
        counters
    }

    pub(crate) fn fill_in_totals(&self, status: &mut Status) {
        for (shown, counted) in
            [(&mut status.drops, &self.drops), (&mut status.counters, &self.events)]
        {
            for &(name, packets) in counted {
                match shown.iter_mut().find(|counter| counter.name == name) {
                    Some(counter) => counter.packets = packets,
                    None => shown.push(Counter { name: name.into(), packets }),
                }
            }
        }
    }
}
