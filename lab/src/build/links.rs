//! Joins routers by wires, and by LANs.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::{End, Mac, queues};
use sidestep_planner::topology::{LinkId, Topology};

use super::LABEL_ROOM;
use super::network::{Site, mac};
use crate::{Lab, Routing, interrupt, wire};

const FIRST_LINK_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 252, 0, 0);
const FIRST_LAN_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);
const LAN_PREFIX_LENGTH: u8 = 23;

/// A plain link has a /31, and a LAN has room for all that it may hold.
pub(super) fn address(topology: &Topology, id: LinkId, end: usize) -> IpNet {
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

impl Lab {
    pub(super) fn make_links(&self, site: &Site) -> Result<()> {
        let Site { middle, wires, .. } = site;
        for (lan, &bridge) in wires.sockets.bridges.iter().enumerate() {
            middle.netlink.add_bridge(&format!("lan{lan}"), bridge)?;
            middle.netlink.set_up(bridge, true)?;
        }
        let mut macs = BTreeMap::new();
        for (id, link) in self.topology.links.iter().enumerate() {
            interrupt::check()?;
            let sockets = wires.sockets.of_links[id];
            for end in [0, 1] {
                if let std::collections::btree_map::Entry::Vacant(new) = macs.entry(sockets[end]) {
                    let made = self.make_port(id, end, site);
                    new.insert(made.with_context(|| format!("cannot make link {id}"))?);
                }
            }
            for end in [0, 1] {
                wires.lay(id, end, macs[&sockets[1 - end]]);
                if let Some(capacity) = link.capacity.filter(|_| site.options.enforce_capacity) {
                    let time = ((8e12 / capacity.get()) as u64).clamp(1, 1 << 44);
                    wires.from(id, end).picoseconds_per_byte.set(time);
                }
            }
        }
        Ok(macs.into_keys().try_for_each(|socket| middle.netlink.set_up(socket, true))?)
    }

    /// Makes the veth between a router and a wire. Returns the router's MAC address.
    fn make_port(&self, id: LinkId, side: usize, site: &Site) -> Result<Mac> {
        let (link, socket) = (&self.topology.links[id], site.wires.sockets.of_links[id][side]);
        let end = &link.ends[side];
        let (router, index) = (&site.routers[end.router], self.port_ifindex(end.router, id, 0));
        let (name, own_mac) =
            (end.interface.as_deref().unwrap_or_default(), mac(1, end.router, index));
        let ends = [
            End {
                name: &format!("w{id}{}", ["a", "b"][side]),
                index: socket,
                mac: mac(0, id, side as u32),
                namespace: None,
            },
            End { name, index, mac: own_mac, namespace: Some(router.namespace.as_fd()) },
        ];
        site.middle.netlink.add_veth(
            ends,
            site.options.mtu + LABEL_ROOM,
            queues::count() as u32,
        )?;
        if let Some(lan) = link.lan {
            site.middle.netlink.set_master(socket, site.wires.sockets.bridges[lan])?;
        }
        wire::attach(&site.middle.netlink, site.object, "wire", socket)?;
        queues::steer_by_cpu(router.sysfs.as_ref(), name);
        self.take_redirects(end.router, name, index, site)?;
        if self.routing() != Some(Routing::Bgp) {
            router.netlink.add_address(index, address(&self.topology, id, side), true)?;
        }
        router.netlink.set_up(index, true)?;
        Ok(own_mac)
    }

    /// Lets a router's port receive from a wire.
    pub(super) fn take_redirects(
        &self,
        router: usize,
        name: &str,
        index: u32,
        site: &Site,
    ) -> Result<()> {
        // A switch must see frames as they were sent, and libpcap keeps only 32 while GRO is on.
        let (netlink, switch) =
            (&site.routers[router].netlink, &self.topology.routers[router].switch);
        netlink.set_offloads(name, switch.is_none())?;
        switch.iter().try_for_each(|_| wire::attach(netlink, site.object, "pass", index))
    }
}
