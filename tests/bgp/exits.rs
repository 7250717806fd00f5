//! Other exit routers of the same AS as backups, on the ring that runs IS-IS.

use std::net::UdpSocket;
use std::time::Duration;

use nix::sys::signal::Signal;
use sidestep_lab::internet::{Speaker, Upstream, bmp_lines};

use crate::support::frr_ring::{Ring, loopbacks};
use crate::support::guest::{has_kernel_mpls, probe_flags};
use crate::support::{PATIENCE, Site, eventually, needs, skip};

const TOOLS: [&str; 3] = ["ip", "nft", "vtysh"];
const FAR: &str = "198.51.100.1";
const COUNT: usize = 20;

/// Each exit has an upstream, which is the machine of its name twice. `h` is a host at `a`.
struct Network {
    site: Site,
    _speakers: Vec<Speaker>,
    upstreams: Vec<(&'static str, UdpSocket)>,
}

impl Network {
    /// `a` prefers the first exit, unless it is one itself.
    fn build(ring: Ring, exits: [&'static str; 2]) -> Self {
        let mut site = ring.build();
        site.run("hosts h; veth h eth0 a host; up a host 1500 10.9.0.1/24; up h eth0 1500 10.9.0.2/24; gateways h 10.9.0.1");
        let (mut speakers, mut upstreams) = (Vec::new(), Vec::new());
        for (number, exit) in (1..).zip(exits) {
            let upstream = exit.repeat(2);
            site.run(&format!(
                "routers {upstream}; veth {exit} isp {upstream} wan; up {exit} isp 1500 10.0.{number}.2/24
                up {upstream} wan 1500 10.0.{number}.1/24; up {upstream} lo 65536 {FAR}/32"
            ));
            let (router, own_ipv4) = ([10, 0, number, 2].into(), [10, 0, number, 1].into());
            let session =
                Upstream { asn: 65_000 + u32::from(number), router, own_ipv4, own_ipv6: 0.into() };
            let routes = [("198.51.100.0/24".parse().unwrap(), 2)].into();
            speakers.push(Speaker::start(site.namespace(&upstream), session, routes).unwrap());
            upstreams
                .push((exit, site.inside(&upstream, || UdpSocket::bind((FAR, 7000)).unwrap())));
        }
        let routers: Vec<_> = exits.into_iter().chain((exits[0] != "a").then_some("a")).collect();
        for &router in &routers {
            let mut config = format!(
                "router bgp 65000\n bgp router-id {}\n no bgp ebgp-requires-policy\n",
                loopbacks(router)[0]
            );
            for peer in routers.iter().filter(|it| **it != router) {
                let neighbour = format!(" neighbor {}", loopbacks(peer)[0]);
                let weight = u8::from(router == "a" && *peer == exits[0]);
                config += &format!(
                    "{neighbour} remote-as internal\n{neighbour} update-source lo\n{neighbour} timers connect 1
                    address-family ipv4 unicast\n{neighbour} next-hop-self\n{neighbour} weight {weight}\n exit-address-family\n"
                );
            }
            for (number, _) in (1..).zip(exits).filter(|(_, exit)| *exit == router) {
                config += &format!(" neighbor 10.0.{number}.1 remote-as external\n");
            }
            std::fs::write(
                site.path(&format!("{router}-frr/bgpd.conf")),
                config + &bmp_lines(5000),
            )
            .unwrap();
            site.start_frr(router, "bgpd");
        }
        for router in routers {
            eventually("BGP has both paths", || {
                site.ask_frr(router, "bgpd", "show bgp ipv4 unicast json")
                    .matches(r#""valid":true"#)
                    .count()
                    == 2
            });
        }
        Self { site, _speakers: speakers, upstreams }
    }

    fn protect(&mut self, router: &'static str) {
        let flags = format!("--frr {router}-frr --bmp 5000 {}", probe_flags());
        self.site.start(router, &format!("agent --state-dir {router} {flags}"));
        eventually(&format!("{router} has a backup from BGP"), || {
            let (counters, ports) = (self.site.show(router, "counters"), self.site.ports(router));
            counters["bmp"]["updates"].as_u64() >= Some(2)
                && self.site.show(router, "rules").to_string().contains("198.51.100.0/24")
                    == self.is_recursive(router)
                && ports.iter().all(|it| it["live"] == true && it["round_trip_us"] != 0)
                && ports.len() >= 2
        });
    }

    fn is_recursive(&self, router: &str) -> bool {
        self.upstreams.iter().all(|(exit, _)| *exit != router)
    }

    /// It then saves no traffic by converging.
    fn freeze_bgp(&self, routers: &[&str]) {
        routers.iter().for_each(|router| self.site.signal_frr(router, "bgpd", Signal::SIGSTOP));
    }

    fn send(&self) {
        self.site.inside("h", || {
            (0..COUNT)
                .for_each(|_| _ = UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b"x", (FAR, 7000)))
        });
    }

    /// Whether all of a volley arrives by this exit within that time.
    fn arrives_by(&self, exit: &str, wait: Duration) -> bool {
        let (_, socket) = self.upstreams.iter().find(|(it, _)| *it == exit).unwrap();
        socket.set_read_timeout(Some(wait)).unwrap();
        self.send();
        (0..COUNT).all(|_| socket.recv(&mut [0; 8]).is_ok())
    }

    #[track_caller]
    fn expect_exit(&self, exit: &str) {
        assert!(self.arrives_by(exit, PATIENCE / 6), "not all left by {exit}");
    }

    fn cut_uplink(&self, exit: &str) {
        self.site.run(&format!("ip_on {exit}{exit} link set wan down"));
        self.site.wait_for(exit, "isp", "no carrier");
    }
}

fn plain_ring() -> Ring {
    Ring { bottom_metric: 10, ..Ring::default() }
}

/// Both exits have agents, and lose their uplinks one after the other.
fn expect_no_packet_to_come_back(ring: Ring, other: &'static str) {
    let mut network = Network::build(ring, ["a", other]);
    for router in ["a", other] {
        network.protect(router);
        eventually("it has a standby route", || {
            network
                .site
                .run(&format!("ip_on {router} route show 198.51.100.0/24"))
                .contains("redirect")
        });
    }
    network.freeze_bgp(&["a", other]);
    network.expect_exit("a");
    network.cut_uplink("a");
    network.expect_exit(other);

    // Whatever the other exit sends back to `a` has a lower TTL than the host gave it.
    network.site.run(&format!(
        "on a nft 'add table ip count; add counter ip count back
        add chain ip count in {{ type filter hook prerouting priority 0; ip daddr {FAR} ip ttl < 64 counter name back; }}'"
    ));
    network.cut_uplink(other);
    let dropped = || network.site.counter(other, "no_path");
    network.send();
    eventually("the other exit has dropped them", || dropped() == COUNT as u64);
    assert!(network.site.run("on a nft list counter ip count back").contains("packets 0 "));
}

#[test]
fn an_adjacent_exit_takes_over_and_repairs_nothing_back() {
    let Some(_turn) = needs(&TOOLS) else { return };
    expect_no_packet_to_come_back(plain_ring(), "b");
}

#[test]
fn so_does_one_that_is_reached_by_labels() {
    let Some(_turn) = needs(&TOOLS) else { return };
    if !has_kernel_mpls() {
        return skip(&["mpls"], "a kernel with MPLS, as `cargo xtask test --kernels` has");
    }
    expect_no_packet_to_come_back(Ring { has_sr: true, bottom_metric: 10, ..Ring::default() }, "c");
}

#[test]
fn without_labels_a_far_exit_is_no_backup_and_the_log_says_why() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut network = Network::build(plain_ring(), ["a", "c"]);
    network.protect("a");
    eventually("the reason is given", || {
        network
            .site
            .log("a")
            .contains("198.51.100.0/24 has no backup: BGP's other paths cross a router")
    });
}

#[test]
fn the_neighbour_of_an_exit_that_dies_repairs_to_the_other() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut network = Network::build(plain_ring(), ["b", "d"]);
    network.protect("a");
    network.freeze_bgp(&["a"]);
    network.expect_exit("b");
    network.site.run("ip_on b link set to-c down; ip_on b link set to-a down");
    network.site.wait_for("a", "to-b", "no carrier");
    network.expect_exit("d");
}

#[test]
fn a_far_ingress_moves_its_prefixes_when_the_igp_loses_their_exit() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut network = Network::build(plain_ring(), ["c", "d"]);
    network.site.run("ip_on b route add 198.51.100.0/24 via 10.1.1.2");
    network.protect("a");
    network.freeze_bgp(&["a", "d"]);
    network.expect_exit("c");
    network.site.run("ip_on c link set to-b down; ip_on c link set to-d down");
    eventually("all leave by d", || network.arrives_by("d", Duration::from_millis(200)));
    assert!(network.site.run(&format!("ip_on a route get {FAR}")).contains("dev to-b"));
}
