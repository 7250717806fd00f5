//! ARP requests, and their answers.

use std::net::Ipv4Addr;

use sidestep_dataplane_ebpf::frame::ARP;
use sidestep_linux::Mac;

pub(crate) const BROADCAST: Mac = [0xff; 6];

/// Ethernet and IPv4, and the lengths of their addresses.
const HEADER: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: [u8; 2] = [0, 1];
const REPLY: [u8; 2] = [0, 2];

/// The probe of RFC 5227. It is from no address, so it changes no cache.
pub(crate) fn request(own: Mac, to: Mac, host: Ipv4Addr) -> Vec<u8> {
    request_from(Ipv4Addr::UNSPECIFIED, own, to, host)
}

pub(crate) fn request_from(source: Ipv4Addr, own: Mac, to: Mac, host: Ipv4Addr) -> Vec<u8> {
    let body = [&HEADER[..], &REQUEST, &own, &source.octets(), &[0; 6], &host.octets()].concat();
    [&to[..], &own, &ARP.to_be_bytes(), &body].concat()
}

/// The sender's MAC address, if a frame is this host's answer to a probe.
pub(crate) fn answer(frame: &[u8], host: Ipv4Addr) -> Option<Mac> {
    let body = frame.get(14..)?.strip_prefix(&HEADER)?.strip_prefix(&REPLY)?;
    let (mac, rest) = body.split_first_chunk()?;
    (rest.starts_with(&host.octets()) && rest.get(10..14)? == [0; 4]).then_some(*mac)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_hosts_reply_to_a_probe_is_an_answer() {
        let (own, theirs, host) = ([2; 6], [4; 6], Ipv4Addr::new(192, 0, 2, 7));
        let reply = |target: [u8; 4]| {
            let head = [&own[..], &theirs, &ARP.to_be_bytes(), &HEADER, &REPLY].concat();
            [&head[..], &theirs, &host.octets(), &own, &target].concat()
        };
        assert_eq!(answer(&reply([0; 4]), host), Some(theirs));
        assert_eq!(answer(&reply([0; 4]), Ipv4Addr::new(192, 0, 2, 8)), None);
        assert_eq!(answer(&reply([192, 0, 2, 1]), host), None);
        assert_eq!(answer(&request(own, theirs, host), host), None);
        assert!((0..42).all(|length| answer(&reply([0; 4])[..length], host).is_none()));
    }
}
