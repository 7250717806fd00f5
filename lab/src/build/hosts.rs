//! Makes hosts, and their links to their routers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::{End, Netlink, Route, queues};
use sidestep_planner::topology::{Node, RouterId};

use super::network::{HOST_SETTINGS, Site, mac};
use crate::{Lab, wire};

/// Between those of routers' ports and those of wires. Once a tunnel's module is loaded, the lowest
/// are taken in every new namespace.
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
/// The kernel's own for IPv6.
const USUAL_METRIC: u32 = 1024;

impl Lab {
    pub(super) fn make_host(&self, id: usize, addresses: [IpNet; 2], site: &Site) -> Result<()> {
        let entry = &self.topology.hosts[id];
        let host =
            self.make_machine(Some(Node::Host(id)), &[HOST_SETTINGS, MULTIHOMED_SETTINGS])?;
        for (number, uplink) in (0..).zip(entry.uplinks()) {
            let (router, index) =
                (&site.routers[uplink.router], self.host_port_ifindex(id, uplink.router));
            let of_router = End {
                name: uplink.interface.as_deref().unwrap_or_default(),
                index,
                mac: mac(1, uplink.router, index),
                namespace: Some(router.namespace.as_fd()),
            };
            let of_host = End {
                name: &format!("eth{number}"),
                index: FIRST_IFINDEX + number,
                mac: entry.mac.unwrap_or(mac(2, id, (id >> 16) as u32)),
                namespace: Some(host.namespace.as_fd()),
            };
            let sockets = site.wires.sockets.of_uplinks.get(&(id, uplink.router));
            match sockets {
                Some(&sockets) => {
                    join_by_wire([of_router, of_host], sockets, site)?;
                    self.take_redirects(uplink.router, of_router.name, index, site)?;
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
            sockets
                .into_iter()
                .flatten()
                .try_for_each(|&it| site.middle.netlink.set_up(it, true))?;
            address_host(number, addresses, &host.netlink)?;
        }
        Ok(())
    }

    fn host_port_ifindex(&self, host: usize, router: RouterId) -> u32 {
        self.port_ifindex(router, self.topology.links.len(), host)
    }

    /// For a host with one link. An interface that goes down loses its routes, so they are made
    /// again with it.
    pub(crate) fn set_host_port(&self, host: usize, up: bool) -> Result<()> {
        let router = self.topology.hosts[host].router;
        let addresses = self.topology.host_addresses()[host];
        let open = |node| self.namespace(node)?.run(|| Ok(Netlink::open()?));
        // BMv2 stops reading all its ports when one of them is set down, so the host's end is.
        if self.topology.routers[router].switch.is_some() {
            let netlink = open(Node::Host(host))?;
            netlink.set_up(FIRST_IFINDEX, up)?;
            return if up { address_host(0, addresses, &netlink) } else { Ok(()) };
        }
        let (netlink, ifindex) =
            (open(Node::Router(router))?, self.host_port_ifindex(host, router));
        if up {
            serve_host(ifindex, addresses, &netlink)
        } else {
            Ok(netlink.set_up(ifindex, false)?)
        }
    }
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

fn join_by_wire(ends: [End; 2], sockets: [u32; 2], site: &Site) -> Result<()> {
    let netlink = &site.middle.netlink;
    for (side, end) in ends.into_iter().enumerate() {
        let index = sockets[side];
        let ours =
            End { name: &format!("u{index}"), index, mac: mac(4, 0, index), namespace: None };
        netlink.add_veth([ours, end], site.options.mtu, queues::count() as u32)?;
        site.wires.at(index).exit.set(sockets[1 - side]);
        wire::attach(netlink, site.object, "wire", index)?;
    }
    Ok(())
}

fn serve_host(ifindex: u32, addresses: [IpNet; 2], router: &Netlink) -> Result<()> {
    router.set_up(ifindex, true)?;
    for (address, gateway) in addresses.into_iter().zip(GATEWAYS) {
        router.add_address(ifindex, gateway.into(), false)?;
        router.add_route(Route { to: address.addr().into(), ifindex, gateway: None })?;
    }
    Ok(())
}
