//! Makes the namespaces, interfaces, addresses and routes.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::{End, Mac, Netlink, Route, sysctl};
use sidestep_planner::topology::{LinkId, Node, RouterId, Topology};

use super::queues::{self, Sysfs};
use super::{LABEL_ROOM, Options};
use crate::wire::{self, Wires};
use crate::{Lab, Namespace, interrupt};

const LOOPBACK: u32 = 1;
/// Of a host's one interface. Routers' start above it.
const HOST_IFINDEX: u32 = 2;
const FIRST_PORT_IFINDEX: u32 = 10;
/// Hosts reach everything through these, so their subnets may span routers.
const GATEWAYS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(169, 254, 1, 1)),
    IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1)),
];

const HOST_SETTINGS: &[(&str, &str)] = &[
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/all/accept_dad", "0"),
    ("ipv6/conf/default/router_solicitations", "0"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
];
const ROUTER_SETTINGS: &[(&str, &str)] = &[
    ("ipv4/ip_forward", "1"),
    ("ipv6/conf/all/forwarding", "1"),
    ("ipv4/conf/all/send_redirects", "0"),
    ("ipv4/conf/default/send_redirects", "0"),
];
const WIRE_SETTINGS: &[(&str, &str)] = &[("ipv6/conf/default/disable_ipv6", "1")];

/// A namespace, with a socket inside it.
pub(super) struct Machine {
    namespace: Namespace,
    pub netlink: Netlink,
    sysfs: Option<Sysfs>,
}

/// A local address, made of a kind of owner and two numbers.
pub(super) fn mac(kind: u8, owner: usize, port: u32) -> Mac {
    let ([high, low], [_, _, port_high, port_low]) =
        ((owner as u16).to_be_bytes(), port.to_be_bytes());
    [0x02, kind, high, low, port_high, port_low]
}

impl Lab {
    pub(super) fn make_network(&self, options: &Options) -> Result<()> {
        std::fs::create_dir(self.folder.join("ns"))?;
        let middle = self.make_machine(None, &[WIRE_SETTINGS])?;
        let mut routers = Vec::new();
        for router in 0..self.topology.routers.len() {
            let machine =
                self.make_machine(Some(Node::Router(router)), &[HOST_SETTINGS, ROUTER_SETTINGS])?;
            for address in Topology::loopbacks(router) {
                machine.netlink.add_address(LOOPBACK, address.into(), true)?;
            }
            routers.push(machine);
        }
        let (object, wires) = (self.load_wire(4096)?, self.wires()?);
        for link in 0..self.topology.links.len() {
            interrupt::check()?;
            self.make_link(link, &middle, &routers, &wires, &object, options)
                .with_context(|| format!("cannot make link {link}"))?;
        }
        for (host, addresses) in self.topology.host_addresses().into_iter().enumerate() {
            let entry = &self.topology.hosts[host];
            let made = self.make_host(host, addresses, &routers[entry.router], options.mtu);
            made.with_context(|| format!("cannot make host {}", entry.name))?;
        }
        for (router, address) in self.addresses_among_hosts() {
            routers[router].netlink.add_address(LOOPBACK, address.into(), true)?;
        }
        (0..routers.len()).try_for_each(|router| self.prepare_for_switch(router, &routers[router]))
    }

    /// The first address of each router's block of hosts, to which far routers can answer.
    fn addresses_among_hosts(&self) -> BTreeSet<(RouterId, IpAddr)> {
        let (attached, hosts) = (self.topology.attached_prefixes(), self.topology.host_addresses());
        let taken: BTreeSet<_> = hosts.iter().flatten().map(IpNet::addr).collect();
        let mut found = BTreeSet::new();
        for (host, addresses) in self.topology.hosts.iter().zip(&hosts) {
            for block in addresses.map(|address| address.trunc()) {
                let first = block.hosts().find(|&address| address != block.network());
                let is_free = |first: &IpAddr| !taken.contains(first);
                if attached[host.router].binary_search(&block).is_ok() {
                    found.extend(first.filter(is_free).map(|first| (host.router, first)));
                }
            }
        }
        found
    }

    fn make_machine(&self, node: Option<Node>, settings: &[&[(&str, &str)]]) -> Result<Machine> {
        interrupt::check()?;
        let namespace = Namespace::create(&self.namespace_file(node))?;
        let (netlink, sysfs) = namespace.run(|| {
            settings.iter().copied().flatten().try_for_each(|(name, value)| sysctl(name, value))?;
            let is_router = matches!(node, Some(Node::Router(_)));
            Ok((Netlink::open()?, is_router.then(Sysfs::open).and_then(Result::ok)))
        })?;
        netlink.set_up(LOOPBACK, true)?;
        Ok(Machine { namespace, netlink, sysfs })
    }

    /// A router's links are numbered first, then its hosts.
    fn port_ifindex(&self, router: RouterId, links_before: LinkId, hosts_before: usize) -> u32 {
        let links = self.topology.links[..links_before]
            .iter()
            .filter(|link| link.routers().contains(&router));
        let hosts = self.topology.hosts[..hosts_before].iter().filter(|host| host.router == router);
        FIRST_PORT_IFINDEX + (links.count() + hosts.count()) as u32
    }

    fn make_link(
        &self,
        id: LinkId,
        middle: &Machine,
        routers: &[Machine],
        wires: &Wires,
        object: &aya::Ebpf,
        options: &Options,
    ) -> Result<()> {
        let link = &self.topology.links[id];
        for (side, end) in link.ends.iter().enumerate() {
            let (router, index) = (&routers[end.router], self.port_ifindex(end.router, id, 0));
            let name = end.interface.as_deref().unwrap_or_default();
            let ends = [
                End {
                    name: &format!("w{id}{}", ["a", "b"][side]),
                    index: wire::ifindex(id, side),
                    mac: mac(0, id, side as u32),
                    namespace: None,
                },
                End {
                    name,
                    index,
                    mac: mac(1, end.router, index),
                    namespace: Some(router.namespace.as_fd()),
                },
            ];
            middle.netlink.add_veth(ends, options.mtu + LABEL_ROOM, queues::count() as u32)?;
            // Without it the lab still works, and reorders a frame now and then.
            if let Some(Err(error)) = router.sysfs.as_ref().map(|sysfs| sysfs.steer_by_cpu(name)) {
                tracing::debug!("cannot steer by CPU: {error:#}");
            }
            // A switch must see frames as they were sent, and libpcap keeps only 32 while GRO is on.
            let is_switch = self.topology.routers[end.router].switch.is_some();
            router.netlink.set_offloads(name, !is_switch)?;
            if is_switch {
                wire::attach(&router.netlink, object, "pass", index)?;
            }
            end.address.iter().try_for_each(|&address| {
                router.netlink.add_address(index, IpNet::new_assert(address, 31), true)
            })?;
            router.netlink.set_up(index, true)?;
            if let Some(capacity) = link.capacity.filter(|_| options.enforce_capacity) {
                wires
                    .from(id, side)
                    .picoseconds_per_byte
                    .set(((8e12 / capacity.get()) as u64).clamp(1, 1 << 44));
            }
        }
        wires.attach(object, id)?;
        Ok([0, 1]
            .into_iter()
            .try_for_each(|side| middle.netlink.set_up(wire::ifindex(id, side), true))?)
    }

    fn make_host(
        &self,
        id: usize,
        addresses: [IpNet; 2],
        router: &Machine,
        mtu: u32,
    ) -> Result<()> {
        let entry = &self.topology.hosts[id];
        let host = self.make_machine(Some(Node::Host(id)), &[HOST_SETTINGS])?;
        let (name, index) =
            (entry.interface.as_deref().unwrap_or_default(), self.host_port_ifindex(id));
        let ends = [
            End { name, index, mac: mac(1, entry.router, index), namespace: None },
            End {
                name: "eth0",
                index: HOST_IFINDEX,
                mac: entry.mac.unwrap_or(mac(2, id, (id >> 16) as u32)),
                namespace: Some(host.namespace.as_fd()),
            },
        ];
        router.netlink.add_veth(ends, mtu, 1)?;
        router.netlink.set_offloads(name, false)?;
        host.netlink.set_offloads("eth0", true)?;
        host.netlink.set_up(HOST_IFINDEX, true)?;
        self.serve_host(id, addresses, &router.netlink)?;
        for (address, gateway) in addresses.into_iter().zip(GATEWAYS) {
            host.netlink.add_address(HOST_IFINDEX, address, false)?;
            let to = IpNet::new_assert(gateway, 0).trunc();
            host.netlink.add_route(Route { to, ifindex: HOST_IFINDEX, gateway: Some(gateway) })?;
        }
        Ok(())
    }

    fn host_port_ifindex(&self, host: usize) -> u32 {
        self.port_ifindex(self.topology.hosts[host].router, self.topology.links.len(), host)
    }

    fn serve_host(&self, host: usize, addresses: [IpNet; 2], router: &Netlink) -> Result<()> {
        let ifindex = self.host_port_ifindex(host);
        router.set_up(ifindex, true)?;
        for (address, gateway) in addresses.into_iter().zip(GATEWAYS) {
            router.add_address(ifindex, gateway.into(), false)?;
            router.add_route(Route { to: address.addr().into(), ifindex, gateway: None })?;
        }
        Ok(())
    }

    /// An interface that goes down loses its routes, so they are made again with it.
    pub(crate) fn set_host_port(&self, host: usize, up: bool) -> Result<()> {
        let router = self
            .namespace(Node::Router(self.topology.hosts[host].router))?
            .run(|| Ok(Netlink::open()?))?;
        if up {
            self.serve_host(host, self.topology.host_addresses()[host], &router)
        } else {
            Ok(router.set_up(self.host_port_ifindex(host), false)?)
        }
    }
}
