//! The ring with a host `h` at `a`, and ways to see what becomes of datagrams that cross `a`.

use std::net::{IpAddr, UdpSocket};

use nix::sys::signal::Signal;

use crate::support::frr_ring::{Ring, loopbacks};
use crate::support::guest::probe_flags;
use crate::support::{Site, eventually};

pub(super) const TOOLS: [&str; 6] = ["ip", "ethtool", "nft", "tc", "ping", "vtysh"];
/// Datagrams in one trial, each of another flow.
pub(super) const COUNT: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cut {
    Carrier,
    Silent,
}

pub(super) struct Scene {
    pub site: Site,
}

impl Scene {
    /// `a` reaches `c` through `b`, and `d` is a plain alternate.
    pub(super) fn plain() -> Self {
        Self::on(Ring { bottom_metric: 10, ..Ring::default() })
    }

    pub(super) fn on(ring: Ring) -> Self {
        let site = ring.build();
        site.run(
            "hosts h; veth h eth0 a host
            up a host 1500 10.9.0.1/24 fd00:9::1/64; up h eth0 1500 10.9.0.2/24 fd00:9::2/64
            gateways h 10.9.0.1 fd00:9::1",
        );
        Self { site }
    }

    pub(super) fn start_agent(&mut self, router: &'static str, flags: &str) {
        let flags = format!("--frr {router}-frr {flags} {}", probe_flags());
        self.site.start(router, &format!("agent --state-dir {router} {flags}"));
        self.site.wait_for_neighbours(router);
    }

    /// Until `a` goes through `b` to both loopbacks of a router, and stands ready to go through `d`.
    pub(super) fn wait_for_protection(&self, to: &str) {
        eventually(&format!("a protects its routes to {to}"), || {
            loopbacks(to).iter().all(|address| {
                let family = if address.contains(':') { "-6" } else { "-4" };
                let routes = self.site.run(&format!("ip_on a {family} route show {address}"));
                routes.contains("dev to-b proto isis") && routes.contains("dev to-d proto redirect")
            }) && self.site.port("a", "to-b")["live"] == true
        });
    }

    /// While they are stopped, no traffic is saved by reconvergence.
    pub(super) fn signal_isisd(&self, signal: Signal) {
        ["a", "b"].into_iter().for_each(|router| self.site.signal_frr(router, "isisd", signal));
    }

    /// Of the link from `a` to `b`. Returns once `a`'s agent knows.
    pub(super) fn cut(&self, cut: Cut) {
        self.site.run(match cut {
            Cut::Carrier => "ip_on b link set to-a down",
            Cut::Silent => {
                // An agent on b returns probes before any chain sees them, so a qdisc drops those.
                "on b tc qdisc add dev to-a root pfifo limit 0
                on b nft 'add table netdev cut { chain in {
                    type filter hook ingress device to-a priority 0; policy drop
                }; }'"
            }
        });
        let state = if cut == Cut::Silent { "probes unanswered" } else { "no carrier" };
        self.site.wait_for("a", "to-b", state);
    }

    pub(super) fn mend(&self, cut: Cut) {
        self.site.run(match cut {
            Cut::Carrier => "ip_on b link set to-a up",
            Cut::Silent => "on b nft delete table netdev cut; on b tc qdisc delete dev to-a root",
        });
    }

    pub(super) fn repaired(&self) -> u64 {
        self.site.port("a", "to-b")["repaired"].as_u64().unwrap()
    }

    /// Listens on one of a router's loopbacks: 0 for IPv4, and 1 for IPv6.
    pub(super) fn listen(&self, router: &str, family: usize, port: u16) -> Listener {
        let address: IpAddr = loopbacks(router)[family].parse().unwrap();
        let socket = self.site.inside(router, || UdpSocket::bind((address, port)).unwrap());
        socket.set_nonblocking(true).unwrap();
        Listener { socket, sources: Vec::new() }
    }

    /// Sends [`COUNT`] datagrams. The sender's kernel may refuse them.
    pub(super) fn send(&self, from: &str, to: &Listener) {
        let address = to.socket.local_addr().unwrap();
        self.site.inside(from, || {
            for _ in 0..COUNT {
                let any = if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
                _ = UdpSocket::bind(any).unwrap().send_to(b"a datagram", address);
            }
        });
    }

    /// Returns their sources.
    #[track_caller]
    pub(super) fn expect_delivery(&self, from: &str, to: &mut Listener) -> Vec<IpAddr> {
        self.send(from, to);
        let address = to.socket.local_addr().unwrap();
        eventually(&format!("all from {from} arrive at {address}"), || to.count() >= COUNT);
        assert_eq!(to.count(), COUNT, "some arrived twice");
        std::mem::take(&mut to.sources)
    }
}

pub(super) struct Listener {
    socket: UdpSocket,
    sources: Vec<IpAddr>,
}

impl Listener {
    /// Of the datagrams that have arrived since the last delivery was expected.
    pub(super) fn count(&mut self) -> u64 {
        let arrivals = std::iter::from_fn(|| self.socket.recv_from(&mut [0; 64]).ok());
        self.sources.extend(arrivals.map(|(_, source)| source.ip()));
        self.sources.len() as u64
    }
}
