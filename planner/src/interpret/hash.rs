//! The hash by which flows share equal-cost paths.

use std::net::IpAddr;

use crate::Label;

fn mix(hash: u32, word: u32) -> u32 {
    let product = (hash ^ word).wrapping_mul(0x9e37_79b1);
    product ^ (product >> 15)
}

/// Each router stirs in its own SID, or the next one would split its flows no further.
pub(super) fn salted(hash: u32, sid: Label) -> u32 {
    mix(mix(hash, sid.get()), 0)
}

/// The hash that every backend computes.
///
/// `ports` is the first word of a TCP or UDP header that directly follows the IP header of an
/// unfragmented packet, and 0 otherwise.
pub fn flow_hash(source: IpAddr, destination: IpAddr, ports: u32) -> u32 {
    let fold = |address| match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => {
            (0..4).fold(0, |word, n| word ^ (address.to_bits() >> (32 * n)) as u32)
        }
    };
    [fold(source), fold(destination), ports].into_iter().fold(0, mix)
}
