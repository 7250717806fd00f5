//! Keeps each CPU to its own queue of a veth.
//!
//! XDP on a veth sends by the queue of its CPU. With a queue for each, a frame crosses every
//! veth on the CPU that sent it, and a stalled CPU holds up no other's probes. The kernel's own
//! packets must choose alike: one in another CPU's queue would draw that queue's work away, and
//! frames would overtake each other, or overflow while that CPU is busy.

use std::io::Write;

use anyhow::{Context, Result};
use nix::fcntl::OFlag;
use nix::unistd::{SysconfVar, sysconf};

use crate::Sysfs;

const MOST_QUEUES: usize = 16;

/// How many CPUs there are, including those that are offline.
pub fn cpu_count() -> usize {
    sysconf(SysconfVar::_NPROCESSORS_CONF).ok().flatten().map_or(1, |count| count.max(1) as usize)
}

/// How many queues a veth should have.
pub fn count() -> usize {
    cpu_count().min(MOST_QUEUES)
}

/// Has each CPU send by its own queue. A failure is ignored, since it only reorders a frame now and
/// then.
pub fn steer_by_cpu(sysfs: Option<&Sysfs>, interface: &str) {
    if let Some(sysfs) = sysfs {
        _ = write_masks(sysfs, interface);
    }
}

fn write_masks(sysfs: &Sysfs, interface: &str) -> Result<()> {
    if count() == 1 {
        return Ok(());
    }
    for queue in 0..count() {
        let word = |first: usize| {
            (0..32)
                .filter(|bit| first + bit < cpu_count() && (first + bit) % count() == queue)
                .fold(0_u32, |mask, bit| mask | 1 << bit)
        };
        let words: Vec<_> =
            (0..cpu_count()).step_by(32).rev().map(|first| format!("{:x}", word(first))).collect();
        let name = format!("queues/tx-{queue}/xps_cpus");
        let mut file = sysfs.file(interface, &name, OFlag::O_WRONLY).context(name)?;
        file.write_all(words.join(",").as_bytes())?;
    }
    Ok(())
}
