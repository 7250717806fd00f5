//! What all the programs need: checked access to a frame, the clocks, a licence and a panic
//! handler.

use aya_ebpf::bindings::xdp_md;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Never linked in: the verifier would refuse a program that could reach it.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

/// Hides a value from LLVM, which would otherwise remove a check that the verifier needs.
///
/// `black_box` would take a slot of the stack each time, and all calls share 512 bytes of that.
#[inline(always)]
pub(crate) fn opaque(mut value: u64) -> u64 {
    // SAFETY: the instruction changes nothing. With none, two lines of BTF would share an address.
    #[cfg(target_arch = "bpf")]
    unsafe {
        core::arch::asm!("{0} = {0}", inout(reg) value, options(nostack));
    }
    #[cfg(not(target_arch = "bpf"))]
    core::hint::black_box(&mut value);
    value
}

/// A global function's argument, which the verifier takes as possibly null though LLVM knows better.
///
/// # Safety
///
/// The pointer comes from a reference that outlives the call.
#[inline(always)]
#[allow(dead_code, reason = "not every program passes a pointer")]
pub(crate) unsafe fn argument<'a, T>(pointer: *const T) -> Option<&'a T> {
    // SAFETY: the caller vouches for it.
    unsafe { (opaque(pointer as u64) as *const T).as_ref() }
}

/// The frame in hand.
#[derive(Clone, Copy)]
pub(crate) struct Frame(pub *mut xdp_md);

/// `N` bytes that are known to lie inside the frame, until its head moves.
#[derive(Clone, Copy)]
pub(crate) struct Bytes<const N: usize>(*mut u8);

impl Frame {
    /// The reads are volatile, so that the verifier sees a fresh pointer before each bounds check.
    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        // SAFETY: the kernel passes a valid context.
        unsafe {
            let start = (&raw const (*self.0).data).read_volatile();
            (start as usize, (&raw const (*self.0).data_end).read_volatile() as usize)
        }
    }

    /// The length of the part that can be read in place, which is all of a short frame.
    #[inline(always)]
    pub(crate) fn linear_len(self) -> u32 {
        let (start, end) = self.bounds();
        (end - start) as u32
    }

    /// The length of a frame that cannot have fragments. Unless the MTU `is_jumbo`, a driver fills
    /// over a kilobyte before it starts one.
    #[inline(always)]
    pub(crate) fn short_len(self, is_jumbo: bool) -> Option<u32> {
        let linear = self.linear_len();
        (linear < 1024 && !is_jumbo).then_some(linear)
    }

    /// The length of the frame with its fragments.
    #[inline(always)]
    pub(crate) fn len(self, is_jumbo: bool) -> u32 {
        if let Some(length) = self.short_len(is_jumbo) {
            return length;
        }
        core::hint::cold_path();
        // SAFETY: the context is valid.
        unsafe { aya_ebpf::helpers::generated::bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    pub(crate) fn ifindex(self) -> u32 {
        // SAFETY: the kernel passes a valid context.
        unsafe { (*self.0).ingress_ifindex }
    }

    #[inline(always)]
    pub(crate) fn at<const N: usize>(self, offset: usize) -> Option<Bytes<N>> {
        let (start, end) = self.bounds();
        if start + offset + N > end {
            core::hint::cold_path();
            return None;
        }
        Some(Bytes((start + offset) as *mut u8))
    }

    /// Drops `bytes` from the front of the frame, or adds as many if negative.
    #[inline(always)]
    pub(crate) fn move_head(self, bytes: i32) -> bool {
        // SAFETY: the context is valid, and the verifier refuses any later use of older `Bytes`.
        unsafe { aya_ebpf::helpers::bpf_xdp_adjust_head(self.0, bytes) == 0 }
    }

    /// Copies `length` bytes from `offset` on, or as many as fit, and returns how many that was.
    #[inline(always)]
    pub(crate) fn copy_to<const N: usize>(
        self,
        buffer: &mut [u8; N],
        offset: u32,
        length: u32,
    ) -> Option<usize> {
        const { assert!(N.is_power_of_two()) };
        // Linux 6.1 learns no bound from a comparison with zero, but it follows a mask and a sum.
        let last = opaque(u64::from(length).min(N as u64).checked_sub(1)?);
        let length = (last & (N as u64 - 1)) + 1;
        // SAFETY: the buffer holds `length` bytes.
        let failed = unsafe {
            aya_ebpf::helpers::generated::bpf_xdp_load_bytes(
                self.0,
                offset,
                buffer.as_mut_ptr().cast(),
                length as u32,
            )
        };
        (failed == 0).then_some(length as usize)
    }
}

impl<const N: usize> Bytes<N> {
    /// Reads an integer as it lies in memory. The BPF target would split an unaligned read into
    /// bytes, though the kernel allows it whole on the machines that run XDP.
    #[inline(always)]
    pub(crate) fn get<T: Copy, const AT: usize>(self) -> T {
        const { assert!(AT + size_of::<T>() <= N) };
        // SAFETY: the range is inside the frame, and the verifier rules on alignment.
        unsafe { self.0.add(AT).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub(crate) fn set<T: Copy, const AT: usize>(self, value: T) {
        const { assert!(AT + size_of::<T>() <= N) };
        // SAFETY: as for `get`.
        unsafe { self.0.add(AT).cast::<T>().write_volatile(value) }
    }

    #[inline(always)]
    pub(crate) fn be16<const AT: usize>(self) -> u16 {
        u16::from_be(self.get::<u16, AT>())
    }
}

/// Sends the first `length` bytes of `record` to user space.
#[inline(always)]
pub(crate) fn publish<T>(
    ring: &aya_ebpf::maps::RingBuf,
    record: &mut T,
    length: usize,
    flags: u32,
) -> bool {
    let ring = core::ptr::from_ref(ring).cast_mut().cast();
    let record = core::ptr::from_mut(record).cast();
    // SAFETY: a `RingBuf` is its map definition, and the verifier checks the length.
    unsafe {
        aya_ebpf::helpers::generated::bpf_ringbuf_output(ring, record, length as u64, flags.into())
            == 0
    }
}

/// Nanoseconds of the monotonic clock.
#[inline(always)]
pub(crate) fn now() -> u64 {
    // SAFETY: the helper takes no arguments.
    unsafe { aya_ebpf::helpers::bpf_ktime_get_ns() }
}

/// The count of the kernel's ticks, which are at most 10 ms apart.
#[inline(always)]
#[allow(dead_code, reason = "the lab's programs keep no cache")]
pub(crate) fn kernel_tick() -> u64 {
    // SAFETY: the helper takes no arguments. The kernel turns it into a load.
    unsafe { aya_ebpf::helpers::generated::bpf_jiffies64() }
}
