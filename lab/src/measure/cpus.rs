//! Keeps the machine's CPUs from adding noise to a measurement.

use std::fs::File;
use std::io::Write;

use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

/// Idle CPUs poll instead of sleeping until this is dropped, as under cyclictest. Waking one can
/// take longer than the outage, above all in a virtual machine.
pub(crate) fn keep_cpus_awake() -> Option<File> {
    let mut request = File::options().write(true).open("/dev/cpu_dma_latency").ok()?;
    request.write_all(&0_i32.to_ne_bytes()).ok().map(|()| request)
}

/// Returns the last CPU, for a sender that spins, and the rest, for the thread that cuts and
/// receives. Returns `None` if there is only one.
pub(crate) fn share_cpus(usual: &CpuSet) -> Option<(CpuSet, CpuSet)> {
    let mut usable = (0..CpuSet::count()).filter(|&cpu| usual.is_set(cpu) == Ok(true));
    let (last, _another) = (usable.next_back()?, usable.next()?);
    let (mut sender, mut others) = (CpuSet::new(), *usual);
    sender.set(last).and(others.unset(last)).ok()?;
    Some((sender, others))
}

pub(crate) fn keep_to(cpus: Option<&CpuSet>) {
    // If this fails, the figures are only noisier.
    _ = cpus.map(|cpus| sched_setaffinity(Pid::from_raw(0), cpus));
}
