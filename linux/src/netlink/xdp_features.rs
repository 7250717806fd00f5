//! What each driver can do with XDP, which the kernel tells from Linux 6.3 on.
//!
//! This is generic netlink's `netdev` family. Two small requests do not call for a second library.

use std::collections::BTreeMap;
use std::io;

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR};
use nix::sys::socket::{SockFlag, SockProtocol};

use super::{HEADER, Netlink, kind_of};

/// From `linux/netdev.h`.
const DEV_GET: u8 = 1;
const ATTRIBUTE_IFINDEX: u16 = 1;
const ATTRIBUTE_XDP_FEATURES: u16 = 3;
const NDO_XMIT: u64 = 1 << 2;
const RX_SG: u64 = 1 << 5;
const NDO_XMIT_SG: u64 = 1 << 6;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct XdpFeatures {
    pub takes_redirects: bool,
    /// Of frames that are longer than a page.
    pub takes_long_redirects: bool,
    pub receives_long_frames: bool,
}

pub struct XdpSurvey {
    socket: Netlink,
    family: u16,
}

impl XdpSurvey {
    /// `None` on a kernel that cannot tell.
    pub fn open() -> io::Result<Option<Self>> {
        let socket = Netlink::bound(SockProtocol::NetlinkGeneric, 0, SockFlag::empty())?;
        let kind = libc::CTRL_ATTR_FAMILY_NAME as u16;
        let name = [&11_u16.to_ne_bytes()[..], &kind.to_ne_bytes(), b"netdev\0\0"].concat();
        let (control, command) = (libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        let mut family = None;
        ask(&socket, control, command, NLM_F_ACK, &name, |reply| {
            family = attribute(reply, libc::CTRL_ATTR_FAMILY_ID as u16).map(u16::from_ne_bytes);
        })?;
        Ok(family.map(|family| Self { socket, family }))
    }

    /// By interface index.
    pub fn read(&self) -> io::Result<BTreeMap<u32, XdpFeatures>> {
        let mut found = BTreeMap::new();
        ask(&self.socket, self.family, DEV_GET, NLM_F_DUMP, &[], |reply| {
            let ifindex = attribute(reply, ATTRIBUTE_IFINDEX).map_or(0, u32::from_ne_bytes);
            let bits = attribute(reply, ATTRIBUTE_XDP_FEATURES).map_or(0, u64::from_ne_bytes);
            let features = XdpFeatures {
                takes_redirects: bits & NDO_XMIT != 0,
                takes_long_redirects: bits & NDO_XMIT_SG != 0,
                receives_long_frames: bits & RX_SG != 0,
            };
            found.insert(ifindex, features);
        })?;
        Ok(found)
    }
}

/// Hands the attributes of each reply to `take`. A refusal reads as no reply.
fn ask(
    socket: &Netlink,
    family: u16,
    command: u8,
    flags: u16,
    attributes: &[u8],
    mut take: impl FnMut(&[u8]),
) -> io::Result<()> {
    let generic_header = [command, 1, 0, 0];
    let length = (HEADER + generic_header.len() + attributes.len()) as u32;
    let mut request = length.to_ne_bytes().to_vec();
    request.extend([family, NLM_F_REQUEST | flags].map(u16::to_ne_bytes).as_flattened());
    request.resize(HEADER, 0);
    request.extend(generic_header.iter().chain(attributes));
    socket.send(&request)?;
    socket.receive(|reply| {
        if matches!(kind_of(reply), NLMSG_DONE | NLMSG_ERROR) {
            return Some(());
        }
        take(reply.get(HEADER + generic_header.len()..)?);
        None
    })
}

fn attribute<const N: usize>(mut attributes: &[u8], wanted: u16) -> Option<[u8; N]> {
    loop {
        let ([a, b, c, d], value) = attributes.split_first_chunk()?;
        if u16::from_ne_bytes([*c, *d]) == wanted {
            return value.first_chunk().copied();
        }
        let length = usize::from(u16::from_ne_bytes([*a, *b])).max(4);
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}
