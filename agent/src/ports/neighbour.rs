//! Finds the MAC address at the other end of a port.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddrV6};
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrIn6, sendto, socket,
};
use sidestep_linux::{Mac, Netlink};
use sidestep_planner::ir;

use crate::interfaces::Snapshot;

pub(super) struct Neighbour {
    ifindex: u32,
    /// Without an address, any neighbour on the link will do.
    address: Option<IpAddr>,
}

impl Neighbour {
    pub(super) fn of(port: &ir::Port, ifindex: u32, own: &[IpNet]) -> Self {
        let of_router = port.peer.as_ref().and_then(|peer| peer.address);
        let of_host = port.host.as_ref().and_then(|host| host.addresses.first().copied());
        Self { ifindex, address: of_router.or(of_host).or_else(|| own.iter().find_map(other_end)) }
    }

    pub(super) fn mac(&self, kernel: &Snapshot) -> Option<Mac> {
        let mut on_link = kernel.neighbours.iter().filter(|entry| entry.ifindex == self.ifindex);
        let found =
            on_link.find(|entry| self.address.is_none_or(|address| address == entry.address));
        found.map(|entry| entry.mac)
    }

    /// Whether the kernel has asked for it in vain.
    pub(super) fn has_failed(&self, netlink: &Netlink) -> bool {
        self.address.is_some_and(|address| netlink.has_neighbour_failed(self.ifindex, address))
    }

    /// Has the kernel ask for the MAC address. If the kernel forwards, an entry that it has is left
    /// alone, because packets would have to wait for a new one.
    pub(super) fn ask(&self, netlink: &Netlink, kernel_forwards: bool) -> io::Result<()> {
        match self.address {
            Some(address) if kernel_forwards => netlink.resolve_if_unknown(self.ifindex, address),
            Some(address) => netlink.resolve_afresh(self.ifindex, address),
            None => ping_link(self.ifindex),
        }
    }
}

/// The other address of a subnet that has room for two.
pub(crate) fn other_end(own: &IpNet) -> Option<IpAddr> {
    let spare_bits = own.max_prefix_len() - own.prefix_len();
    let has_two = spare_bits == 1 || spare_bits == 2 && own.addr().is_ipv4();
    has_two.then(|| own.hosts().find(|host| *host != own.addr()))?
}

/// Whoever answers a ping to all nodes must first ask for our address, and so gives away its own.
fn ping_link(ifindex: u32) -> io::Result<()> {
    const ECHO_REQUEST: [u8; 8] = [128, 0, 0, 0, 0, 0, 0, 0];
    let socket =
        socket(AddressFamily::Inet6, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::IcmpV6)?;
    let all_nodes = SocketAddrV6::new(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1), 0, 0, ifindex);
    sendto(
        socket.as_raw_fd(),
        &ECHO_REQUEST,
        &SockaddrIn6::from(all_nodes),
        MsgFlags::MSG_DONTWAIT,
    )?;
    Ok(())
}
