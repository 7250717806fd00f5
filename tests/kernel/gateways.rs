//! Gateways that are not ours, and answer only some probes.

use std::time::Duration;

use super::scene::{Cut, Scene, TOOLS};
use crate::support::{eventually, needs};

const NO_ECHO: &str = "udp dport 3785 drop";
const NO_PING: &str = "icmp type echo-request drop; icmpv6 type echo-request drop";

#[test]
fn each_is_probed_politely_by_the_best_method_that_it_answers() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::new();
    scene.ip("route add default nexthop via $1 nexthop via $2 nexthop via $3");
    scene.drop_at(2, NO_ECHO);
    scene.drop_at(3, &format!("{NO_ECHO}; {NO_PING}"));
    // Our own firewall has no say in it.
    scene.site.run(
        "on r nft 'add table inet own { chain in { type filter hook input priority 0; policy drop
            icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
        }; }'",
    );
    scene.start_agent("", 6);
    for (interface, probe, interval) in
        [("up1", "echo", 10), ("up2", "ping", 100), ("up3", "arp", 100)]
    {
        scene.wait_for(interface, "probe", probe);
        assert_eq!(scene.total(interface, "probe_interval_us"), 2 * 1000 * interval);
    }
    scene.cut(2, Cut::Silent);
    scene.cut(3, Cut::Silent);
    scene.expect_exit(1);
    scene.mend(3, Cut::Silent);
    scene.wait_for("up3", "probe", "echo");
}

#[test]
fn a_rate_limit_moves_no_traffic() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::with_two_uplinks();
    scene.start_agent("", 4);
    scene.wait_for("up1", "probe", "echo");
    let limit = |what| format!("{what} limit rate over 2/second drop");
    let limited =
        ["udp dport 3785", "icmp type echo-request", "icmpv6 type echo-request"].map(limit);
    scene.drop_at(1, &limited.join("; "));
    let started = std::time::Instant::now();
    while started.elapsed() < Duration::from_secs(4) {
        scene.expect_exit(1);
        std::thread::sleep(Duration::from_millis(50));
    }
    assert_eq!([scene.total("up1", "alarms"), scene.total("up1", "repaired")], [0, 0]);
    assert!(scene.site.log("r").contains("stopped returning probes"));
    scene.cut(1, Cut::Silent);
    scene.expect_exit(2);
}

#[test]
fn one_that_answers_nothing_is_watched_by_its_carrier_and_shown_so() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::with_two_uplinks();
    scene.site.run(
        "ip_on g1 link set wan address 02:00:00:00:00:01
        for address in 10.0.1.1 fd00:1::1; do
            ip_on r neighbour replace $address lladdr 02:00:00:00:00:01 dev up1
        done",
    );
    scene.drop_at(1, "udp dport 7000 accept; drop");
    scene.site.start("r", "agent --state-dir r --kernel");
    scene.wait_for("up2", "probe", "echo");
    scene.wait_for("up1", "probe", "none");
    assert!(
        scene
            .site
            .run("sidestep show ports --agent unix:r/agent.sock")
            .contains("only its carrier")
    );
    std::thread::sleep(Duration::from_secs(3));
    scene.expect_exit(1);
    scene.cut(1, Cut::Carrier);
    scene.expect_exit(2);
}

#[test]
fn a_live_gateway_is_given_up_when_the_address_beyond_it_is_silent() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::with_two_uplinks();
    let beyond = "[[interface]]\nname = 'up1'\nbeyond = '203.0.113.9'\n
        [[next_hop]]\naddress = 'fd00:1::1'\nbeyond = '2001:db8:9::9'";
    std::fs::write(scene.site.path("agent.toml"), beyond).unwrap();
    let set = |scene: &Scene, verb: &str| {
        scene.site.run(&format!(
            "for it in 203.0.113.9 2001:db8:9::9; do ip_on g1 address {verb} $it dev lo; done"
        ));
    };
    set(&scene, "add");
    scene.start_agent("--config agent.toml", 4);
    scene.expect_exit(1);
    set(&scene, "delete");
    scene.wait_for("up1", "state", "probes unanswered");
    scene.expect_exit(2);
    scene.site.run("on r ping -c1 -W5 10.0.1.1");
    set(&scene, "add");
    eventually("the diversion has gone", || scene.own_routes() == 0);
    scene.expect_exit(1);
}

/// Both ends run BFD, and `start` starts it on a machine, toward an address.
fn expect_fall_of_bfd_to_count(start: impl Fn(&mut Scene, &'static str, &str, &str)) {
    let mut scene = Scene::with_two_uplinks();
    start(&mut scene, "r", "10.0.1.1", "up1");
    start(&mut scene, "g1", "10.0.1.2", "wan");
    scene.start_agent("", 4);
    scene.site.run(
        "on r nft 'add table ip watch { chain out { type filter hook output priority 0
        udp dport 3784 @th,72,2 3 counter
    }; }'",
    );
    eventually("the session is up", || {
        !scene.site.run("on r nft list table ip watch").contains("packets 0")
    });
    scene.drop_at(1, "udp dport 3784 drop");
    scene.wait_for("up1", "state", "BFD down");
    scene.expect_exit(2);
    scene.mend(1, Cut::Silent);
    eventually("the diversion has gone", || scene.own_routes() == 0);
    scene.expect_exit(1);
}

#[test]
fn the_fall_of_frrs_bfd_session_counts() {
    let Some(_turn) = needs(&["ip", "nft", "vtysh"]) else { return };
    expect_fall_of_bfd_to_count(|scene, machine, peer, interface| {
        let config = format!("bfd\n peer {peer} interface {interface}\n");
        scene.site.run(&format!("mkdir {machine}-frr; touch {machine}-frr/zebra.conf"));
        std::fs::write(scene.site.path(&format!("{machine}-frr/bfdd.conf")), config).unwrap();
        ["zebra", "bfdd"].into_iter().for_each(|daemon| scene.site.start_frr(machine, daemon));
    });
}

#[test]
fn so_does_that_of_birds() {
    let Some(_turn) = needs(&["ip", "nft", "bird"]) else { return };
    expect_fall_of_bfd_to_count(|scene, machine, peer, interface| {
        let config = format!(
            "router id 10.0.0.{}; protocol device {{ }}
            protocol bfd {{ neighbor {peer} dev \"{interface}\"; }}",
            machine.len()
        );
        scene.site.run(&format!("mkdir {machine}-bird"));
        std::fs::write(scene.site.path(&format!("{machine}-bird/bird.conf")), config).unwrap();
        scene.site.start_bird(machine);
    });
}
