//! A router with a host and three gateways, and a way to see which gateway each flow takes.
//!
//! ```text
//!        ,- up1 -- g1
//! h --- r - up2 -- g2
//!        `- up3 -- g3
//! ```
//!
//! Each gateway has the far addresses itself, so whichever gets a datagram has been its way out.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrStorage, sockopt};
use serde_json::Value;

use crate::support::guest::probe_flags;
use crate::support::{PATIENCE, Site, eventually};

pub(crate) const TOOLS: [&str; 3] = ["ip", "nft", "ping"];
pub(crate) const FLOWS: usize = 120;
/// By family: 0 for IPv4, and 1 for IPv6.
pub(crate) const FAR: [&str; 2] = ["198.51.100.1", "2001:db8::1"];
pub(crate) const FAMILIES: [usize; 2] = [0, 1];
const GATEWAYS: [&str; 3] = ["g1", "g2", "g3"];
const PORT: u16 = 7000;
const FIRST_SOURCE_PORT: u16 = 20_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cut {
    Carrier,
    Silent,
}

/// Where a flow has arrived: the gateway's number, from 1, and the source that it saw.
pub(crate) type Arrival = (usize, IpAddr);

pub(crate) struct Scene {
    pub site: Site,
    listeners: Vec<UdpSocket>,
    volley: u8,
}

/// Of a gateway, on its link.
pub(crate) fn address(gateway: usize, family: usize) -> String {
    [format!("10.0.{gateway}.1"), format!("fd00:{gateway}::1")][family].clone()
}

/// The router's own, on a gateway's link.
pub(crate) fn own_address(gateway: usize, family: usize) -> IpAddr {
    [format!("10.0.{gateway}.2"), format!("fd00:{gateway}::2")][family].parse().unwrap()
}

pub(crate) fn exits(arrivals: &[Arrival]) -> Vec<usize> {
    arrivals.iter().map(|&(gateway, _)| gateway).collect()
}

/// A child that another test has just forked may still hold the port's last socket.
fn bind(family: usize, port: u16) -> UdpSocket {
    let (domain, any) = [(AddressFamily::Inet, "0.0.0.0"), (AddressFamily::Inet6, "::")][family];
    let socket = socket::socket(domain, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None).unwrap();
    socket::setsockopt(&socket, sockopt::ReuseAddr, &true).unwrap();
    let address = SockaddrStorage::from(SocketAddr::new(any.parse().unwrap(), port));
    socket::bind(socket.as_raw_fd(), &address).unwrap();
    socket.into()
}

impl Scene {
    /// The router has no route to the far addresses yet.
    pub(crate) fn new() -> Self {
        let site = Site::new("");
        // Policy 1 would reuse the sending socket's random hash.
        site.run(&format!(
            "routers r g1 g2 g3; hosts h
            on r sysctl -qw net.ipv4.fib_multipath_hash_policy=3 net.ipv6.fib_multipath_hash_policy=3 \
                net.ipv4.fib_multipath_hash_fields=0x37 net.ipv6.fib_multipath_hash_fields=0x37
            veth h eth0 r lan; up r lan 1500 10.9.0.1/24 fd00:9::1/64
            up h eth0 1500 10.9.0.2/24 fd00:9::2/64; gateways h 10.9.0.1 fd00:9::1
            for n in 1 2 3; do
                veth r up$n g$n wan; up r up$n 1500 10.0.$n.2/24 fd00:$n::2/64
                up g$n wan 1500 10.0.$n.1/24 fd00:$n::1/64 fe80::1/64; up g$n lo 65536 {}/32 {}/128
                for machine in r g$n; do on $machine sysctl -qw net.ipv4.conf.all.rp_filter=0; done
                on g$n sysctl -qw net.ipv6.conf.all.keep_addr_on_down=1 net.ipv4.conf.wan.rp_filter=0
            done",
            FAR[0], FAR[1]
        ));
        let listen = |gateway| {
            let socket = site.inside(gateway, || UdpSocket::bind(("::", PORT)).unwrap());
            socket.set_nonblocking(true).unwrap();
            // On Linux 6.1 a frame from XDP counts as a whole page, and the default holds only 48.
            socket::setsockopt(&socket, sockopt::RcvBufForce, &(FLOWS << 13)).unwrap();
            socket
        };
        Self { listeners: GATEWAYS.map(listen).into(), site, volley: 0 }
    }

    /// Runs `ip` on the router for each family. `$N` in it stands for gateway N's address.
    pub(crate) fn ip(&self, arguments: &str) {
        for (family, flag) in FAMILIES.into_iter().zip(["-4", "-6"]) {
            let with = |text: String, number| {
                text.replace(&format!("${number}"), &address(number, family))
            };
            self.site.run(&format!("ip_on r {flag} {}", (1..=3).fold(arguments.into(), with)));
        }
    }

    /// Gateway 1 is the default, and gateway 2 its backup.
    pub(crate) fn with_two_uplinks() -> Self {
        let scene = Self::new();
        scene.ip("route add default via $1 metric 10");
        scene.ip("route add default via $2 metric 20");
        scene
    }

    /// Returns once so many next hops have answered a probe.
    pub(crate) fn start_agent(&mut self, flags: &str, next_hops: usize) {
        self.site.start("r", &format!("agent --state-dir r --kernel {} {flags}", probe_flags()));
        self.wait_for_next_hops(next_hops);
    }

    pub(crate) fn wait_for_next_hops(&self, count: usize) {
        eventually(&format!("{count} next hops, and no more, have answered"), || {
            let ports = self.site.ports("r");
            ports.len() == count
                && ports.iter().all(|it| it["live"] == true && it["round_trip_us"] != 0)
        });
    }

    pub(crate) fn ports_on(&self, interface: &str) -> Vec<Value> {
        self.site.ports("r").into_iter().filter(|port| port["interface"] == interface).collect()
    }

    /// Until every next hop on an interface has this value in a field.
    #[track_caller]
    pub(crate) fn wait_for(&self, interface: &str, field: &str, value: &str) {
        eventually(&format!("the {field} of {interface} is {value}"), || {
            let ports = self.ports_on(interface);
            !ports.is_empty() && ports.iter().all(|port| port[field] == value)
        });
    }

    pub(crate) fn total(&self, interface: &str, field: &str) -> u64 {
        self.ports_on(interface).iter().map(|port| port[field].as_u64().unwrap()).sum()
    }

    /// Has a gateway drop all frames that match, as they arrive.
    pub(crate) fn drop_at(&self, gateway: usize, rules: &str) {
        self.site.run(&format!(
            "on g{gateway} nft 'add table netdev cut; flush table netdev cut
            add chain netdev cut in {{ type filter hook ingress device wan priority 0; {rules}; }}'"
        ));
    }

    /// Returns once the agent knows.
    pub(crate) fn cut(&self, gateway: usize, cut: Cut) {
        match cut {
            Cut::Carrier => _ = self.site.run(&format!("ip_on g{gateway} link set wan down")),
            Cut::Silent => self.drop_at(gateway, "drop"),
        }
        let state = if cut == Cut::Silent { "probes unanswered" } else { "no carrier" };
        self.wait_for(&format!("up{gateway}"), "state", state);
    }

    pub(crate) fn mend(&self, gateway: usize, cut: Cut) {
        self.site.run(&match cut {
            Cut::Carrier => format!(
                "ip_on g{gateway} link set wan up; ip_on g{gateway} address replace fe80::1/64 dev wan"
            ),
            Cut::Silent => format!("on g{gateway} nft delete table netdev cut"),
        });
        self.wait_for(&format!("up{gateway}"), "state", "up");
    }

    /// How many routes the agent has added, in all tables.
    pub(crate) fn own_routes(&self) -> usize {
        self.site.run("ip_on r route show table all").matches("proto redirect").count()
    }

    /// Sends a datagram in each flow, and returns what has arrived when all have, or after `wait`.
    pub(crate) fn try_flows(
        &mut self,
        from: &str,
        family: usize,
        wait: Duration,
    ) -> Vec<Option<Arrival>> {
        let (started, mut arrivals) = (Instant::now(), vec![None; FLOWS]);
        self.volley = self.volley.wrapping_add(1);
        self.site.inside(from, || {
            for flow in 0..FLOWS as u8 {
                let socket = bind(family, FIRST_SOURCE_PORT + u16::from(flow));
                // The sender's kernel may have no route.
                _ = socket.send_to(&[self.volley, flow], (FAR[family], PORT));
            }
        });
        while arrivals.contains(&None) && started.elapsed() < wait {
            std::thread::sleep(Duration::from_millis(2));
            for (gateway, socket) in (1..).zip(&self.listeners) {
                let mut data = [0; 2];
                while let Ok((_, source)) = socket.recv_from(&mut data) {
                    if data[0] == self.volley {
                        let arrival = (gateway, source.ip().to_canonical());
                        assert_eq!(arrivals[usize::from(data[1])].replace(arrival), None);
                    }
                }
            }
        }
        arrivals
    }

    /// Every flow must arrive, at its one try.
    #[track_caller]
    pub(crate) fn flows(&mut self, from: &str, family: usize) -> Vec<Arrival> {
        let arrivals = self.try_flows(from, family, PATIENCE / 3);
        arrivals
            .iter()
            .copied()
            .collect::<Option<_>>()
            .unwrap_or_else(|| panic!("some flows to {} were lost: {arrivals:?}", FAR[family]))
    }

    /// In both families, from the host.
    #[track_caller]
    pub(crate) fn expect_exit(&mut self, gateway: usize) {
        for family in FAMILIES {
            assert_eq!(exits(&self.flows("h", family)), [gateway; FLOWS], "to {}", FAR[family]);
        }
    }
}
