//! Asks the kernel about interfaces, addresses, neighbours and routes, and changes them.
//!
//! It blocks, so that a socket opened inside a namespace can be used from any thread.

mod addresses;
mod fib;
mod guards;
mod links;
mod neighbours;
mod own_routes;
mod policy;
mod raw;
mod routes;
mod routing_rules;
mod rules;
mod tc;
mod tunnels;
mod xdp_features;

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

pub use addresses::Address;
pub use fib::{FibHop, FibKey, FibNotice, FibObject, FibPlace, FibRoute, FibTarget};
pub use links::{End, Interface, Kind, XdpMode};
pub use neighbours::Neighbour;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use nix::sys::socket::{self, MsgFlags, NetlinkAddr, SockFlag};
pub use own_routes::{OwnKey, OwnKind, OwnProtocol};
pub use policy::{Chain, Qdisc};
pub use routes::{Route, TableRoute, Target};
pub use routing_rules::{RoutingRule, RuleAction};
pub use rules::Rule;
pub use tc::{Hook, Hooked, program_name};
pub use xdp_features::{XdpFeatures, XdpSurvey};

/// The largest datagram that the kernel sends in a dump.
const DATAGRAM: usize = 32 << 10;
const HEADER: usize = 16;
const DUMP_ATTEMPTS: usize = 20;

pub struct Netlink(OwnedFd);

/// What a notice is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Route(TableRoute),
    /// An interface, an address, a neighbour or a rule.
    Other,
    /// Notices were lost to a full buffer.
    Unknown,
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// The messages of one datagram.
fn split(mut datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = (u32::from_ne_bytes(*datagram.first_chunk()?) as usize).max(HEADER);
        let message = datagram.get(..length)?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

fn kind_of(message: &[u8]) -> u16 {
    u16::from_ne_bytes([message[4], message[5]])
}

fn serialise(message: Message, flags: u16, number: u32, bytes: &mut Vec<u8>) {
    let mut request = NetlinkMessage::from(message);
    request.header.flags = NLM_F_REQUEST | flags;
    request.header.sequence_number = number;
    request.finalize();
    let start = bytes.len();
    bytes.resize(start + request.buffer_len(), 0);
    request.serialize(&mut bytes[start..]);
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let netlink = Self::bound(libc::NETLINK_ROUTE, 0, SockFlag::empty())?;
        // Without it, the kernel ignores the filter of a dump.
        crate::set_option(&netlink, libc::SOL_NETLINK, libc::NETLINK_GET_STRICT_CHK, &1)?;
        Ok(netlink)
    }

    /// A socket that hears of changes in these `RTMGRP_` groups, and never blocks.
    pub fn subscribe(groups: libc::c_int) -> io::Result<Self> {
        Self::bound(libc::NETLINK_ROUTE, groups as u32, SockFlag::SOCK_NONBLOCK)
    }

    /// Shrinks the socket's buffer, for a reader that only cares whether anything has happened.
    pub fn keep_few_notices(self) -> io::Result<Self> {
        crate::set_option(&self.0, libc::SOL_SOCKET, libc::SO_RCVBUF, &0).map(|()| self)
    }

    fn bound(protocol: libc::c_int, groups: u32, flags: SockFlag) -> io::Result<Self> {
        let kind = libc::SOCK_RAW | libc::SOCK_CLOEXEC | flags.bits();
        // SAFETY: the call takes only integers.
        let fd = unsafe { libc::socket(libc::AF_NETLINK, kind, protocol) };
        crate::check(fd)?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        let fd = unsafe { OwnedFd::from_raw_fd(fd) };
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self(fd))
    }

    /// The next notice that is waiting. One lost to a full buffer reads as empty.
    pub fn notice<'b>(&self, buffer: &'b mut [u8]) -> Option<&'b [u8]> {
        match socket::recv(self.as_raw_fd(), buffer, MsgFlags::empty()) {
            Ok(length) => Some(&buffer[..length]),
            Err(nix::Error::ENOBUFS) => Some(&[]),
            Err(_) => None,
        }
    }

    /// What the next waiting notice is about.
    pub fn change(&self) -> Option<Change> {
        let mut buffer = [0; 4096];
        let notice = self.notice(&mut buffer)?;
        if notice.len() < HEADER {
            return Some(Change::Unknown);
        }
        Some(match kind_of(notice) {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                match NetlinkMessage::deserialize(notice).map(|notice| notice.payload) {
                    Ok(NetlinkPayload::InnerMessage(message)) => {
                        routes::read(message).map_or(Change::Other, Change::Route)
                    }
                    _ => Change::Unknown,
                }
            }
            _ => Change::Other,
        })
    }

    fn send(&self, bytes: &[u8]) -> io::Result<()> {
        Ok(socket::send(self.as_raw_fd(), bytes, MsgFlags::empty()).map(drop)?)
    }

    /// Hands each message that arrives to `read`, until that has a result.
    fn receive<T>(&self, mut read: impl FnMut(&[u8]) -> Option<T>) -> io::Result<T> {
        let mut buffer = vec![0; DATAGRAM];
        loop {
            let length = match socket::recv(self.as_raw_fd(), &mut buffer, MsgFlags::empty()) {
                Err(nix::Error::EINTR) => continue,
                other => other?,
            };
            if let Some(result) = split(&buffer[..length]).find_map(&mut read) {
                return Ok(result);
            }
        }
    }

    /// Fails with [`io::ErrorKind::Interrupted`] if a table changed while it was dumped.
    fn exchange(
        &self,
        message: Message,
        flags: u16,
        mut take: impl FnMut(Message),
    ) -> io::Result<()> {
        let mut request = Vec::new();
        serialise(message, NLM_F_ACK | flags, 0, &mut request);
        self.send(&request)?;
        let mut is_torn = false;
        self.receive(|bytes| {
            // A message that the parser does not know is about something that we do not use.
            let reply = NetlinkMessage::deserialize(bytes).ok()?;
            is_torn |= reply.header.flags & NLM_F_DUMP_INTR != 0;
            match reply.payload {
                NetlinkPayload::InnerMessage(reply) => take(reply),
                NetlinkPayload::Error(error) if error.code.is_some() => {
                    return Some(Err(error.to_io()));
                }
                NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Some(Ok(())),
                _ => {}
            }
            None
        })??;
        if is_torn { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    }

    fn request(&self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        let mut replies = Vec::new();
        self.exchange(message, flags, |reply| replies.push(reply))?;
        Ok(replies)
    }

    /// A dump that a change interrupts may skip entries that did not change, so it is repeated.
    fn dump<T>(
        &self,
        message: &Message,
        mut read: impl FnMut(Message) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut entries = Vec::new();
            match self.exchange(message.clone(), NLM_F_DUMP, |reply| entries.extend(read(reply))) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome.map(|()| entries),
            }
        }
        Err(io::Error::other("the kernel's tables keep changing while they are read"))
    }

    /// Makes many changes with few system calls. It tries them all, and returns the first error.
    fn request_all(&self, requests: impl Iterator<Item = (Message, u16)>) -> io::Result<()> {
        // A batch is small enough that an error for each request still fits the socket's buffer.
        const AT_ONCE: u32 = 64;
        let (mut requests, mut first_error) = (requests.peekable(), None);
        while requests.peek().is_some() {
            let (mut bytes, mut count) = (Vec::new(), 0);
            while let Some((message, flags)) = requests.next_if(|_| count < AT_ONCE) {
                count += 1;
                let is_last = count == AT_ONCE || requests.peek().is_none();
                let flags = if is_last { flags | NLM_F_ACK } else { flags };
                serialise(message, flags, count, &mut bytes);
            }
            self.send(&bytes)?;
            self.receive(|bytes| {
                let reply = NetlinkMessage::<Message>::deserialize(bytes).ok()?;
                if let NetlinkPayload::Error(error) = &reply.payload
                    && error.code.is_some()
                    && error.to_io().raw_os_error() != Some(libc::ESRCH)
                {
                    first_error.get_or_insert(error.to_io());
                }
                (reply.header.sequence_number == count).then_some(())
            })?;
        }
        first_error.map_or(Ok(()), Err)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Netlink {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
