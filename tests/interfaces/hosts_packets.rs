//! A host port in driver mode forwards what the kernel would, and nothing else.

use std::net::{IpAddr, UdpSocket};

use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use sidestep_linux::PacketSocket;

use super::traffic::{Family, expect_datagram, receive};
use super::triangle::{HOST_A, HOST_B, NATIVE_LAN, Triangle, needs_tools};
use crate::support::eventually;

const PAYLOAD: &[u8] = b"it should not have come";

struct Trial {
    triangle: Triangle,
    sender: PacketSocket,
    ifindex: u32,
    router_mac: [u8; 6],
    receivers: [UdpSocket; 2],
}

impl Trial {
    fn start(agent_flags: &str) -> Self {
        let mut triangle = Triangle::with_lan(NATIVE_LAN);
        triangle.start_routers(agent_flags);
        let mac = triangle.run("on a cat /sys/class/net/lan/address");
        let mac: Vec<_> =
            mac.trim().split(':').map(|it| u8::from_str_radix(it, 16).unwrap()).collect();
        Self {
            sender: triangle.inside("ha", || PacketSocket::open(0).unwrap()),
            ifindex: triangle.run("on ha cat /sys/class/net/eth0/ifindex").trim().parse().unwrap(),
            router_mac: mac.try_into().unwrap(),
            receivers: Family::BOTH.map(|family| HOST_B.udp_socket(&triangle, family)),
            triangle,
        }
    }

    /// A datagram for `hb`.
    fn frame(&self, source: &str, options: &[u8]) -> Vec<u8> {
        let source: IpAddr = source.parse().unwrap();
        let to = self.receivers[usize::from(source.is_ipv6())].local_addr().unwrap();
        let ethernet = PacketBuilder::ethernet2([2, 0, 0, 0, 0, 9], self.router_mac);
        let ip = match (source, to.ip()) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(0, 64, IpNumber::UDP, from.octets(), to.octets()).unwrap();
                header.options = options.try_into().unwrap();
                ethernet.ip(IpHeaders::Ipv4(header, Default::default()))
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
            _ => unreachable!(),
        };
        let mut frame = Vec::new();
        ip.udp(9, to.port()).write(&mut frame, PAYLOAD).unwrap();
        frame
    }

    fn send(&self, frame: &[u8]) {
        self.sender.send(self.ifindex, frame).unwrap();
    }

    /// By `b`'s own count, since `hb` would drop some of these itself.
    #[track_caller]
    fn expect_drop(&self, frame: &[u8], counter: &str) {
        let counts =
            || [("a", counter), ("a", "pushed")].map(|(at, it)| self.triangle.counter(at, it));
        // The agent may not have heard of a new setting yet.
        eventually(&format!("it is counted as {counter}"), || {
            let [dropped, pushed] = counts();
            self.send(frame);
            let [now_dropped, now_pushed] = counts();
            assert!(now_dropped == dropped || now_pushed == pushed, "the kernel forwarded it");
            now_dropped == dropped + 1
        });
    }

    #[track_caller]
    fn expect_delivery(&self, frame: &[u8], family: Family) {
        let receiver = &self.receivers[family as usize];
        while receive(receiver).is_some() {}
        eventually("it arrives", || {
            self.send(frame);
            receive(receiver).is_some()
        });
    }

    fn set(&self, setting: &str) {
        self.triangle.run(&format!("on a sysctl -qw net.{setting}"));
    }
}

#[test]
fn martians_bad_checksums_and_source_routes_are_dropped_and_counted() {
    let Some(_turn) = needs_tools() else { return };
    let trial = Trial::start("");
    trial.triangle.expect_modes(["driver"; 3]);
    for source in [
        "127.0.0.1",
        "0.0.0.0",
        "224.0.0.9",
        "255.255.255.255",
        "10.1.0.0",
        "::1",
        "::",
        "ff02::1",
        "fe80::9",
    ] {
        trial.expect_drop(&trial.frame(source, &[]), "martian");
    }
    let mut spoilt = trial.frame("10.10.0.2", &[]);
    spoilt[14 + 10] ^= 1;
    trial.expect_drop(&spoilt, "bad_checksum");
    for kind in [131, 137] {
        trial
            .expect_drop(&trial.frame("10.10.0.2", &[1, kind, 7, 4, 10, 20, 0, 9]), "source_route");
    }

    let record_route = [7, 7, 4, 0, 0, 0, 0, 0];
    trial.expect_delivery(&trial.frame("10.10.0.2", &record_route), Family::V4);
    trial.expect_delivery(&trial.frame("240.0.0.1", &[]), Family::V4);
    trial.set("ipv4.conf.lan.accept_local=1");
    trial.expect_delivery(&trial.frame("10.1.0.0", &[]), Family::V4);
}

#[test]
fn the_forwarding_sysctls_and_rp_filter_are_heeded() {
    let Some(_turn) = needs_tools() else { return };
    let trial = Trial::start("");
    let [own, routed, unrouted] =
        ["10.10.0.2", "10.1.0.3", "198.51.100.1"].map(|it| trial.frame(it, &[]));
    trial.expect_delivery(&unrouted, Family::V4);

    trial.set("ipv4.conf.lan.rp_filter=2");
    trial.expect_drop(&unrouted, "reverse_path");
    trial.expect_delivery(&routed, Family::V4);
    trial.set("ipv4.conf.lan.rp_filter=1");
    trial.expect_drop(&routed, "reverse_path");
    let by_kernel = || trial.triangle.run("on a nstat -asz IpForwDatagrams");
    let before = by_kernel();
    trial.expect_delivery(&own, Family::V4);
    assert_eq!(by_kernel(), before, "a source that passes has left the fast path");

    for (setting, source, family) in
        [("ipv4.conf.lan", "10.10.0.2", Family::V4), ("ipv6.conf.all", "fd00:10::2", Family::V6)]
    {
        trial.set(&format!("{setting}.forwarding=0"));
        trial.expect_drop(&trial.frame(source, &[]), "forwarding_off");
        trial.set(&format!("{setting}.forwarding=1"));
        trial.expect_delivery(&trial.frame(source, &[]), family);
    }
}

#[test]
fn a_firewall_takes_host_ports_through_the_kernel_unless_the_user_says_otherwise() {
    const FIREWALL: &str = "on a nft 'add table inet own { chain c { type filter hook forward priority 0; counter; }; }'";
    let Some(_turn) = needs_tools() else { return };
    let Trial { mut triangle, .. } = Trial::start("");
    let wait_for = |triangle: &Triangle, mode: &str| {
        eventually(&format!("lan is in {mode} mode"), || triangle.port("a", "lan")["mode"] == mode);
    };
    triangle.run(FIREWALL);
    wait_for(&triangle, "kernel");
    assert!(triangle.port("a", "lan")["note"].as_str().unwrap().contains("chain `own c`"));
    let [from, to] = [HOST_A, HOST_B].map(|host| host.udp_socket(&triangle, Family::V4));
    expect_datagram(&from, &to, b"seen");
    assert!(!triangle.run("on a nft list ruleset").contains("packets 0 "));

    triangle.run("on a nft delete table inet own");
    wait_for(&triangle, "driver");
    triangle.run(FIREWALL);
    wait_for(&triangle, "kernel");
    triangle.start("a", "agent --state-dir a --hosts-bypass-firewall");
    wait_for(&triangle, "driver");
    let checked = triangle.shell("on a sidestep doctor --topology net.toml --router a");
    assert!(checked.status == Some(1) && checked.stdout.contains("lan bypasses"), "{checked:?}");
}
