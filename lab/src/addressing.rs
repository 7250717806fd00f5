//! The addresses and interface indexes that a lab gives its ports.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use sidestep_linux::Mac;
use sidestep_planner::topology::{LinkId, RouterId, Topology};

/// The lower indexes are those of the interfaces that tunnels' modules put in every namespace.
const FIRST_PORT_IFINDEX: u32 = 10;
const FIRST_LINK_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 252, 0, 0);
const FIRST_LAN_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);
const LAN_PREFIX_LENGTH: u8 = 23;

/// A plain link has a /31, and a LAN has room for all that it may hold.
pub(crate) fn link_address(topology: &Topology, id: LinkId, end: usize) -> IpNet {
    let link = &topology.links[id];
    let (first, offset, length) = match link.lan {
        None => (FIRST_LINK_ADDRESS, 2 * id + end, 31),
        Some(lan) => {
            let members = topology.members_of(lan);
            let member = members.iter().position(|it| it.router == link.ends[end].router);
            let offset = (lan << (32 - LAN_PREFIX_LENGTH)) + member.unwrap_or(0) + 1;
            (FIRST_LAN_ADDRESS, offset, LAN_PREFIX_LENGTH)
        }
    };
    IpNet::new_assert(Ipv4Addr::from_bits(first.to_bits() + offset as u32).into(), length)
}

/// The kind of interface that has a MAC address. It is the address's second byte.
#[derive(Clone, Copy)]
pub(crate) enum MacKind {
    LinkWire = 0,
    RouterPort = 1,
    Host = 2,
    SwitchControl = 3,
    UplinkWire = 4,
}

/// A locally administered address, made of the low 16 bits of each number.
pub(crate) fn mac(kind: MacKind, owner: usize, port: u32) -> Mac {
    let [owner_high, owner_low] = (owner as u16).to_be_bytes();
    let [port_high, port_low] = (port as u16).to_be_bytes();
    [0x02, kind as u8, owner_high, owner_low, port_high, port_low]
}

/// The address that the kernel makes of a MAC address (RFC 4291, appendix A).
pub(crate) fn link_local([a, b, c, d, e, f]: Mac) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}

/// The index of a router's port on a link. For a LAN, pass the router's first link there.
pub(crate) fn link_port_ifindex(topology: &Topology, router: RouterId, link: LinkId) -> u32 {
    let earlier = topology.links[..link].iter().flat_map(|link| link.routers());
    FIRST_PORT_IFINDEX + earlier.filter(|&it| it == router).count() as u32
}

/// A router's ports toward hosts are numbered after all its ports on links.
pub(crate) fn host_port_ifindex(topology: &Topology, router: RouterId, host: usize) -> u32 {
    let first = link_port_ifindex(topology, router, topology.links.len());
    let earlier = topology.hosts[..host].iter().flat_map(|host| host.routers());
    first + earlier.filter(|&it| it == router).count() as u32
}
