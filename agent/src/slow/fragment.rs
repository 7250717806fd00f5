//! IPv4 fragmentation (RFC 791), for a packet that its labels make too long (RFC 3032, 3.4).

use etherparse::{IpFragOffset, Ipv4Header};

/// `None` if the packet may not be fragmented.
pub(super) fn split(ip: &[u8], mtu: usize) -> Option<Vec<Vec<u8>>> {
    let (mut header, payload) =
        Ipv4Header::from_slice(ip).ok().filter(|(header, _)| !header.dont_fragment)?;
    let size = Some(mtu.checked_sub(header.header_len())? / 8 * 8).filter(|&size| size > 0)?;
    let first_offset = header.fragment_offset.value();
    let had_more = header.more_fragments;
    let mut pieces = Vec::new();
    for (index, piece) in payload.chunks(size).enumerate() {
        if index == 1 {
            blank_uncopied(&mut header.options);
        }
        header.fragment_offset =
            IpFragOffset::try_new(first_offset + (index * size / 8) as u16).ok()?;
        header.more_fragments = had_more || (index + 1) * size < payload.len();
        header.set_payload_len(piece.len()).ok()?;
        header.header_checksum = header.calc_header_checksum();
        pieces.push([&header.to_bytes(), piece].concat());
    }
    Some(pieces)
}

/// Options without the "copied" flag belong to the first fragment alone.
fn blank_uncopied(mut options: &mut [u8]) {
    const NO_OPERATION: u8 = 1;
    while let [kind @ 1..=255, length, ..] = *options {
        let length =
            if kind == NO_OPERATION { 1 } else { usize::from(length).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(length);
        if kind & 0x80 == 0 {
            option.fill(NO_OPERATION);
        }
        options = rest;
    }
}
