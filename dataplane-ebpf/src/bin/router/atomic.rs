//! Atomic instructions, which Rust's BPF target does not offer.

use sidestep_dataplane_ebpf::Long;

/// Returns the value before.
#[inline(always)]
pub(crate) fn fetch_add(cell: &Long, amount: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    {
        let before;
        // SAFETY: a `Long` is an aligned `u64` in a cell.
        unsafe {
            core::arch::asm!(
                "{value} = atomic_fetch_add((u64 *)({cell} + 0), {value})",
                cell = in(reg) core::ptr::from_ref(cell),
                value = inout(reg) amount => before,
                options(nostack),
            );
        }
        before
    }
    #[cfg(not(target_arch = "bpf"))]
    cell.atomic().fetch_add(amount, core::sync::atomic::Ordering::AcqRel)
}

/// Writes `new` if the value is `expected`, and returns the value before.
#[inline(always)]
pub(crate) fn compare_exchange(cell: &Long, expected: u64, new: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    {
        let before;
        // SAFETY: a `Long` is an aligned `u64` in a cell.
        unsafe {
            core::arch::asm!(
                "r0 = cmpxchg_64({cell} + 0, r0, {new})",
                cell = in(reg) core::ptr::from_ref(cell),
                new = in(reg) new,
                inout("r0") expected => before,
                options(nostack),
            );
        }
        before
    }
    #[cfg(not(target_arch = "bpf"))]
    {
        use core::sync::atomic::Ordering::{AcqRel, Acquire};
        cell.atomic().compare_exchange(expected, new, AcqRel, Acquire).unwrap_or_else(|found| found)
    }
}
