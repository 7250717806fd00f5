//! Builds the word that tells the programs about a port's interface, from the bits of [`wiring`].

use sidestep_dataplane_ebpf::router::wiring;
use sidestep_linux::{Interface, Kind};

/// Up to this MTU, no driver splits a frame that is shorter than a kilobyte.
pub(super) const ORDINARY_MTU: u32 = 1600;

/// Joins the bits whose conditions hold.
pub(crate) fn bits_where<const N: usize>(bits: [(u32, bool); N]) -> u32 {
    bits.into_iter().filter(|&(_, is_set)| is_set).map(|(bit, _)| bit).sum()
}

/// The bits that the programs need under a controller and beside a daemon alike.
pub(crate) fn interface_bits(interface: &Interface, takes_redirects: bool) -> u32 {
    bits_where([
        (wiring::NO_REDIRECTS, !takes_redirects),
        (wiring::VETH, interface.kind == Kind::Veth),
        (wiring::JUMBO, interface.mtu > ORDINARY_MTU),
    ])
}
