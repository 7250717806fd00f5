//! Makes hosts, and their links to their routers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::{End, Netlink, Route, queues};
use sidestep_planner::topology::Node;

use super::site::{COMMON_SETTINGS, Machine, Site};
use crate::addressing::{MacKind, host_port_ifindex, mac};
use crate::lab::Place;
use crate::{Lab, wire};

/// The index of a host's first link lies between those of routers' ports and those of wires. The
/// lowest indexes are taken in every new namespace once a tunnel's module is loaded.
const FIRST_IFINDEX: u32 = 500;
/// Hosts reach everything through these, so their subnets may span routers.
const GATEWAYS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(169, 254, 1, 1)),
    IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1)),
];
/// A host sends by its first link that has a carrier.
const MULTIHOMED_SETTINGS: &[(&str, &str)] = &[
    ("ipv4/conf/default/ignore_routes_with_linkdown", "1"),
    ("ipv6/conf/default/ignore_routes_with_linkdown", "1"),
];
/// The kernel's default metric for an IPv6 route.
const USUAL_METRIC: u32 = 1024;

pub(super) fn make(site: &Site, id: usize, addresses: [IpNet; 2]) -> Result<()> {
    let topology = &site.lab.topology;
    let entry = &topology.hosts[id];
    let settings = [COMMON_SETTINGS, MULTIHOMED_SETTINGS];
    let host = Machine::create(site.lab, Place::Node(Node::Host(id)), &settings)?;
    for (number, uplink) in (0..).zip(entry.uplinks()) {
        let router = &site.routers[uplink.router];
        let index = host_port_ifindex(topology, uplink.router, id);
        let of_router = End {
            name: uplink.interface.as_deref().unwrap_or_default(),
            index,
            mac: mac(MacKind::RouterPort, uplink.router, index),
            namespace: Some(router.namespace.as_fd()),
        };
        let of_host = End {
            name: &format!("eth{number}"),
            index: FIRST_IFINDEX + number,
            mac: entry.mac.unwrap_or(mac(MacKind::Host, id, (id >> 16) as u32)),
            namespace: Some(host.namespace.as_fd()),
        };
        let ports = site.wires.ports.of_uplinks.get(&(id, uplink.router));
        match ports {
            Some(&ports) => {
                join_by_wire([of_router, of_host], ports, site)?;
                site.take_redirects(uplink.router, of_router.name, index)?;
            }
            None => {
                let ends = [End { namespace: None, ..of_router }, of_host];
                router.netlink.add_veth(ends, site.options.mtu, queues::count() as u32)?;
                router.netlink.set_offloads(of_router.name, false)?;
            }
        }
        queues::steer_by_cpu(router.sysfs.as_ref(), of_router.name);
        queues::steer_by_cpu(host.sysfs.as_ref(), of_host.name);
        host.netlink.set_offloads(of_host.name, true)?;
        host.netlink.set_up(of_host.index, true)?;
        serve_host(index, addresses, &router.netlink)?;
        // A veth learns that its peer takes redirects only as it comes up itself.
        for &wire_port in ports.into_iter().flatten() {
            site.middle.netlink.set_up(wire_port, true)?;
        }
        address_host(number, addresses, &host.netlink)?;
    }
    Ok(())
}

/// Cuts or restores the link of a host that has just one. An interface that goes down loses its
/// routes, so they are made again when it comes up.
pub(crate) fn set_host_port(lab: &Lab, host: usize, up: bool) -> Result<()> {
    let router = lab.topology.hosts[host].router;
    let addresses = lab.topology.host_addresses()[host];
    // BMv2 stops reading all its ports when one of them is set down, so we use the host's end.
    if lab.topology.routers[router].switch.is_some() {
        let netlink = lab.netlink(Node::Host(host))?;
        netlink.set_up(FIRST_IFINDEX, up)?;
        return if up { address_host(0, addresses, &netlink) } else { Ok(()) };
    }
    let netlink = lab.netlink(Node::Router(router))?;
    let ifindex = host_port_ifindex(&lab.topology, router, host);
    if up { serve_host(ifindex, addresses, &netlink) } else { Ok(netlink.set_up(ifindex, false)?) }
}

/// Gives a host's link with this number its addresses, and its default routes.
fn address_host(number: u32, addresses: [IpNet; 2], host: &Netlink) -> Result<()> {
    let ifindex = FIRST_IFINDEX + number;
    for (address, gateway) in addresses.into_iter().zip(GATEWAYS) {
        host.add_address(ifindex, address, false)?;
        let to = IpNet::new_assert(gateway, 0).trunc();
        let route = Route { to, ifindex, gateway: Some(gateway) };
        match number {
            0 => host.add_route(route)?,
            _ => host.add_spare_route(route, USUAL_METRIC + number)?,
        }
    }
    Ok(())
}

fn join_by_wire(ends: [End; 2], ports: [u32; 2], site: &Site) -> Result<()> {
    let netlink = &site.middle.netlink;
    for (side, end) in ends.into_iter().enumerate() {
        let index = ports[side];
        let ours = End {
            name: &format!("u{index}"),
            index,
            mac: mac(MacKind::UplinkWire, 0, index),
            namespace: None,
        };
        netlink.add_veth([ours, end], site.options.mtu, queues::count() as u32)?;
        site.wires.at(index).exit.set(ports[1 - side]);
        wire::attach(netlink, site.object, "wire", index)?;
    }
    Ok(())
}

/// Gives a router's port its gateway addresses, and its routes to the host.
fn serve_host(ifindex: u32, addresses: [IpNet; 2], router: &Netlink) -> Result<()> {
    router.set_up(ifindex, true)?;
    for (address, gateway) in addresses.into_iter().zip(GATEWAYS) {
        router.add_address(ifindex, gateway.into(), false)?;
        router.add_route(Route { to: address.addr().into(), ifindex, gateway: None })?;
    }
    Ok(())
}
