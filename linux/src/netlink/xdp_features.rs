//! What each driver can do with XDP, which the kernel tells from Linux 6.3 on.
//!
//! This is generic netlink's `netdev` family. Two small requests do not call for a second library.

use std::collections::BTreeMap;
use std::io;

use nix::sys::socket::SockFlag;

use super::raw::{Body, attribute, number};
use super::{HEADER, Netlink};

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
    /// Whether it takes redirected frames that are longer than a page.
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
        let socket = Netlink::bound(libc::NETLINK_GENERIC, 0, SockFlag::empty())?;
        let question = generic_header(libc::CTRL_CMD_GETFAMILY as u8)
            .with(libc::CTRL_ATTR_FAMILY_NAME as u16, b"netdev\0");
        let mut family = None;
        let asked = socket.ask(libc::GENL_ID_CTRL as u16, 0, &question, |reply| {
            let id = find(&reply[HEADER..], libc::CTRL_ATTR_FAMILY_ID as u16);
            family = id.and_then(<[u8]>::first_chunk).copied().map(u16::from_ne_bytes);
        });
        match asked {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(family.map(|family| Self { socket, family })),
        }
    }

    /// By interface index.
    pub fn read(&self) -> io::Result<BTreeMap<u32, XdpFeatures>> {
        let read = |body: &[u8]| {
            let bits = u64::from_ne_bytes(*find(body, ATTRIBUTE_XDP_FEATURES)?.first_chunk()?);
            let features = XdpFeatures {
                takes_redirects: bits & NDO_XMIT != 0,
                takes_long_redirects: bits & NDO_XMIT_SG != 0,
                receives_long_frames: bits & RX_SG != 0,
            };
            Some((number(find(body, ATTRIBUTE_IFINDEX)?)?, features))
        };
        Ok(self.socket.list(self.family, &generic_header(DEV_GET), read)?.into_iter().collect())
    }
}

fn generic_header(command: u8) -> Body {
    Body(vec![command, 1, 0, 0])
}

fn find(body: &[u8], kind: u16) -> Option<&[u8]> {
    attribute(body.get(4..)?, kind)
}
