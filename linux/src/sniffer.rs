//! Copies of all that the kernel sends and receives on one interface.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockType, recvmsg, socket,
};

use crate::packet::link_address;
use crate::{Interface, check, set_option};

const QUEUE_BYTES: libc::c_int = 32 << 20;
/// The kernel passes packets of 64 KB whole, and larger ones with BIG TCP.
const LONGEST: usize = 1 << 18;
const MACS_LEN: usize = 12;

pub struct Sniffer {
    socket: OwnedFd,
    is_ethernet: bool,
    buffer: Vec<u8>,
}

pub struct Sniffed {
    /// The time since 1970.
    pub time: Duration,
    pub is_outgoing: bool,
    /// A frame, or on an interface that is not Ethernet, an IP packet.
    pub bytes: Vec<u8>,
}

impl Sniffer {
    pub fn open(interface: &Interface) -> io::Result<Self> {
        let is_ethernet = interface.is_ethernet;
        let kind = if is_ethernet { SockType::Raw } else { SockType::Datagram };
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let socket = socket(AddressFamily::Packet, kind, flags, None)?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, &QUEUE_BYTES)?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_TIMESTAMPNS, &1)?;
        set_option(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
        let address = link_address(interface.index, libc::ETH_P_ALL as u16);
        let length = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the pointer comes with the length of what it points to.
        check(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) })?;
        Ok(Self { socket, is_ethernet, buffer: vec![0; LONGEST] })
    }

    /// `None` if nothing is waiting.
    pub fn receive(&mut self) -> Option<Sniffed> {
        let (mut parts, mut control) = ([IoSliceMut::new(&mut self.buffer)], [0; 128]);
        let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::empty());
        let message = recvmsg::<LinkAddr>(socket, &mut parts, Some(&mut control), flags).ok()?;
        let (mut time, mut tag) = (Duration::ZERO, None);
        for note in message.cmsgs().ok()? {
            match note {
                ControlMessageOwned::ScmTimestampns(at) => time = at.into(),
                ControlMessageOwned::Unknown(note) => tag = vlan_tag(&note.data_bytes),
                _ => {}
            }
        }
        let is_outgoing = message.address?.pkttype() == libc::PACKET_OUTGOING;
        let length = message.bytes;
        let mut bytes = self.buffer[..length].to_vec();
        if let Some(tag) = tag.filter(|_| self.is_ethernet && length >= MACS_LEN) {
            bytes.splice(MACS_LEN..MACS_LEN, tag);
        }
        Some(Sniffed { time, is_outgoing, bytes })
    }

    /// How many frames the queue has had no room for, since the last call.
    pub fn take_missed(&self) -> u64 {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&counts) as libc::socklen_t;
        let (socket, name) = (self.socket.as_raw_fd(), libc::PACKET_STATISTICS);
        // SAFETY: the pointer comes with the length of what it points to.
        unsafe {
            libc::getsockopt(socket, libc::SOL_PACKET, name, (&raw mut counts).cast(), &mut length)
        };
        counts.tp_drops.into()
    }
}

/// The kernel carries a tag beside its frame, and tells of it in a `tpacket_auxdata`.
fn vlan_tag(auxiliary: &[u8]) -> Option<[u8; 4]> {
    let status = u32::from_ne_bytes(*auxiliary.first_chunk()?);
    let half = |at: usize| Some(u16::from_ne_bytes(*auxiliary.get(at..)?.first_chunk()?));
    let (control, ether_type) = (half(16)?, half(18)?);
    let tag = u32::from(ether_type) << 16 | u32::from(control);
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}
