//! Hands whole IP packets to the kernel's routing.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrStorage, sendto, setsockopt,
    socket, sockopt,
};

use crate::interfaces::BYPASS_MARK;

pub(super) struct RawSockets {
    v4: OwnedFd,
    /// Absent on a kernel without IPv6.
    v6: Option<OwnedFd>,
}

impl RawSockets {
    pub(super) fn open() -> io::Result<Self> {
        let open = |family| {
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket = socket(family, SockType::Raw, flags, SockProtocol::Raw)?;
            setsockopt(&socket, sockopt::Mark, &BYPASS_MARK).map(|()| socket)
        };
        Ok(Self { v4: open(AddressFamily::Inet)?, v6: open(AddressFamily::Inet6).ok() })
    }

    pub(super) fn send(&self, destination: IpAddr, packet: &[u8]) {
        let socket = if destination.is_ipv4() { Some(&self.v4) } else { self.v6.as_ref() };
        let to = SockaddrStorage::from(SocketAddr::new(destination, 0));
        if let Some(socket) = socket
            && let Err(error) = sendto(socket.as_raw_fd(), packet, &to, MsgFlags::empty())
        {
            tracing::debug!(%destination, %error, "the kernel did not take a packet");
        }
    }
}
