//! The maps that the agent uses too. It sets the sizes of those that hold rules when it loads the program.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, HashMap, LpmTrie, PerCpuArray, RingBuf};
use sidestep_dataplane_ebpf::Long;
use sidestep_dataplane_ebpf::router::{
    AdviceKey, Bucket, Counters, LabelEntry, Labels, MAX_PORTS, MAX_SERVICES, PrefixKey,
    RELAY_EXIT, ServiceCounters, Span, State,
};

#[map]
pub(crate) static STATE: Array<State> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static LABEL_TABLE: Array<LabelEntry> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static LISTS: Array<Labels> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static PREFIXES: LpmTrie<PrefixKey, Labels> = LpmTrie::with_max_entries(1, 0);

#[map]
pub(crate) static ADVICE: LpmTrie<AdviceKey, Labels> = LpmTrie::with_max_entries(1, 0);

/// The router's own addresses.
#[map]
pub(crate) static LOCAL: LpmTrie<PrefixKey, u8> = LpmTrie::with_max_entries(1 << 24, 0);

/// Ports whose interface index is too high for the array in `STATE`.
#[map]
pub(crate) static HIGH_PORTS: HashMap<u32, u32> = HashMap::with_max_entries(MAX_PORTS as u32, 0);

#[map]
pub(crate) static EXITS: DevMap = DevMap::with_max_entries(RELAY_EXIT + 1, 0);

#[map]
pub(crate) static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub(crate) static PUNTS: RingBuf = RingBuf::with_byte_size(256 << 10, 0);

#[map]
pub(crate) static ECHOES: RingBuf = RingBuf::with_byte_size(128 << 10, 0);

#[map]
pub(crate) static SPANS: Array<Span> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static BUCKETS: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static HISTORY: Array<Long> = Array::with_max_entries(1, 0);

#[map]
pub(crate) static SERVICE_COUNTS: PerCpuArray<ServiceCounters> =
    PerCpuArray::with_max_entries(MAX_SERVICES as u32, 0);

/// The two ends of the fork.
#[map]
pub(crate) static FORK: DevMap = DevMap::with_max_entries(2, 0);

#[inline(always)]
pub(crate) fn this_cpu<T>(map: &PerCpuArray<T>, index: u32) -> Option<&'static mut T> {
    // SAFETY: a map outlives its program, and XDP runs to its end on one CPU. A caller's reference
    // is idle while a global function uses its own, and `Job::call` has it read afresh afterwards.
    map.get_ptr_mut(index).map(|value| unsafe { &mut *value })
}
