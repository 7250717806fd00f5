//! The hosts and addresses that a file leaves to us.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::{Host, Node, RouterId, Topology};

const NETWORK6: [u16; 2] = [0xfd00, 0x5];

/// An address in a router's own /24 and /64. The first router has 10.0.1.0/24.
fn in_block(router: RouterId, last: u8) -> [IpNet; 2] {
    let number = router as u16 + 1;
    let [high, low] = number.to_be_bytes();
    let v6 = Ipv6Addr::new(NETWORK6[0], NETWORK6[1], number, 0, 0, 0, 0, last.into());
    [
        IpNet::new_assert(Ipv4Addr::new(10, high, low, last).into(), 24),
        IpNet::new_assert(v6.into(), 64),
    ]
}

impl Topology {
    /// Gives each router a host, `h1` upward, unless the file has hosts or prefixes of its own.
    pub fn add_default_hosts(&mut self) {
        if !self.hosts.is_empty() || self.routers.iter().any(|router| !router.prefixes.is_empty()) {
            return;
        }
        let taken: HashSet<&str> = self.routers.iter().map(|router| &*router.name).collect();
        let host = |router: RouterId| {
            let mut name = format!("h{}", router + 1);
            while taken.contains(&*name) {
                name.insert(0, 'h');
            }
            Host { name, router, ..Host::default() }
        };
        self.hosts = (0..self.routers.len()).map(host).collect();
    }

    /// Each host's IPv4 and IPv6 address: the file's, or else a free one in its router's block.
    pub fn host_addresses(&self) -> Vec<[IpNet; 2]> {
        let given = self.hosts.iter().flat_map(|host| &host.addresses);
        let taken: HashSet<IpAddr> = given.map(IpNet::addr).collect();
        let mut last_used = vec![1_u8; self.routers.len()];
        let assign = |host: &Host| {
            let last = &mut last_used[host.router];
            let free = |last: &u8| {
                in_block(host.router, *last).iter().all(|net| !taken.contains(&net.addr()))
            };
            *last = (last.saturating_add(1)..u8::MAX).find(free).unwrap_or(u8::MAX);
            in_block(host.router, *last).map(|ours| {
                let same_family = |net: &&IpNet| net.addr().is_ipv4() == ours.addr().is_ipv4();
                *host.addresses.iter().find(same_family).unwrap_or(&ours)
            })
        };
        self.hosts.iter().map(assign).collect()
    }

    /// The prefixes that end at each router, in order.
    ///
    /// Hosts that we number share their router's block. A host that the file numbers gets a host
    /// route, because its subnet may span routers. So does a host that hangs from several routers.
    pub fn attached_prefixes(&self) -> Vec<Vec<IpNet>> {
        let mut attached: Vec<_> = self.routers.iter().map(|r| r.prefixes.clone()).collect();
        let declared: HashSet<IpNet> = attached.iter().flatten().copied().collect();
        for (host, addresses) in self.hosts.iter().zip(self.host_addresses()) {
            for address in addresses {
                let alone = host.is_multihomed()
                    || host.addresses.contains(&address)
                    || declared.contains(&address.trunc());
                let prefix = if alone { address.addr().into() } else { address.trunc() };
                host.routers().for_each(|router| attached[router].push(prefix));
            }
        }
        for prefixes in &mut attached {
            prefixes.sort_unstable();
            prefixes.dedup();
        }
        attached
    }

    /// The prefixes that stand for a node as a destination.
    pub fn prefixes_of(&self, node: Node) -> Vec<IpNet> {
        match node {
            Node::Router(router) => self.attached_prefixes().swap_remove(router),
            Node::Host(host) => self.host_addresses()[host].map(|net| net.addr().into()).to_vec(),
        }
    }

    /// An address that leads to this node and to no other.
    pub fn address_of(&self, node: Node) -> IpNet {
        let own = match node {
            Node::Router(router) => self.exits().own.swap_remove(router),
            Node::Host(_) => self.prefixes_of(node),
        };
        own.first().copied().unwrap_or_else(|| Self::loopbacks(self.router_of(node))[0].into())
    }

    /// The addresses that a lab gives a router, and that it prefers for its ICMP errors.
    pub fn loopbacks(router: RouterId) -> [IpAddr; 2] {
        let number = router as u16 + 1;
        let [high, low] = number.to_be_bytes();
        let v6 = Ipv6Addr::new(NETWORK6[0], NETWORK6[1], 0xffff, 0, 0, 0, 0, number);
        [Ipv4Addr::new(10, 255, high, low).into(), v6.into()]
    }
}
