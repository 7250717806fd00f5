//! The kernel's interfaces, addresses and neighbours at one moment.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_linux::{Address, Interface, Kind, Neighbour, Netlink};

pub(crate) fn is_routable(address: IpAddr) -> bool {
    let is_special = match address {
        IpAddr::V4(v4) => v4.is_link_local() || v4.is_broadcast(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    };
    !(is_special || address.is_loopback() || address.is_multicast() || address.is_unspecified())
}

pub(crate) struct Snapshot {
    pub interfaces: Vec<Interface>,
    pub addresses: Vec<Address>,
    pub neighbours: Vec<Neighbour>,
}

impl Snapshot {
    pub(crate) fn read(netlink: &Netlink) -> io::Result<Self> {
        Ok(Self {
            interfaces: netlink.interfaces()?,
            addresses: netlink.addresses()?,
            neighbours: netlink.neighbours()?,
        })
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    pub(crate) fn numbered(&self, ifindex: u32) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.index == ifindex)
    }

    pub(crate) fn addresses_on(&self, ifindex: u32) -> Vec<IpNet> {
        let on_it = self.addresses.iter().filter(|address| address.ifindex == ifindex);
        on_it.map(|address| address.net).collect()
    }

    /// The VLANs, or the macvlans, on top of an interface.
    pub(crate) fn above(&self, ifindex: u32, kind: Kind) -> impl Iterator<Item = &Interface> {
        let is_above =
            move |upper: &&Interface| upper.parent == Some(ifindex) && upper.kind == kind;
        self.interfaces.iter().filter(is_above)
    }
}
