//! Addresses, labels and sets of ports as the program holds them, in tables and in registers.

use std::net::IpAddr;

use sidestep_planner::Label;

/// The IP version, and the address in the top bits of 128.
pub(crate) fn widen(address: IpAddr) -> (u8, u128) {
    match address {
        IpAddr::V4(address) => (4, u128::from(address.to_bits()) << 96),
        IpAddr::V6(address) => (6, address.to_bits()),
    }
}

/// One bit for each switch port. A number that no switch has is left out.
pub(crate) fn port_set(ports: impl IntoIterator<Item = u16>) -> Vec<u8> {
    let mut bits = vec![0; 64];
    for port in ports.into_iter().map(usize::from).filter(|&port| port < 512) {
        bits[63 - port / 8] |= 1 << (port % 8);
    }
    bits
}

/// A word for each label, the bottom one last.
pub(crate) fn label_words(labels: &[Label]) -> Vec<u8> {
    labels.iter().flat_map(|label| label.get().to_be_bytes()).collect()
}
