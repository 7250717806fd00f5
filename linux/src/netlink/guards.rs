//! The `throw` routes that the kernel removes with an interface's carrier, and their next-hop objects.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

use super::fib::{
    DELETE_NEXT_HOP, GET_NEXT_HOP, NEW_NEXT_HOP, NHA_GATEWAY, NHA_ID, NHA_OIF, OBJECT_HEADER,
    RTA_NH_ID, read_object,
};
use super::own_routes::{ONLINK, about};
use super::raw::{Body, family_number, octets};
use super::{FibObject, Netlink, OwnKey, OwnProtocol};

/// The gateways of the guards' objects, to which no packet goes. They differ from every real
/// gateway, or zebra might take the objects for its own routes. The first is the dummy address of
/// RFC 7600.
const GATEWAYS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)),
    IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0x7470, 0x7470)),
];

impl FibObject {
    pub fn is_of_guard(&self) -> bool {
        matches!(self, Self::Hop(hop) if hop.gateway.is_some_and(|it| GATEWAYS.contains(&it)))
    }
}

impl Netlink {
    /// Fails if the id is taken, or if the interface has no carrier.
    pub fn add_guards_object(&self, id: u32, ifindex: u32, is_ipv6: bool) -> io::Result<()> {
        let gateway = GATEWAYS[usize::from(is_ipv6)];
        let flags = if is_ipv6 { 0 } else { u32::from(ONLINK) };
        let header =
            [[family_number(gateway), 0, OwnProtocol::Kernel as u8, 0], flags.to_ne_bytes()];
        let body = Body(header.concat()).with_number(NHA_ID, id).with_number(NHA_OIF, ifindex);
        self.order(
            NEW_NEXT_HOP,
            NLM_F_CREATE | NLM_F_EXCL,
            &body.with(NHA_GATEWAY, &octets(gateway)),
        )
    }

    /// Adds or replaces a guard. One with no object outlives the carrier.
    pub fn set_guard(
        &self,
        own: OwnKey,
        protocol: OwnProtocol,
        object: Option<u32>,
    ) -> io::Result<()> {
        let mut body = about(own, protocol as u8);
        if let Some(id) = object {
            body = body.with_number(RTA_NH_ID, id);
        }
        self.order(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, &body)
    }

    /// It is no error if the object has gone already.
    pub fn remove_object(&self, id: u32) -> io::Result<()> {
        let body = Body(vec![0; OBJECT_HEADER]).with_number(NHA_ID, id);
        match self.order(DELETE_NEXT_HOP, 0, &body) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    pub fn remove_guards_objects(&self) -> io::Result<()> {
        let read =
            |reply: &[u8]| read_object(reply.get(OBJECT_HEADER..)?).filter(|it| it.1.is_of_guard());
        let found = self.list(GET_NEXT_HOP, &Body(vec![0; OBJECT_HEADER]), read)?;
        found.into_iter().try_for_each(|(id, _)| self.remove_object(id))
    }
}
