//! Tells the neighbours on one interface apart, by their MAC addresses.

use core::hint::cold_path;

use sidestep_dataplane_ebpf::router::MAX_PORTS;

use crate::job::Job;
use crate::maps::STATE;
use crate::work::NO_PORT;

/// Finds the port of the neighbour with this MAC address. An unknown sender counts as the first
/// neighbour. Only the low six bytes of `mac` matter.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn port_on_lan(first: u32, mac: u64) -> u32 {
    let Some(state) = STATE.get(0) else { return first };
    let mut number = first;
    for _ in 0..MAX_PORTS {
        let port = &state.ports[number as usize % MAX_PORTS];
        if (port.peer_mac.get() ^ mac) << 16 == 0 {
            return number;
        }
        number = port.next_on_lan.get().wrapping_sub(1);
        if number >= NO_PORT {
            break;
        }
    }
    first
}

/// The port of the neighbour with this MAC address, given the first port of its interface.
#[inline(always)]
pub(crate) fn port_with_peer<W>(job: &Job<W>, first: u32, mac: impl FnOnce() -> u64) -> u32 {
    if job.port(first).next_on_lan.get() == 0 {
        return first;
    }
    cold_path();
    port_on_lan(first, mac())
}
