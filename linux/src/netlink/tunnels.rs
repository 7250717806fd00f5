//! Makes tunnels, for labs.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};

use super::Netlink;
use super::raw::{Body, octets};

/// From `linux/if_link.h` and `linux/if_tunnel.h`.
const LINK_HEADER: usize = 16;
const INFO_KIND: u16 = 1;
const INFO_DATA: u16 = 2;
const GRE_LOCAL: u16 = 6;
const GRE_REMOTE: u16 = 7;

impl Netlink {
    pub fn add_gre(&self, name: &str, local: IpAddr, remote: IpAddr) -> io::Result<()> {
        let ends =
            Body::default().with(GRE_LOCAL, &octets(local)).with(GRE_REMOTE, &octets(remote));
        self.add_link(name, &Body::default().with(INFO_KIND, b"gre").with(INFO_DATA, &ends.0))
    }

    /// It has no key and no peer yet.
    pub fn add_wireguard(&self, name: &str) -> io::Result<()> {
        self.add_link(name, &Body::default().with(INFO_KIND, b"wireguard"))
    }

    fn add_link(&self, name: &str, info: &Body) -> io::Result<()> {
        let name = [name.as_bytes(), &[0]].concat();
        let body = Body(vec![0; LINK_HEADER])
            .with(libc::IFLA_IFNAME, &name)
            .with(libc::IFLA_LINKINFO, &info.0);
        self.order(libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &body)
    }
}
