//! The question to the kernel's routing table, and its answer.

use sidestep_dataplane_ebpf::router::Address;

/// The kernel's `struct bpf_fib_lookup`, without its unions.
#[repr(C, align(8))]
pub(crate) struct FibLookup {
    pub family: u8,
    pub protocol: u8,
    pub ports: [u16; 2],
    /// The packet's length going in, and the MTU coming out if it is too long.
    pub length: u16,
    pub ifindex: u32,
    pub class: u32,
    pub source: Address,
    pub destination: Address,
    pub vlan: u32,
    pub macs: [u32; 3],
}

impl FibLookup {
    /// The source address, then the destination, as the helper writes them.
    #[inline(always)]
    pub(crate) fn macs(&self) -> (u64, u64) {
        let [low, middle, high] = self.macs.map(u64::from);
        (low | middle << 32, middle >> 16 | high << 16)
    }
}
