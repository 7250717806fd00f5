//! Where the real-time thread learns that its probes have come back.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use etherparse::{IpNumber, Ipv4Header};
use sidestep_dataplane_ebpf::frame::{BFD_ECHO_PORT, ETHERNET_LEN, IPV4};
use sidestep_dataplane_ebpf::router::{MAX_FRAME, echo_kind};
use sidestep_linux::{PacketSocket, since_boot, word_mac};

use super::{PortStates, probe};

pub(crate) enum Echoes {
    /// The XDP program notes each one's time, so they can wait until the thread wakes.
    Program(RingBuf<MapData>),
    /// Beside a software switch there is no such program. The neighbours' probes arrive here too.
    Socket(PacketSocket, Vec<u8>),
}

pub(crate) struct Echo {
    pub port: u8,
    /// The probe's number. For a packet of the daemon's BFD, it is the session's state instead.
    pub number: u16,
    /// From [`echo_kind`].
    pub kind: u16,
    pub arrived: Duration,
}

impl Echo {
    pub(super) fn is_bfd(&self) -> bool {
        matches!(self.kind, echo_kind::BFD_OVER_IPV4 | echo_kind::BFD_OVER_IPV6)
    }
}

impl Echoes {
    pub(crate) fn from_socket() -> Result<Self> {
        let socket = PacketSocket::open(IPV4)?;
        socket.keep_only(probe::UDP_PORT_OFFSET, BFD_ECHO_PORT)?;
        Ok(Self::Socket(socket, vec![0; MAX_FRAME]))
    }

    /// The descriptor that should wake the thread, if any. A socket's echoes are timed as they are
    /// read, so they cannot wait. Nor can the fall of a BFD session, which the ring brings where
    /// the kernel forwards.
    pub(super) fn urgent(&self, states: &PortStates) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Program(ring) => states.kernel_forwards.then(|| ring.as_fd()),
            Self::Socket(socket, _) => Some(socket.as_fd()),
        }
    }

    pub(crate) fn next(&mut self, states: &PortStates) -> Option<Echo> {
        match self {
            Self::Program(ring) => {
                // The layout is that of `sidestep_dataplane_ebpf::router::Echo`.
                let record = ring.next()?;
                let (time, rest) = record.split_first_chunk()?;
                let (port, rest) = rest.split_first_chunk()?;
                let [number, kind] = *rest.as_chunks().0.first_chunk()?;
                Some(Echo {
                    port: u32::from_ne_bytes(*port) as u8,
                    number: u16::from_ne_bytes(number),
                    kind: u16::from_ne_bytes(kind),
                    arrived: Duration::from_nanos(u64::from_ne_bytes(*time)),
                })
            }
            Self::Socket(socket, buffer) => loop {
                let (ifindex, frame) = socket.receive(buffer)?;
                let Some(port) = states.sender_of(ifindex, frame) else { continue };
                if let Some(number) = probe::returned(frame, states.port(port)) {
                    return Some(Echo {
                        port,
                        number,
                        kind: echo_kind::ECHO,
                        arrived: since_boot(),
                    });
                }
                if states.is_switch_busy() {
                    return_probe(states, port, frame);
                }
            },
        }
    }
}

/// Answers a neighbour's probe for a switch whose own answer would be late, or lost in its queue.
fn return_probe(states: &PortStates, number: u8, frame: &[u8]) {
    let port = states.port(number);
    let is_for_us =
        port.faces_router.get() != 0 && frame.starts_with(&word_mac(port.own_mac.get()));
    let packet = frame.get(ETHERNET_LEN..).filter(|_| is_for_us);
    let Some(Ok((mut ip, payload))) = packet.map(Ipv4Header::from_slice) else { return };
    // RFC 9747, section 2: an echo is sent with a TTL of 255, and crosses one link.
    if ip.protocol == IpNumber::UDP && ip.time_to_live == 255 && ip.source == ip.destination {
        ip.time_to_live -= 1;
        ip.header_checksum = ip.calc_header_checksum();
        states.send_frame(number, IPV4, &[&ip.to_bytes(), payload]);
    }
}
