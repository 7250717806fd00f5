//! An agent joins a network that runs without it, and has no segment routing.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::frr_ring::Ring;
use crate::support::{Background, STEADY_PING, Site, eventually, list, needs, needs_alone};

const TOOLS: [&str; 3] = ["ip", "ping", "vtysh"];

fn expect_no_loss(site: &mut Site, step: &str, change: impl FnOnce(&mut Site)) {
    let mut pings = [("a", "192.0.2.3"), ("b", "192.0.2.4")].map(|(from, to)| {
        Background::start(&mut site.command(&format!("on {from} {STEADY_PING} {to}")))
    });
    change(site);
    assert!(pings.iter_mut().all(Background::is_running), "{step} took too long");
    for ping in pings {
        assert_eq!(ping.unanswered_pings(), [0; 0], "{step}");
    }
}

#[test]
fn starting_stopping_and_detaching_lose_nothing_and_leave_bfd_up() {
    let Some(_turn) = needs_alone(&TOOLS) else { return };
    let mut site = Ring { bottom_metric: 30, has_sr: false, has_bfd: true }.build();
    let bfd = |site: &Site, what| {
        let answer = site.ask_frr("a", "bfdd", &format!("show bfd peers {what}json"));
        list(&serde_json::from_str::<Value>(&answer).unwrap()).to_vec()
    };
    eventually("BFD is up", || {
        bfd(&site, "").iter().filter(|it| it["status"] == "up").count() == 2
    });
    let start = |site: &mut Site| {
        site.start_beside_frr("a");
        site.wait_for_neighbours("a");
    };

    expect_no_loss(&mut site, "starting", start);
    assert_eq!(site.counter("a", "pushed"), 0);
    expect_no_loss(&mut site, "a kill and a restart", start);
    expect_no_loss(&mut site, "stopping", |site| {
        site.signal("a", Signal::SIGTERM);
        eventually("the agent has stopped", || site.log("a").contains("forwards alone"));
    });
    expect_no_loss(&mut site, "detaching", |site| {
        site.run("on a sidestep agent --state-dir a --detach");
    });
    let left = site.run("ip_on a link; ip_on a route; ip_on a -6 route");
    assert!(!["xdp", ": sidestep", "redirect"].iter().any(|it| left.contains(it)), "{left}");
    assert!(bfd(&site, "counters ").iter().all(|peer| peer["session-down"] == 0));
}

#[test]
fn bgp_follows_the_repair_and_a_more_specific_route_still_wins() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut site = Ring { bottom_metric: 10, ..Ring::default() }.build();
    for (router, peer, more) in [("a", 3, ""), ("c", 1, "network 203.0.113.0/24")] {
        let config = format!(
            "router bgp 64500\n no bgp network import-check\n neighbor 192.0.2.{peer} remote-as 64500
             neighbor 192.0.2.{peer} update-source lo\n neighbor 192.0.2.{peer} timers connect 1
             address-family ipv4 unicast\n {more}\n"
        );
        std::fs::write(site.path(&format!("{router}-frr/bgpd.conf")), config).unwrap();
        site.start_frr(router, "bgpd");
    }
    // As addresses of the loopback, these would be in IS-IS too.
    site.run("ip_on c route add local 203.0.113.0/24 dev lo");
    site.run("ip_on b route add 203.0.113.0/24 via 10.1.1.2; ip_on d route add 203.0.113.0/24 via 10.1.2.1");
    site.start_beside_frr("a");
    site.wait_for_neighbours("a");
    eventually("BGP's route is protected", || {
        site.show("a", "rules").to_string().contains("203.0.113.0/24")
    });

    site.run("ip_on b link set to-a down");
    eventually("the cut is seen", || site.port("a", "to-b")["live"] == false);
    let repaired = || site.port("a", "to-b")["repaired"].as_u64().unwrap();
    eventually("the prefix answers", || site.pings("a", "203.0.113.7"));
    let before = repaired();
    site.run("on a ping -n -c20 -i0.01 -I 192.0.2.1 203.0.113.7");
    assert!(repaired() >= before + 20);

    site.run("ip_on a route add blackhole 203.0.113.0/26");
    eventually("the more specific route wins", || !site.pings("a", "203.0.113.7"));
    assert!(site.pings("a", "203.0.113.70"));
}

#[test]
fn the_backups_outlast_frr_and_a_database_that_cannot_be_read() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut site = Ring { bottom_metric: 10, ..Ring::default() }.build();
    site.start_beside_frr("a");
    site.wait_for_neighbours("a");
    let prefixes = |site: &Site| site.show("a", "rules").to_string();
    eventually("c is protected", || prefixes(&site).contains("192.0.2.3/32"));
    let database = site.ask_frr("a", "isisd", "show isis database detail");
    let neighbours = site.ask_frr("a", "isisd", "show isis neighbor detail");

    site.kill("frr");
    eventually("FRR is missed", || site.log("a").contains("cannot follow FRR"));
    assert!(prefixes(&site).contains("192.0.2.3/32"));

    let socket = site.path("a-frr/isisd.vty");
    _ = std::fs::remove_file(&socket);
    let listener = UnixListener::bind(socket).unwrap();
    let garbled = database.replace("(Metric: 15)", "(Metric: many)");
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        for command in BufReader::new(stream.try_clone().unwrap()).split(0).map_while(Result::ok) {
            let answer = match &command[..] {
                b"show isis summary" => "Area 1:",
                b"show isis database detail" => &garbled,
                b"show isis neighbor detail" => &neighbours,
                _ => "",
            };
            _ = write!(stream, "{answer}\0\0\0\0");
        }
    });
    eventually("the fault is named", || site.log("a").contains("Metric: many"));
    assert!(prefixes(&site).contains("192.0.2.3/32"));
}
