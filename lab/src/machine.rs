//! How much of a lab this machine can carry.

use std::sync::LazyLock;
use std::time::Duration;

use nix::time::ClockId;

/// Waking a thread takes about 20 us of CPU time in a virtual machine, and 50 to 300 us if
/// emulated.
const SLOW_WAKE: Duration = Duration::from_micros(90);
const WAKES: u32 = 30;

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Whether the usual probes and test traffic would leave it no time for anything else.
pub fn is_slow_machine() -> bool {
    static IS_SLOW: LazyLock<bool> =
        LazyLock::new(|| is_emulated() || (0..3).all(|_| cost_of_waking() > SLOW_WAKE));
    *IS_SLOW
}

/// QEMU's emulator names itself in the leaf of CPUID that is kept for hypervisors.
#[cfg(target_arch = "x86_64")]
fn is_emulated() -> bool {
    let leaf = std::arch::x86_64::__cpuid(0x4000_0000);
    [leaf.ebx, leaf.ecx, leaf.edx].map(u32::to_le_bytes).as_flattened() == b"TCGTCGTCGTCG"
}

#[cfg(not(target_arch = "x86_64"))]
fn is_emulated() -> bool {
    false
}

fn cost_of_waking() -> Duration {
    let spent = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map_or(Duration::ZERO, Duration::from);
    let before = spent();
    (0..WAKES).for_each(|_| std::thread::sleep(Duration::from_micros(500)));
    spent().saturating_sub(before) / WAKES
}
