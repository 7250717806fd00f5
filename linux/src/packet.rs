//! Whole Ethernet frames, to and from any interface of the namespace.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use crate::{check, set_option};

pub struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Receives frames of one EtherType; 0 for a socket that only sends. It never blocks.
    pub fn open(ether_type: u16) -> io::Result<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
        // SAFETY: the call takes only integers.
        let fd = unsafe { libc::socket(libc::AF_PACKET, kind, ether_type.to_be().into()) };
        check(fd)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let socket = Self(unsafe { OwnedFd::from_raw_fd(fd) });
        // A probe must not wait behind data.
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &1)?;
        Ok(socket)
    }

    pub fn set_send_buffer(&self, bytes: usize) -> io::Result<()> {
        set_option(self, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &(bytes as libc::c_int))
    }

    /// Keeps only frames with this 16-bit value at this offset.
    pub fn keep_only(&self, offset: u32, value: u16) -> io::Result<()> {
        let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(libc::BPF_LD | libc::BPF_H | libc::BPF_ABS, 0, offset),
            step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, value.into()),
            step(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
            step(libc::BPF_RET | libc::BPF_K, 0, 0),
        ];
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        set_option(self, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
    }

    /// From now on, each frame follows a `virtio_net_hdr`, which may ask the kernel to cut it up.
    pub fn take_offload_headers(&self) -> io::Result<()> {
        const PACKET_VNET_HDR: libc::c_int = 15;
        // The bypass drops what would have to be cut.
        set_option(self, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, &0)?;
        set_option(self, libc::SOL_PACKET, PACKET_VNET_HDR, &1)
    }

    pub fn send(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        self.send_after(0, ifindex, frame)
    }

    /// Sends bytes in which the Ethernet frame begins at `start`, after an offload header.
    pub fn send_after(&self, start: usize, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        let ether_type = frame.get(start + 12..).and_then(<[u8]>::first_chunk);
        self.send_packet(ifindex, ether_type.map_or(0, |&bytes| u16::from_be_bytes(bytes)), frame)
    }

    /// Sends with the protocol given apart, as an interface with no Ethernet header needs.
    pub fn send_packet(&self, ifindex: u32, ether_type: u16, frame: &[u8]) -> io::Result<()> {
        let to = link_address(ifindex, ether_type);
        let length = size_of_val(&to) as libc::socklen_t;
        // SAFETY: each pointer comes with the length of what it points to.
        let sent = unsafe {
            libc::sendto(
                self.as_raw_fd(),
                frame.as_ptr().cast(),
                frame.len(),
                0,
                (&raw const to).cast(),
                length,
            )
        };
        check(sent as libc::c_int)
    }

    /// The next waiting frame, and the interface that it came in by.
    pub fn receive<'b>(&self, buffer: &'b mut [u8]) -> Option<(u32, &'b [u8])> {
        let mut from = link_address(0, 0);
        let mut length = size_of_val(&from) as libc::socklen_t;
        // SAFETY: each pointer comes with the length of what it points to.
        let received = unsafe {
            libc::recvfrom(
                self.as_raw_fd(),
                buffer.as_mut_ptr().cast(),
                buffer.len(),
                0,
                (&raw mut from).cast(),
                &mut length,
            )
        };
        Some((from.sll_ifindex as u32, buffer.get(..usize::try_from(received).ok()?)?))
    }
}

pub(crate) fn link_address(ifindex: u32, ether_type: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ether_type.to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
