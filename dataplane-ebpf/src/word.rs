//! Integers in memory that the kernel and user space use at the same time.

use core::cell::UnsafeCell;
#[cfg(not(target_arch = "bpf"))]
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

macro_rules! shared_integer {
    ($name:ident, $integer:ty, $atomic:ident) => {
        /// An aligned integer that is read and written whole.
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name(UnsafeCell<$integer>);

        // SAFETY: every access is atomic, or a single aligned BPF load or store, which is too.
        unsafe impl Sync for $name {}

        // Older BPF back ends of LLVM cannot compile atomic loads.
        #[cfg(target_arch = "bpf")]
        impl $name {
            #[inline(always)]
            pub fn get(&self) -> $integer {
                // SAFETY: the pointer comes from a reference.
                unsafe { self.0.get().read_volatile() }
            }

            #[inline(always)]
            pub fn set(&self, value: $integer) {
                // SAFETY: the pointer comes from a reference to an `UnsafeCell`.
                unsafe { self.0.get().write_volatile(value) }
            }
        }

        #[cfg(not(target_arch = "bpf"))]
        impl $name {
            pub fn get(&self) -> $integer {
                self.atomic().load(Ordering::Acquire)
            }

            pub fn set(&self, value: $integer) {
                self.atomic().store(value, Ordering::Release);
            }

            /// Sets or clears some bits, and says whether that changed them.
            pub fn set_bits(&self, bits: $integer, on: bool) -> bool {
                if on {
                    self.atomic().fetch_or(bits, Ordering::AcqRel) & bits != bits
                } else {
                    self.atomic().fetch_and(!bits, Ordering::AcqRel) & bits != 0
                }
            }

            pub fn atomic(&self) -> &$atomic {
                // SAFETY: the cell is aligned, lives as long as `self`, and is only used atomically.
                unsafe { $atomic::from_ptr(self.0.get()) }
            }
        }
    };
}

shared_integer!(Word, u32, AtomicU32);
shared_integer!(Long, u64, AtomicU64);

impl Word {
    /// Writes bits 8 to 15, and cannot undo what user space does to the others meanwhile.
    #[inline(always)]
    pub fn set_second_byte(&self, value: u8) {
        let offset = if cfg!(target_endian = "little") { 1 } else { 2 };
        // SAFETY: the byte is inside the cell. Only the XDP programs call this, and BPF stores it whole.
        unsafe { self.0.get().cast::<u8>().add(offset).write_volatile(value) }
    }
}
