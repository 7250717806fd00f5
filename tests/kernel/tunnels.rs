//! Links with no Ethernet header, as primary and as backup.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::scene::{FAR, Scene, TOOLS};
use crate::support::guest::needs_link_type;
use crate::support::tun::Tunnel;
use crate::support::{PATIENCE, eventually, needs};

/// Many full segments, which the kernel hands down uncut.
fn send_stream(scene: &Scene, gateway: &'static str) {
    const LENGTH: usize = 300_000;
    let listener = scene.site.inside(gateway, || TcpListener::bind((FAR[0], 0)).unwrap());
    let to = listener.local_addr().unwrap();
    let mut sender = scene.site.inside("h", || TcpStream::connect_timeout(&to, PATIENCE).unwrap());
    let (mut receiver, mut received) = (listener.accept().unwrap().0, Vec::new());
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || sender.write_all(&[7; LENGTH]).unwrap());
        assert_eq!(receiver.read_to_end(&mut received).unwrap(), LENGTH);
    });
}

/// `tun1` leads to gateway 1 and `tun2` to gateway 2, where each is called `tun`.
fn repair_into_and_out_of_tunnels(mut scene: Scene) {
    scene.site.run(
        "for n in 1 2; do
            up r tun$n 1400 10.8.$n.2/30; up g$n tun 1400 10.8.$n.1/30
            on g$n sysctl -qw net.ipv4.conf.tun.rp_filter=0; on r sysctl -qw net.ipv4.conf.tun$n.rp_filter=0
            ip_on g$n route add 10.9.0.0/24 via 10.0.$n.2
        done
        ip_on g3 route add 10.9.0.0/24 via 10.0.3.2; ip_on h link set eth0 mtu 1400",
    );
    scene.start_agent("", 0);
    let hook = |gateway: usize| if gateway == 3 { "wan" } else { "tun" };
    let interface =
        |gateway: usize| if gateway == 3 { "up3".into() } else { format!("tun{gateway}") };
    // A route to a single address is repaired by the programs, and the default by a diversion.
    for (to, primary, backup) in [(FAR, 1, 3), (FAR, 3, 2), (FAR, 1, 2), (["0/0", "::/0"], 3, 1)] {
        let routes = |verb: &str| {
            let route = |(family, (gateway, metric)): (usize, (usize, u32))| {
                let via = if gateway == 3 {
                    format!("via {}", super::scene::address(3, family))
                } else {
                    String::new()
                };
                format!(
                    "ip_on r route {verb} {} {via} dev {} metric {metric}\n",
                    to[family],
                    interface(gateway)
                )
            };
            [0, 1]
                .into_iter()
                .flat_map(|it| [(it, (primary, 10)), (it, (backup, 20))])
                .map(route)
                .collect::<String>()
        };
        scene.site.run(&routes("add"));
        for gateway in [primary, backup] {
            eventually("it has answered for a while", || {
                let ports = scene.ports_on(&interface(gateway));
                !ports.is_empty()
                    && ports.iter().all(|it| it["live"] == true && it["probe"] == "echo")
            });
        }
        scene.expect_exit(primary);
        let repaired = scene.total(&interface(primary), "repaired");
        scene.site.run(&format!(
            "on g{primary} nft 'add table netdev cut {{ chain in {{
                type filter hook ingress device {} priority 0; policy drop
            }}; }}'",
            hook(primary)
        ));
        scene.wait_for(&interface(primary), "state", "probes unanswered");
        scene.expect_exit(backup);
        send_stream(&scene, ["g1", "g2", "g3"][backup - 1]);
        assert!(scene.total(&interface(primary), "repaired") > repaired);
        scene.site.run(&format!("on g{primary} nft delete table netdev cut"));
        scene.wait_for(&interface(primary), "state", "up");
        scene.site.run(&routes("delete"));
    }
}

#[test]
fn tun() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let scene = Scene::new();
    let _tunnels = [("tun1", "g1"), ("tun2", "g2")]
        .map(|(name, gateway)| Tunnel::open(&scene.site, [("r", name), (gateway, "tun")]));
    repair_into_and_out_of_tunnels(scene);
}

#[test]
fn gre() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let Some(()) = needs_link_type("gre") else { return };
    let scene = Scene::new();
    scene.site.run(
        "for n in 1 2; do
            ip_on r link add tun$n type gre local 10.0.$n.2 remote 10.0.$n.1
            ip_on g$n link add tun type gre local 10.0.$n.1 remote 10.0.$n.2
        done",
    );
    repair_into_and_out_of_tunnels(scene);
}

#[test]
fn wireguard() {
    let Some(_turn) = needs(&["ip", "nft", "wg"]) else { return };
    let Some(()) = needs_link_type("wireguard") else { return };
    let scene = Scene::new();
    scene.site.run(
        "umask 077; wg genkey > r.key; wg genkey > g.key; all=0.0.0.0/0,::/0
        for n in 1 2; do
            ip_on r link add tun$n type wireguard; ip_on g$n link add tun type wireguard
            on g$n wg set tun listen-port 5000 private-key g.key peer $(wg pubkey < r.key) allowed-ips $all
            on r wg set tun$n private-key r.key peer $(wg pubkey < g.key) allowed-ips $all \
                endpoint 10.0.$n.1:5000
        done",
    );
    repair_into_and_out_of_tunnels(scene);
}
