//! Where the real-time thread learns that its probes have come back.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use sidestep_dataplane_ebpf::frame::{BFD_ECHO_PORT, IPV4};
use sidestep_linux::{PacketSocket, since_boot};

use super::{PortStates, probe};

pub(crate) enum Echoes {
    /// The XDP program notes each one's time, so they can wait until the thread wakes.
    Program(RingBuf<MapData>),
    /// Beside a software switch there is no such program.
    Socket(PacketSocket),
}

pub(crate) struct Echo {
    pub port: u8,
    pub number: u16,
    pub arrived: Duration,
}

impl Echoes {
    pub(crate) fn from_socket() -> Result<Self> {
        let socket = PacketSocket::open(IPV4)?;
        socket.keep_only(probe::UDP_PORT_OFFSET, BFD_ECHO_PORT)?;
        Ok(Self::Socket(socket))
    }

    /// What to wake for, if the time of an echo is the time that it is read.
    pub(super) fn urgent(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Program(_) => None,
            Self::Socket(socket) => Some(socket.as_fd()),
        }
    }

    pub(crate) fn next(&mut self, states: &PortStates) -> Option<Echo> {
        match self {
            Self::Program(ring) => {
                // The layout is that of `sidestep_dataplane_ebpf::router::Echo`.
                let record = ring.next()?;
                let (time, rest) = record.split_first_chunk()?;
                let [port, number] = *rest.as_chunks().0.first_chunk()?;
                Some(Echo {
                    port: u32::from_ne_bytes(port) as u8,
                    number: u32::from_ne_bytes(number) as u16,
                    arrived: Duration::from_nanos(u64::from_ne_bytes(*time)),
                })
            }
            Self::Socket(socket) => loop {
                let mut buffer = [0; probe::SMALL_FRAME];
                let (ifindex, frame) = socket.receive(&mut buffer)?;
                if let Some(port) = states.sender_of(ifindex, frame)
                    && let Some(number) = probe::returned(frame, states.port(port))
                {
                    return Some(Echo { port, number, arrived: since_boot() });
                }
            },
        }
    }
}
