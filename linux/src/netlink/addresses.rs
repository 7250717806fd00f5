//! The machine's own addresses.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::address::{
    AddressAttribute, AddressFlags, AddressHeaderFlags, AddressMessage, AddressScope,
};

use super::{Netlink, family};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub ifindex: u32,
    /// The address, with the length of its subnet.
    pub net: IpNet,
    /// The other end's address, if one was given with `peer`.
    pub peer: Option<IpAddr>,
    /// IPv6 is still checking that nobody else has it, so it cannot be a source yet.
    pub is_tentative: bool,
}

impl Netlink {
    pub fn addresses(&self) -> io::Result<Vec<Address>> {
        self.dump(&Message::GetAddress(AddressMessage::default()), read)
    }

    /// Without `on_link`, the address brings no route to its subnet.
    pub fn add_address(&self, ifindex: u32, address: IpNet, on_link: bool) -> io::Result<()> {
        self.add_in_scope(ifindex, address, on_link, AddressScope::Universe)
    }

    /// Adds an address that the kernel never picks as a source.
    pub fn add_private_address(&self, ifindex: u32, address: IpNet) -> io::Result<()> {
        self.add_in_scope(ifindex, address, false, AddressScope::Host)
    }

    fn add_in_scope(
        &self,
        ifindex: u32,
        address: IpNet,
        on_link: bool,
        scope: AddressScope,
    ) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(address.addr());
        (message.header.index, message.header.prefix_len) = (ifindex, address.prefix_len());
        message.header.scope = scope;
        let mut flags = AddressFlags::Nodad;
        flags.set(AddressFlags::Noprefixroute, !on_link);
        message.attributes =
            vec![AddressAttribute::Local(address.addr()), AddressAttribute::Flags(flags)];
        self.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }
}

fn read(reply: Message) -> Option<Address> {
    let Message::NewAddress(AddressMessage { header, attributes, .. }) = reply else { return None };
    // On a point-to-point interface, `Address` is the peer's and `Local` is ours.
    let ranked = attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    let (own, peer) = (ranked.clone().min()?.1, ranked.max()?.1);
    Some(Address {
        ifindex: header.index,
        net: IpNet::new(own, header.prefix_len).ok()?,
        peer: (peer != own).then_some(peer),
        is_tentative: header.flags.contains(AddressHeaderFlags::Tentative),
    })
}
