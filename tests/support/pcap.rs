//! Reads the pcap files that Sidestep writes.

use std::path::Path;

use etherparse::PacketHeaders;

const MPLS: [u8; 2] = [0x88, 0x47];

/// The frames that have been written whole so far.
pub(crate) fn frames(path: &Path) -> Vec<Vec<u8>> {
    let bytes = std::fs::read(path).unwrap_or_default();
    let mut rest = bytes.get(24..).unwrap_or_default();
    let next = || {
        let length = u32::from_le_bytes(*rest.get(8..)?.first_chunk()?);
        let frame;
        (frame, rest) = rest.get(16..)?.split_at_checked(length as usize)?;
        Some(frame.to_vec())
    };
    std::iter::from_fn(next).collect()
}

/// An Ethernet frame's labels, and the IP packet below them.
pub(crate) fn unwrap(frame: &[u8]) -> Option<(Vec<u32>, PacketHeaders<'_>)> {
    let (mut labels, mut rest, mut has_more) =
        (Vec::new(), frame.get(14..)?, frame[12..14] == MPLS);
    while has_more {
        let entry = u32::from_be_bytes(*rest.first_chunk()?);
        labels.push(entry >> 12);
        (rest, has_more) = (&rest[4..], entry >> 8 & 1 == 0);
    }
    Some((labels, PacketHeaders::from_ip_slice(rest).ok()?))
}
