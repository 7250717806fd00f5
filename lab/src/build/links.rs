//! Joins routers by wires, and by LANs.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use sidestep_linux::{End, Mac, queues};
use sidestep_planner::Depth;
use sidestep_planner::topology::LinkId;

use super::site::Site;
use crate::addressing::{MacKind, link_address, link_port_ifindex, mac};
use crate::{Routing, interrupt, wire};

/// The bytes of the deepest label stack, which links carry on top of the hosts' MTU.
pub(super) const LABEL_ROOM: u32 = 4 * Depth::MAX.get() as u32;

pub(super) fn make(site: &Site) -> Result<()> {
    let Site { middle, wires, .. } = site;
    for (lan, &bridge) in wires.ports.bridges.iter().enumerate() {
        middle.netlink.add_bridge(&format!("lan{lan}"), bridge)?;
        middle.netlink.set_up(bridge, true)?;
    }
    // A member of a LAN has one port for all its links there, so a port may exist already.
    let mut macs = BTreeMap::new();
    for (id, link) in site.lab.topology.links.iter().enumerate() {
        interrupt::check()?;
        let ports = wires.ports.of_links[id];
        for end in [0, 1] {
            if let Entry::Vacant(new) = macs.entry(ports[end]) {
                let made = make_port(site, id, end);
                new.insert(made.with_context(|| format!("cannot make link {id}"))?);
            }
        }
        for end in [0, 1] {
            wires.lay(id, end, macs[&ports[1 - end]]);
            if let Some(capacity) = link.capacity.filter(|_| site.options.enforce_capacity) {
                let time = ((8e12 / capacity.get()) as u64).clamp(1, 1 << 44);
                wires.leaving(id, end).picoseconds_per_byte.set(time);
            }
        }
    }
    Ok(macs.into_keys().try_for_each(|wire_port| middle.netlink.set_up(wire_port, true))?)
}

/// Makes the veth between a router and a wire. Returns the router's MAC address.
fn make_port(site: &Site, id: LinkId, side: usize) -> Result<Mac> {
    let topology = &site.lab.topology;
    let link = &topology.links[id];
    let end = &link.ends[side];
    let router = &site.routers[end.router];
    let wire_port = site.wires.ports.of_links[id][side];
    let name = end.interface.as_deref().unwrap_or_default();
    let index = link_port_ifindex(topology, end.router, id);
    let own_mac = mac(MacKind::RouterPort, end.router, index);
    let ends = [
        End {
            name: &format!("w{id}{}", ["a", "b"][side]),
            index: wire_port,
            mac: mac(MacKind::LinkWire, id, side as u32),
            namespace: None,
        },
        End { name, index, mac: own_mac, namespace: Some(router.namespace.as_fd()) },
    ];
    site.middle.netlink.add_veth(ends, site.options.mtu + LABEL_ROOM, queues::count() as u32)?;
    if let Some(lan) = link.lan {
        site.middle.netlink.set_master(wire_port, site.wires.ports.bridges[lan])?;
    }
    wire::attach(&site.middle.netlink, site.object, "wire", wire_port)?;
    queues::steer_by_cpu(router.sysfs.as_ref(), name);
    site.take_redirects(end.router, name, index)?;
    if site.lab.routing() != Some(Routing::Bgp) {
        router.netlink.add_address(index, link_address(topology, id, side), true)?;
    }
    router.netlink.set_up(index, true)?;
    Ok(own_mac)
}
