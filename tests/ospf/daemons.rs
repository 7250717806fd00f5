//! Finding a daemon's protocols, and telling it of a silent failure.

use sidestep_agent::{Config, IgpTeller, RoutingDaemon, Silent, SilentNeighbour, Vty};
use sidestep_planner::standard::plan_paths;
use sidestep_planner::topology::Protection;

use super::network::Suite;
use super::network::{Area, AreaKind, Link, Network, Router, VERSIONS, Version, router_id};
use super::{connect, reader};
use crate::support::{Site, eventually, needs};

/// `r0` has the links `e0` and `e1` to `r1`, and the LAN `e2` with `r2` and `r3`.
fn start(suite: Suite) -> Site {
    let link = |routers: &[usize]| Link {
        area: 0,
        ends: routers.iter().map(|&router| (router, 10)).collect(),
        is_unnumbered: false,
    };
    let site = suite.start(&Network {
        areas: vec![Area { kind: AreaKind::Normal, abrs: Vec::new(), has_range: false }],
        routers: (0..4).map(|_| Router::default()).collect(),
        links: vec![link(&[0, 1]), link(&[0, 1]), link(&[0, 2, 3])],
        has_sr: false,
        suite,
    });
    wait_for(&site, suite, "e0 e1 e2 e2");
    site
}

fn interfaces(site: &Site, suite: Suite, version: Version) -> String {
    let mut reader = reader(&suite.daemon(site, 0), version);
    reader.changed_database().unwrap();
    let mut all: Vec<_> = reader.neighbours().unwrap().into_iter().map(|it| it.interface).collect();
    all.sort();
    all.join(" ")
}

/// The links' dead interval is longer than this waits.
#[track_caller]
fn wait_for(site: &Site, suite: Suite, wanted: &str) {
    eventually(&format!("r0 has neighbours on {wanted}"), || {
        VERSIONS.into_iter().all(|version| interfaces(site, suite, version) == wanted)
    });
}

/// The link keeps its carrier, and carries nothing from `router`.
fn mute(site: &Site, router: &str, interface: &str) {
    site.run(&format!("on {router} tc qdisc add dev {interface} root pfifo limit 0"));
}

fn unmute(site: &Site, router: &str, interface: &str) {
    site.run(&format!("on {router} tc qdisc del dev {interface} root"));
}

fn configure(site: &Site, router: &str, daemon: &str, text: &str) {
    let mut vty = Vty::connect(&site.path(&format!("{router}-frr")), daemon).unwrap();
    for line in ["enable", "configure terminal"].into_iter().chain(text.lines()).chain(["end"]) {
        vty.ask(line).unwrap();
    }
}

fn teller(site: &Site, suite: Suite) -> IgpTeller {
    let mut config = Config::new(site.path(""));
    match suite.daemon(site, 0) {
        RoutingDaemon::Frr(folder) => config.tell_frr = Some(folder),
        RoutingDaemon::Bird(socket) => config.tell_bird = Some(socket),
    }
    site.inside("r0", || IgpTeller::new(&config).unwrap())
}

/// The neighbour goes from that link only, and comes back with nobody's help.
fn silence_a_link(site: &Site, suite: Suite, mut teller: IgpTeller) {
    mute(site, "r1", "e0");
    teller.report_silent(Silent { interfaces: vec!["e0".into()], on_lans: Vec::new() });
    let is_gone = |version| !interfaces(site, suite, version).contains("e0");
    eventually("the neighbour has gone", || VERSIONS.into_iter().all(is_gone));
    for version in VERSIONS {
        assert_eq!(interfaces(site, suite, version), "e1 e2 e2");
    }
    drop(teller);
    unmute(site, "r1", "e0");
    wait_for(site, suite, "e0 e1 e2 e2");
}

#[test]
fn bird_drops_a_silent_link_and_keeps_its_configuration() {
    let Some(_turn) = needs(&["ip", "tc", "bird"]) else { return };
    let site = start(Suite::Bird);
    let protocols = || {
        let list = site.ask_bird("r0", "show protocols");
        let state = |line: &str| line.split_whitespace().take(4).collect::<Vec<_>>().join(" ");
        list.lines().map(state).collect::<Vec<_>>()
    };
    let reconfigured = || {
        let status = site.ask_bird("r0", "show status");
        // BIRD works each time out from its monotonic clock, so the last digit may differ.
        status.split_once("Last reconfiguration on ").unwrap().1[..19].to_owned()
    };
    let before = reconfigured();
    silence_a_link(&site, Suite::Bird, teller(&site, Suite::Bird));
    // BIRD 3 gives the time of the last change, even if that brought an old configuration back.
    if site.ask_bird("r0", "show status").contains("BIRD 2") {
        assert_eq!(reconfigured(), before, "BIRD runs the very configuration that it had");
    }

    site.ask_bird("r0", "disable static1");
    eventually("it is disabled", || protocols().iter().any(|it| it.ends_with("master4 down")));
    let before = protocols();
    site.run("echo 'half edited {' >> r0-bird/bird.conf");
    silence_a_link(&site, Suite::Bird, teller(&site, Suite::Bird));
    assert_eq!(protocols(), before);
}

#[test]
fn frr_drops_a_silent_link_and_one_neighbour_of_a_lan() {
    let Some(_turn) = needs(&["ip", "tc", "vtysh"]) else { return };
    let site = start(Suite::Frr);
    silence_a_link(&site, Suite::Frr, teller(&site, Suite::Frr));

    // With a dead interval that outlasts the test, only being told can end the adjacency.
    for router in ["r0", "r2", "r3"] {
        configure(&site, router, "ospfd", "interface e2\nip ospf dead-interval 600");
    }
    eventually("the new interval holds for both neighbours", || {
        site.ask_frr("r0", "ospfd", "show ip ospf neighbor e2").matches(" 9m").count() == 2
            && interfaces(&site, Suite::Frr, Version::V2) == "e0 e1 e2 e2"
    });
    mute(&site, "r2", "e2");
    let neighbour = SilentNeighbour {
        protocol: Suite::Frr.daemon(&site, 0).protocols().first().copied(),
        interface: "e2".into(),
        router: router_id(2).to_string(),
        address: None,
        is_heard_elsewhere: false,
    };
    let mut teller = teller(&site, Suite::Frr);
    teller.report_silent(Silent { interfaces: Vec::new(), on_lans: vec![neighbour] });
    eventually("only r2 has gone", || {
        let list = site.ask_frr("r0", "ospfd", "show ip ospf neighbor e2");
        !list.contains("192.0.2.3") && list.contains("192.0.2.4")
    });
}

#[test]
fn openfabric_is_planned_as_isis_and_an_idle_or_dead_daemon_is_no_fault() {
    let Some(_turn) = needs(&["ip", "vtysh"]) else { return };
    let mut site = Site::new("");
    site.run("routers r0 r1; veth r0 e0 r1 e0; veth r0 e1 r1 e1; mkdir r0-frr r1-frr");
    for (router, host) in [("r0", 1), ("r1", 2)] {
        site.run(&format!(
            "up {router} lo 65536 192.0.2.{host}/32
            up {router} e0 1500 10.0.0.{host}/24; up {router} e1 1500 10.0.1.{host}/24
            cd {router}-frr; touch zebra.conf isisd.conf ospfd.conf ospf6d.conf"
        ));
        std::fs::write(
            site.path(&format!("{router}-frr/fabricd.conf")),
            format!("hostname {router}\n"),
        )
        .unwrap();
        ["zebra", "fabricd"].into_iter().for_each(|daemon| site.start_frr(router, daemon));
        // FRR 8.4 loses `ip router openfabric` on an interface that zebra has yet to tell it of.
        eventually("fabricd knows the interfaces", || {
            site.ask_frr(router, "zebra", "show zebra client summary").contains("openfabric")
        });
        let mut text = format!(
            "router openfabric 1\nlsp-gen-interval 1\nnet 49.0001.0000.0000.000{host}.00\nexit\n"
        );
        for (interface, metric) in [("lo", 1), ("e0", 10), ("e1", 20)] {
            text += &format!("interface {interface}\nip router openfabric 1\n");
            text += &format!("openfabric metric {metric}\nopenfabric hello-interval 1\nexit\n");
        }
        configure(&site, router, "fabricd", &text);
    }
    ["isisd", "ospfd", "ospf6d"].into_iter().for_each(|daemon| site.start_frr("r0", daemon));
    let daemon = Suite::Frr.daemon(&site, 0);
    let running = || {
        let protocols =
            daemon.protocols().iter().filter(|&&it| daemon.connect(it).unwrap().is_some());
        protocols.map(ToString::to_string).collect::<Vec<_>>()
    };
    assert_eq!(running(), ["OpenFabric"]);

    let (mut reader, mut text) = (connect(&daemon, "OpenFabric"), String::new());
    eventually("the dearer link backs up the other", || {
        reader.changed_database().unwrap().into_iter().for_each(|new| text = new);
        let (levels, neighbours) =
            (reader.read_database(&text).unwrap(), reader.neighbours().unwrap());
        let plan = plan_paths(&levels, &neighbours, Protection::Link).unwrap_or_default();
        plan.prefixes.get(&Version::V2.loopback(1)).is_some_and(|paths| {
            let hops = paths.primaries.iter().chain(paths.backups.iter().map(|it| &it.next_hop));
            hops.map(|hop| &neighbours[hop.port.index()].interface).eq(["e0", "e1"])
        })
    });

    site.kill("frr");
    assert!(reader.has_gone() && site.path("r0-frr/fabricd.vty").exists());
    assert!(running().is_empty());
    let bird = RoutingDaemon::Bird(site.path("no-bird.sock"));
    assert!(bird.connect(bird.protocols()[0]).is_err());
}
