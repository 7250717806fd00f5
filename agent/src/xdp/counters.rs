//! Reads the program's counters.

use anyhow::Result;
use aya::maps::{MapData, PerCpuArray};
use sidestep_dataplane_ebpf::router::{Counters, PortCounters};

use super::Program;

pub(crate) struct CounterTable(PerCpuArray<MapData, Counters>);

impl CounterTable {
    pub(crate) fn new(program: &Program) -> Result<Self> {
        Ok(Self(program.map("COUNTERS")?))
    }

    /// Summed over the CPUs.
    pub(crate) fn read(&self) -> Result<Counters> {
        let mut total = Counters::ZERO;
        for cpu in self.0.get(&0, 0)?.iter() {
            let named = total
                .drops
                .iter_mut()
                .zip(cpu.drops)
                .chain(total.events.iter_mut().zip(cpu.events));
            named.for_each(|(sum, part)| *sum += part);
            total.ports.iter_mut().zip(&cpu.ports).for_each(|(sum, part)| add(sum, part));
        }
        Ok(total)
    }
}

fn add(sum: &mut PortCounters, part: &PortCounters) {
    sum.rx_packets += part.rx_packets;
    sum.rx_bytes += part.rx_bytes;
    sum.tx_packets += part.tx_packets;
    sum.tx_bytes += part.tx_bytes;
    sum.repaired += part.repaired;
}
