//! The neighbour table.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::{Netlink, family};
use crate::Mac;

#[derive(Clone, Copy, Debug)]
pub struct Neighbour {
    pub ifindex: u32,
    pub address: IpAddr,
    pub mac: Mac,
    /// The kernel will check it when it next sends it a packet.
    pub is_stale: bool,
}

impl Netlink {
    /// Every unicast neighbour whose MAC address is known.
    pub fn neighbours(&self) -> io::Result<Vec<Neighbour>> {
        self.dump(&Message::GetNeighbour(NeighbourMessage::default()), read)
    }

    pub fn add_neighbour(&self, ifindex: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = about(ifindex, address);
        message.header.state = NeighbourState::Permanent;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.into()));
        self.request(Message::NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    /// Has the kernel go on sending to this MAC address for a while, though nothing answers there.
    ///
    /// The entry is left stale, so the kernel checks it by itself 5 s after the last such call.
    pub fn keep_neighbour(&self, ifindex: u32, address: IpAddr, mac: Mac) -> io::Result<()> {
        let mut message = about(ifindex, address);
        let flags = match self.is_permanent(&message) {
            Some(true) => return Ok(()),
            Some(false) => NLM_F_CREATE | NLM_F_REPLACE,
            // zebra may be adding a permanent one just now.
            None => NLM_F_CREATE | NLM_F_EXCL,
        };
        message.header.state = NeighbourState::Stale;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.into()));
        match self.request(Message::NewNeighbour(message), flags) {
            // A packet has made the entry meanwhile, or zebra has.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                self.keep_neighbour(ifindex, address, mac)
            }
            outcome => outcome.map(drop),
        }
    }

    /// Whether the kernel has asked for its MAC address in vain.
    pub fn has_neighbour_failed(&self, ifindex: u32, address: IpAddr) -> bool {
        self.state_of(&about(ifindex, address)).is_some_and(|state| state & libc::NUD_FAILED != 0)
    }

    fn is_permanent(&self, neighbour: &NeighbourMessage) -> Option<bool> {
        self.state_of(neighbour).map(|state| state & libc::NUD_PERMANENT != 0)
    }

    /// `None` if the kernel has no such entry.
    fn state_of(&self, neighbour: &NeighbourMessage) -> Option<u16> {
        match self.request(Message::GetNeighbour(neighbour.clone()), 0).ok()?.pop()? {
            Message::NewNeighbour(old) => Some(old.header.state.into()),
            _ => None,
        }
    }

    /// Has the kernel ask for a neighbour that it does not know, and leaves any entry as it is.
    pub fn resolve_if_unknown(&self, ifindex: u32, address: IpAddr) -> io::Result<()> {
        match self.is_permanent(&about(ifindex, address)) {
            Some(true) => Ok(()),
            _ => self.use_neighbour(ifindex, address),
        }
    }

    /// Has the kernel act as if it were sending the neighbour a packet. A permanent entry ceases to be so.
    pub fn use_neighbour(&self, ifindex: u32, address: IpAddr) -> io::Result<()> {
        let mut message = about(ifindex, address);
        message.header.flags = NeighbourFlags::Use;
        self.request(Message::NewNeighbour(message), NLM_F_CREATE).map(drop)
    }

    /// Has the kernel ask for a neighbour's MAC address now, whatever it believes it to be.
    pub fn resolve_afresh(&self, ifindex: u32, address: IpAddr) -> io::Result<()> {
        let message = about(ifindex, address);
        match self.is_permanent(&message) {
            Some(true) => return Ok(()),
            Some(false) => _ = self.request(Message::DelNeighbour(message), 0)?,
            None => {}
        }
        self.use_neighbour(ifindex, address)
    }
}

fn about(ifindex: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    (message.header.family, message.header.ifindex) = (family(address), ifindex);
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

fn read(reply: Message) -> Option<Neighbour> {
    let Message::NewNeighbour(message) = reply else { return None };
    let (mut address, mut mac) = (None, None);
    for attribute in message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                address = Some(v4.into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                address = Some(v6.into())
            }
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::try_from(bytes).ok(),
            _ => {}
        }
    }
    Some(Neighbour {
        ifindex: message.header.ifindex,
        address: address?,
        mac: mac.filter(|mac| mac[0] & 1 == 0)?,
        is_stale: message.header.state == NeighbourState::Stale,
    })
}
