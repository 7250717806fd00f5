//! Reads the program's counters.

use anyhow::Result;
use aya::maps::{MapData, PerCpuArray};
use sidestep_dataplane_ebpf::router::{Counters, PortCounters, ServiceCounters};

use super::Program;

pub(crate) struct CounterTable {
    of_router: PerCpuArray<MapData, Counters>,
    of_services: PerCpuArray<MapData, ServiceCounters>,
}

impl CounterTable {
    pub(crate) fn new(program: &Program) -> Result<Self> {
        Ok(Self {
            of_router: program.map("COUNTERS")?,
            of_services: program.map("SERVICE_COUNTS")?,
        })
    }

    pub(crate) fn of_service(&self, number: u8) -> Result<ServiceCounters> {
        let cpus = self.of_services.get(&number.into(), 0)?;
        Ok(ServiceCounters {
            kernel_tick: 0,
            time: 0,
            packets: cpus.iter().map(|cpu| cpu.packets).sum(),
            copies: [0, 1].map(|copy| cpus.iter().map(|cpu| cpu.copies[copy]).sum()),
        })
    }

    /// Returns the sums over all CPUs.
    pub(crate) fn read(&self) -> Result<Counters> {
        sum_counters(&self.of_router)
    }
}

pub(crate) fn sum_counters(table: &PerCpuArray<MapData, Counters>) -> Result<Counters> {
    let mut total = Counters::ZERO;
    for cpu in table.get(&0, 0)?.iter() {
        let named =
            total.drops.iter_mut().zip(cpu.drops).chain(total.events.iter_mut().zip(cpu.events));
        named.for_each(|(sum, part)| *sum += part);
        total.ports.iter_mut().zip(&cpu.ports).for_each(|(sum, part)| add(sum, part));
    }
    Ok(total)
}

fn add(sum: &mut PortCounters, part: &PortCounters) {
    sum.rx_packets += part.rx_packets;
    sum.rx_bytes += part.rx_bytes;
    sum.tx_packets += part.tx_packets;
    sum.tx_bytes += part.tx_bytes;
    sum.repaired += part.repaired;
}
