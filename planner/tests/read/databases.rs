//! Link-state databases. FRR 8.4 printed its two samples, for one network of six routers.

use std::fmt::Write;

use sidestep_planner::read::{self, Options};
use sidestep_planner::topology::Topology;

use crate::{assert_refused, links, parse, path, sample, text};

fn without_transit(topology: &Topology) -> Vec<&str> {
    topology.routers.iter().filter(|it| it.no_transit).map(|it| &*it.name).collect()
}

fn prefixes(topology: &Topology, router: usize) -> Vec<String> {
    let router = &topology.routers[router];
    let metric = |prefix| router.prefix_metrics.get(prefix).map_or(0, |metric| metric.get());
    router.prefixes.iter().map(|prefix| format!("{prefix} {}", metric(prefix))).collect()
}

#[test]
fn frr_isis_has_names_metrics_a_lan_prefixes_the_overload_bit_and_sids() {
    let read::Loaded { topology, warnings, .. } = sample("frr-isis.txt");
    let plain = [
        "oslo bergen 10 10",
        "bergen tromso 10 10",
        "tromso alta 20 20",
        "bodo alta 10 10",
        "alta vardo 10 10",
    ];
    let lan = ["oslo tromso 5 15", "oslo bodo 5 20", "tromso bodo 15 20"];
    assert_eq!(links(&topology), [&plain[..], &lan].concat());
    assert_eq!((&*topology.lans[0].name, without_transit(&topology)), ("oslo.03", vec!["bodo"]));
    let sids: Vec<_> = topology.routers.iter().map(|router| router.sid.unwrap().get()).collect();
    assert_eq!(sids, [16001, 16002, 16003, 16004, 16005, 16006]);
    assert!(prefixes(&topology, 0).contains(&"0.0.0.0/0 10".into()));
    assert_eq!(prefixes(&topology, 1).len(), 45, "of five fragments");
    assert_eq!(warnings[0], "level 2 is used, of level 1, level 2; --area picks another");
    assert_eq!(warnings[1], "adjacencies at the maximum metric left out: 2");
}

#[test]
fn frr_ospf_has_the_same_network() {
    let topology = sample("frr-ospf.txt").topology;
    let links: Vec<_> = links(&topology).iter().map(|link| link.replace("192.0.2.", "")).collect();
    let plain = ["1 2 10 10", "2 3 10 10", "2 5 65535 65535", "3 5 20 20", "4 5 65535 10"];
    assert_eq!(links, [&plain[..], &["1 3 5 15", "1 4 5 65535", "3 4 15 65535"]].concat());
    assert_eq!(
        (&*topology.lans[0].name, without_transit(&topology)),
        ("10.9.9.0/24", vec!["192.0.2.4"])
    );
}

#[test]
fn a_level_or_an_area_can_be_picked() {
    let pick = |name: &str, area: &str| {
        let mut options = Options::default();
        options.area = Some(area.into());
        read::load(&path(name), &options).map(|loaded| links(&loaded.topology))
    };
    assert_eq!(pick("frr-isis.txt", "level-1").unwrap(), ["alta vardo 10 10"]);
    assert_eq!(pick("frr-ospf.txt", "0.0.0.1").unwrap(), ["192.0.2.5 192.0.2.6 10 10"]);
    assert_refused(pick("frr-ospf.txt", "7"), "there is no \"7\" here, only area 0, area 1");
    assert_refused(pick("zoo.gml", "0"), "only a link-state database has levels");
}

#[test]
fn cisco_databases_leave_out_what_is_purged_one_sided_or_out_of_use() {
    let topology = sample("xr-isis.txt").topology;
    let short = |link: &String| link.replace("marseille-prado-edge-1", "m");
    assert_eq!(
        links(&topology).iter().map(short).collect::<Vec<_>>(),
        ["lyon m 10 30", "lyon m 7 8", "lyon nice 7 9", "m nice 8 9"]
    );
    assert_eq!(without_transit(&topology), ["marseille-prado-edge-1"]);
    assert_eq!(topology.routers[0].sid.unwrap().get(), 16011);
    assert_eq!(prefixes(&topology, 0), ["192.0.2.1/32 0", "0.0.0.0/0 20"]);
    assert_eq!(topology.links[0].ends[1].address, "198.51.100.1".parse().ok());

    let topology = sample("ios-ospf.txt").topology;
    let links: Vec<_> = links(&topology).iter().map(|link| link.replace("192.0.2.", "")).collect();
    assert_eq!(links, ["1 3 64 32", "1 2 4 5", "1 3 4 6", "2 3 5 6"]);
    assert_eq!(prefixes(&topology, 1), ["198.51.100.0/24 5"]);
}

#[test]
fn a_terminals_log_just_works() {
    let marks = [
        " --More-- \x08\x08\x08\x08\x08\x08\x08\x08\x08\x08          \x08\x08\x08\x08\x08\x08\x08\x08\x08\x08",
        "\x1b[7m--More--(40%)\x1b[27m\r\x1b[K",
        " --More-- ",
        "<--- More --->\r              \r",
    ];
    for name in ["frr-isis.txt", "frr-ospf.txt", "xr-isis.txt", "ios-ospf.txt"] {
        let mut log =
            "=~=~= PuTTY log =~=~=\r\nlogin as: op\r\nr1# show isis database\r\n".to_owned();
        for (number, line) in text(name).repeat(2).lines().enumerate() {
            write!(log, "{}{line}\r\n", marks.get(number % 7).unwrap_or(&"")).unwrap();
        }
        assert_eq!(parse("putty.log", log + "r1# exit"), Ok(sample(name).topology), "{name}");
    }
}

/// A ring with chords as FRR prints it. The LSPs of `dead` routers are stale, or `missing`.
fn frr_ring(count: usize, dead: &[usize], missing: &[usize]) -> String {
    let mut text = "IS-IS Level-2 link-state database:\n".to_owned();
    for router in (0..count).filter(|router| !missing.contains(router)) {
        writeln!(text, "r{router}.00-00 90 0x01 0x0a0a 900 0/0/0\n  Hostname: r{router}").unwrap();
        let is_linked = |other: &usize| {
            let [low, high] = [router.min(*other), router.max(*other)];
            high == low + 1 || [low, high] == [0, count - 1] || low % 5 == 0 && high == low + 7
        };
        for other in (0..count).filter(is_linked).filter(|other| !dead.contains(other)) {
            writeln!(text, "  Extended Reachability: 0000.0000.{:04x}.00 (Metric: 1)", 3 * other)
                .unwrap();
        }
    }
    text
}

#[test]
fn system_ids_find_their_hostnames_though_some_routers_have_died() {
    let whole = links(&parse("a.txt", frr_ring(40, &[], &[])).unwrap());
    assert_eq!(whole.len(), 47);
    for (dead, missing) in [(&[7][..], &[][..]), (&[3, 21, 38], &[]), (&[], &[12]), (&[30], &[4])] {
        let is_left = |link: &&String| {
            let mut gone = dead.iter().chain(missing);
            !gone.any(|router| link.split(' ').any(|name| name == format!("r{router}")))
        };
        let left: Vec<_> = whole.iter().filter(is_left).cloned().collect();
        assert_eq!(links(&parse("a.txt", frr_ring(40, dead, missing)).unwrap()), left, "{dead:?}");
    }
}

#[test]
fn what_cannot_be_understood_is_named() {
    let brief = "IS-IS Level-2 link-state database:\nr1.00-00 90 0x01 0x0a0a 900 0/0/0\n";
    assert_refused(parse("a.txt", brief), "paste `show isis database detail`");
    let bad = format!("{brief}  Extended IP Reachability: 10.0.0.0/40 (Metric: 1)");
    assert_refused(parse("a.txt", bad), "a.txt:3:3: expected a prefix, found \"10.0.0.0/40\"");
    assert_refused(parse("a.txt", frr_ring(10_001, &[], &[])), "more than 10000 routers");
}

#[test]
fn a_containerlab_bridge_is_a_lan() {
    let lab = "topology:\n  defaults: {kind: linux}\n  nodes:\n    a: {image: frr}\n    b: {image: frr}\n    \
               c: {image: frr}\n    pc:\n    sw1: {kind: bridge}\n    sw2: {kind: ovs-bridge}\n  links:\n";
    let links =
        ["a:eth1, sw1:1", "sw1:2, b:eth4", "sw1:3, sw2:1", "c:eth1, sw2:2", "pc:eth1, sw2:3"];
    let links: String = links.iter().map(|ends| format!("    - endpoints: [{ends}]\n")).collect();
    let topology = parse("a.clab.yml", format!("{lab}{links}")).unwrap();
    let members: Vec<_> =
        topology.members_of(0).iter().map(|it| (it.router, it.interface.as_deref())).collect();
    assert_eq!(members, [(0, Some("eth1")), (1, Some("eth4")), (2, Some("eth1"))]);
    assert_eq!((topology.lans.len(), topology.hosts[0].routers().count()), (1, 3));
}

#[test]
fn timestamps_and_an_editors_backspaces_change_nothing() {
    for name in ["frr-isis.txt", "xr-isis.txt", "ios-ospf.txt"] {
        for start in ["[2026-01-31 10:00:01.123] ", "10:00:01 ", " --More-- ^H^H^H^H^H^H^H^H^H"] {
            let log: Vec<_> = text(name).lines().map(|line| format!("{start}{line}")).collect();
            assert_eq!(parse(name, log.join("\n")), Ok(sample(name).topology), "{name} {start}");
        }
    }
}

#[test]
fn an_lsp_whose_name_is_odd_never_joins_the_one_before() {
    let spaced = parse("log", text("frr-isis.txt").replace("bergen", "new bergen")).unwrap();
    assert_eq!(links(&spaced)[0], "oslo new bergen 10 10");
    assert_refused(
        parse("log", text("frr-isis.txt").replace("bergen.00-00", "bergen")),
        "LSP's name",
    );
}

#[test]
fn a_network_too_large_for_its_rules_is_read_and_then_refused() {
    let topology = parse("a.txt", frr_ring(4001, &[], &[])).unwrap();
    let planner = sidestep_planner::Planner::new(&topology);
    for error in [planner.plan().err(), planner.repairs().err()] {
        assert!(error.unwrap().to_string().contains("more than 4000"));
    }
}
