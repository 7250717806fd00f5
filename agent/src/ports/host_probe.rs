//! Probes a host that has a second router. A host loops no echo, but any answers ARP.
//!
//! The request is that of RFC 5227, from no address, so it changes no cache. It has no room for a
//! number, so an answer counts for all that are open: it finds silence, and not loss.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use sidestep_dataplane_ebpf::frame::ARP;
use sidestep_linux::Mac;

/// Ethernet and IPv4, and the lengths of their addresses.
const HEADER: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: [u8; 2] = [0, 1];
const REPLY: [u8; 2] = [0, 2];
const EVERYONE: Mac = [0xff; 6];
/// While a host does not answer, its MAC address may have changed.
const BROADCAST_EVERY: Duration = Duration::from_millis(500);
/// A host's link is short, so a probe that is this many intervals old has been lost.
const MOST_OPEN: usize = 8;

#[derive(Default)]
pub(super) struct HostProbe {
    /// Known once it has answered.
    pub mac: Option<Mac>,
    /// The number and time of each probe.
    open: VecDeque<(u16, Duration)>,
    next_broadcast: Duration,
}

pub(super) fn request(own: Mac, to: Mac, host: Ipv4Addr) -> Vec<u8> {
    let nobody = [0; 10];
    [&to[..], &own, &ARP.to_be_bytes(), &HEADER, &REQUEST, &own, &nobody, &host.octets()].concat()
}

/// The sender's MAC address, if a frame is this host's answer to a probe.
pub(super) fn answer(frame: &[u8], host: Ipv4Addr) -> Option<Mac> {
    let body = frame.get(14..)?.strip_prefix(&HEADER)?.strip_prefix(&REPLY)?;
    let (mac, rest) = body.split_first_chunk()?;
    (rest.starts_with(&host.octets()) && rest.get(10..14)? == [0; 4]).then_some(*mac)
}

impl HostProbe {
    pub(super) fn broadcast_if_due(&mut self, now: Duration) -> Option<Mac> {
        let is_due = now >= self.next_broadcast;
        is_due.then(|| self.next_broadcast = now + BROADCAST_EVERY).map(|()| EVERYONE)
    }

    pub(super) fn note_sent(&mut self, number: u16, now: Duration) {
        if self.open.len() == MOST_OPEN {
            self.open.pop_front();
        }
        self.open.push_back((number, now));
    }

    /// The probes that an answer stands for, each with the time at which it would have come back.
    pub(super) fn answered(&mut self, now: Duration) -> impl Iterator<Item = (u16, Duration)> {
        let round_trip = self.open.back().map_or(Duration::ZERO, |last| now.saturating_sub(last.1));
        self.open.drain(..).map(move |(number, sent)| (number, sent + round_trip))
    }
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
