//! Makes the namespaces, and has their links and hosts made.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::{Mac, Netlink, Sysfs, sysctl};
use sidestep_planner::topology::{Node, RouterId, Topology};

use super::Options;
use crate::wire::Wires;
use crate::{Control, Lab, Namespace, interrupt};

const LOOPBACK: u32 = 1;
/// Above those of the interfaces that tunnels' modules put in every namespace.
const FIRST_PORT_IFINDEX: u32 = 10;

pub(super) const HOST_SETTINGS: &[(&str, &str)] = &[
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
/// By default the kernel hashes only addresses, and all flows between two hosts would take one path.
const BY_FLOW: &[(&str, &str)] = &[
    ("ipv4/fib_multipath_hash_fields", "0x37"),
    ("ipv6/fib_multipath_hash_fields", "0x37"),
    ("ipv4/fib_multipath_hash_policy", "3"),
    ("ipv6/fib_multipath_hash_policy", "3"),
];
const WIRE_SETTINGS: &[(&str, &str)] = &[("ipv6/conf/default/disable_ipv6", "1")];

/// A namespace, with a socket inside it.
pub(super) struct Machine {
    pub namespace: Namespace,
    pub netlink: Netlink,
    pub sysfs: Option<Sysfs>,
}

/// What links and hosts are made with.
pub(super) struct Site<'a> {
    pub middle: &'a Machine,
    pub routers: &'a [Machine],
    pub wires: &'a Wires,
    pub object: &'a aya::Ebpf,
    pub options: &'a Options,
}

/// A local address, made of a kind of owner and two numbers.
pub(super) fn mac(kind: u8, owner: usize, port: u32) -> Mac {
    let ([high, low], [_, _, port_high, port_low]) =
        ((owner as u16).to_be_bytes(), port.to_be_bytes());
    [0x02, kind, high, low, port_high, port_low]
}

/// The address that the kernel makes of a MAC address (RFC 4291, appendix A).
pub(super) fn link_local([a, b, c, d, e, f]: Mac) -> Ipv6Addr {
    Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
}

impl Lab {
    pub(super) fn make_network(&self, options: &Options) -> Result<()> {
        std::fs::create_dir(self.folder.join("ns"))?;
        let middle = self.make_machine(None, &[WIRE_SETTINGS])?;
        let mut routers = Vec::new();
        let hashing = if options.control == Control::Controller { &[] } else { BY_FLOW };
        let settings = [HOST_SETTINGS, ROUTER_SETTINGS, hashing];
        for router in 0..self.topology.routers.len() {
            let machine = self.make_machine(Some(Node::Router(router)), &settings)?;
            for address in Topology::loopbacks(router) {
                machine.netlink.add_address(LOOPBACK, address.into(), true)?;
            }
            routers.push(machine);
        }
        let (object, wires) = (self.load_wire(4096)?, self.wires()?);
        let site =
            Site { middle: &middle, routers: &routers, wires: &wires, object: &object, options };
        self.make_links(&site)?;
        for (host, addresses) in self.topology.host_addresses().into_iter().enumerate() {
            let entry = &self.topology.hosts[host];
            let made = self.make_host(host, addresses, &site);
            made.with_context(|| format!("cannot make host {}", entry.name))?;
        }
        for (router, address) in self.addresses_among_hosts() {
            routers[router].netlink.add_address(LOOPBACK, address.into(), true)?;
        }
        (0..routers.len()).try_for_each(|router| self.prepare_for_switch(router, &routers[router]))
    }

    /// A router's links are numbered first, then its hosts. On a LAN, the first link counts.
    pub(super) fn port_ifindex(
        &self,
        router: RouterId,
        links_before: usize,
        hosts_before: usize,
    ) -> u32 {
        let links = self.topology.links[..links_before].iter().map(|link| link.routers());
        let hosts = self.topology.hosts[..hosts_before].iter().flat_map(|host| host.routers());
        FIRST_PORT_IFINDEX + links.flatten().chain(hosts).filter(|&it| it == router).count() as u32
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

    pub(super) fn make_machine(
        &self,
        node: Option<Node>,
        settings: &[&[(&str, &str)]],
    ) -> Result<Machine> {
        interrupt::check()?;
        let namespace = Namespace::create(&self.namespace_file(node))?;
        let (netlink, sysfs) = namespace.run(|| {
            settings.iter().copied().flatten().try_for_each(|(name, value)| sysctl(name, value))?;
            Ok((Netlink::open()?, node.and_then(|_| Sysfs::open().ok())))
        })?;
        netlink.set_up(LOOPBACK, true)?;
        Ok(Machine { namespace, netlink, sysfs })
    }
}
