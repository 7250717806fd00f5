//! The maps, and the small questions that every program asks of them.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use aya_ebpf::bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC};
use aya_ebpf::helpers::generated::bpf_redirect_map;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMap, HashMap, LpmTrie, PerCpuArray, RingBuf};
use sidestep_dataplane_ebpf::protect::{
    Group, MAX_POLICY_RULES, OwnAddress, PolicyRule, RouteEntry, RouteKey, Settings,
};
use sidestep_dataplane_ebpf::route_index::Block;
use sidestep_dataplane_ebpf::router::{
    Bucket, Counters, Drop, Event, LOW_IFINDEXES, MAX_PORTS, Port, State,
};

use crate::support::{now, opaque};

#[map]
pub(crate) static STATE: Array<State> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static SETTINGS: Array<Settings> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static RULES: Array<PolicyRule> =
    Array::with_max_entries(MAX_POLICY_RULES, BPF_F_MMAPABLE);

#[map]
pub(crate) static ROUTES: LpmTrie<RouteKey, RouteEntry> = LpmTrie::with_max_entries(1, 0);

#[map]
pub(crate) static BLOCKS: Array<Block> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static BUCKETS: Array<Bucket> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The group of each incoming label.
#[map]
static LABELS: HashMap<u32, u32> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

#[map]
static GROUPS: HashMap<u32, Group> = HashMap::with_max_entries(1, BPF_F_NO_PREALLOC);

/// The table of each VRF, and of each interface in one, by its index.
#[map]
static VRFS: HashMap<u32, u32> = HashMap::with_max_entries(1 << 14, BPF_F_NO_PREALLOC);

/// The addresses of the ports' interfaces.
#[map]
static OWN_ADDRESSES: HashMap<OwnAddress, u8> =
    HashMap::with_max_entries(1 << 14, BPF_F_NO_PREALLOC);

#[map]
static EXITS: DevMap = DevMap::with_max_entries(MAX_PORTS as u32, 0);

#[map]
pub(crate) static COUNTERS: PerCpuArray<Counters> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub(crate) static ECHOES: RingBuf = RingBuf::with_byte_size(128 << 10, 0);

pub(crate) const NO_PORT: u32 = MAX_PORTS as u32;
/// Stands for any neighbour of an interface. No MAC address is this.
pub(crate) const ANY_NEIGHBOUR: u64 = 0;

/// Returns the verdict, which is a drop if the port is not among the exits.
#[inline(always)]
pub(crate) fn redirect(port: u32) -> u32 {
    // SAFETY: a `DevMap` is its map definition.
    unsafe {
        bpf_redirect_map((&raw const EXITS).cast_mut().cast(), port.into(), XDP_DROP.into()) as u32
    }
}

#[inline(always)]
pub(crate) fn group(id: u32) -> Option<&'static Group> {
    // SAFETY: the map has no pool of entries, so one that is replaced outlives its readers.
    unsafe { GROUPS.get(id) }
}

#[inline(always)]
pub(crate) fn group_of_label(label: u32) -> Option<u32> {
    // SAFETY: the value is one word, which is copied at once.
    unsafe { LABELS.get(label) }.copied()
}

#[inline(always)]
pub(crate) fn table_of_vrf(ifindex: u32) -> Option<u32> {
    // SAFETY: the value is one word, which is copied at once.
    unsafe { VRFS.get(ifindex) }.copied()
}

#[inline(always)]
pub(crate) fn is_own(address: OwnAddress) -> bool {
    OWN_ADDRESSES.get_ptr(address).is_some()
}

/// A port's number as an index. LLVM knows what our functions return, and the verifier does not.
#[inline(always)]
pub(crate) fn index_of(number: u32) -> usize {
    opaque(number.into()) as usize % MAX_PORTS
}

#[inline(always)]
pub(crate) fn port(state: &State, number: u32) -> &Port {
    &state.ports[index_of(number)]
}

#[inline(always)]
pub(crate) fn is_same_mac(a: u64, b: u64) -> bool {
    (a ^ b) << 16 == 0
}

/// Interfaces whose indexes share a place have their ports in one chain.
#[inline(always)]
pub(crate) fn first_in_chain(state: &State, ifindex: u32) -> u32 {
    state.port_of_ifindex[ifindex as usize % LOW_IFINDEXES].get().wrapping_sub(1)
}

#[inline(always)]
pub(crate) fn leads_to(port: &Port, ifindex: u32, mac: u64) -> bool {
    port.ifindex.get() == ifindex && (mac == ANY_NEIGHBOUR || is_same_mac(port.peer_mac.get(), mac))
}

/// A port of the neighbour with this MAC address, or [`NO_PORT`].
#[unsafe(no_mangle)]
#[inline(never)]
pub(crate) extern "C" fn find_port(ifindex: u32, mac: u64) -> u32 {
    let Some(state) = STATE.get(0) else { return NO_PORT };
    let mut number = first_in_chain(state, ifindex);
    for _ in 0..MAX_PORTS {
        if number >= NO_PORT {
            break;
        }
        let port = port(state, number);
        if leads_to(port, ifindex, mac) {
            return number;
        }
        number = port.next_on_lan.get().wrapping_sub(1);
    }
    NO_PORT
}

/// Whether some protected group has a primary that is not live.
#[inline(always)]
pub(crate) fn has_failure(state: &State, settings: &Settings) -> bool {
    let pairs = state.impaired_ports.iter().zip(&settings.protected_ports);
    let lost = settings.has_lost_next_hops.get().into();
    pairs.fold(lost, |any: u64, (impaired, protected)| any | impaired.get() & protected.get()) != 0
}

#[inline(always)]
pub(crate) fn holds_lease(settings: &Settings) -> bool {
    now() < settings.lease_until.get()
}

#[inline(always)]
fn with_counters(change: impl FnOnce(&mut Counters)) {
    if let Some(counters) = COUNTERS.get_ptr_mut(0) {
        // SAFETY: the value is this CPU's, and tc and XDP programs run to their end on one CPU.
        change(unsafe { &mut *counters });
    }
}

#[inline(always)]
pub(crate) fn count(event: Event) {
    with_counters(|counters| counters.events[event as usize] += 1);
}

#[inline(always)]
pub(crate) fn count_drop(reason: Drop) {
    with_counters(|counters| counters.drops[reason as usize] += 1);
}

#[inline(always)]
pub(crate) fn count_repair(failed_port: u32) {
    with_counters(|counters| counters.ports[index_of(failed_port)].repaired += 1);
}
