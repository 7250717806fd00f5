//! OSPF's order of preference, and the cases in which a backup must not be given.

use std::fmt::Write;

use sidestep_planner::read::lsdb::{Database, OspfDaemon, ospf_areas};
use sidestep_planner::standard::{Neighbour, NextHop, RouterPaths, plan_paths};
use sidestep_planner::topology::Protection;

const P: &str = "203.0.113.0/24";

/// An area as BIRD prints it at router 1. `more` has further lines of some routers.
fn area(number: u8, links: &[(u8, u8, u32)], more: &[(u8, &str)]) -> String {
    let mut text = format!("area 0.0.0.{number}\n");
    for router in 1..10 {
        let ends = links.iter().flat_map(|&(a, b, cost)| [(a, b, cost), (b, a, cost)]);
        let mut own = ends.filter(|end| end.0 == router).peekable();
        if own.peek().is_some() {
            writeln!(text, "router 192.0.2.{router}\ndistance {}", router - 1).unwrap();
        }
        own.for_each(|(_, to, cost)| writeln!(text, "router 192.0.2.{to} metric {cost}").unwrap());
        for (_, line) in more.iter().filter(|it| it.0 == router) {
            writeln!(text, "{}", line.replace('P', P)).unwrap();
        }
    }
    text
}

fn neighbour(router: u8, interface: &str) -> Neighbour {
    let system_id = format!("192.0.2.{router}");
    Neighbour { system_id, interface: interface.into(), ..Neighbour::default() }
}

/// A port's number is its router's. The other positions belong to other protocols.
fn plan(areas: &[Database]) -> RouterPaths {
    let neighbours: Vec<_> =
        (0..10).map(|it| if it < 2 { Neighbour::default() } else { neighbour(it, "e") }).collect();
    plan_paths(areas, &neighbours, Protection::Link).unwrap()
}

/// The primaries' ports, and after a bar the backups', each with its labels.
fn ways(plan: &RouterPaths, net: &str) -> String {
    let show = |hop: &NextHop| {
        let labels: String = hop.labels.iter().map(|label| format!("/{}", label.get())).collect();
        format!("{}{labels}", hop.port.index())
    };
    let paths = &plan.prefixes[&net.parse().unwrap()];
    let primaries = paths.primaries.iter().map(show);
    let backups = paths.backups.iter().map(|backup| show(&backup.next_hop));
    primaries.chain(["|".into()]).chain(backups).collect::<Vec<_>>().join(" ")
}

fn by_bird(text: &str) -> String {
    ways(&plan(&ospf_areas(OspfDaemon::Bird, "bird", text).unwrap()), P)
}

#[test]
fn a_better_type_of_route_wins_at_any_cost() {
    let order = [
        "stubnet P metric 900",
        "xnetwork P metric 800",
        "external P metric 700",
        "external P metric2 5",
        "external P metric2 6",
    ];
    for pair in order.windows(2) {
        let text = area(0, &[(1, 2, 1), (1, 3, 50)], &[(3, pair[0]), (2, pair[1])]);
        assert_eq!(by_bird(&text), "3 | 2", "{pair:?}");
    }
}

#[test]
fn an_asbr_is_reached_outside_the_backbone_unless_rfc_1583_holds() {
    let text = area(0, &[(1, 2, 1)], &[(2, "external P metric2 20")])
        + &area(1, &[(1, 3, 50)], &[(3, "external P metric2 20")]);
    assert_eq!(by_bird(&text), "3 | 2");
    assert_eq!(by_bird(&format!("RFC1583 compatibility: enabled\n{text}")), "2 | 3");
}

#[test]
fn a_forwarding_address_counts_in_place_of_its_asbr() {
    let more =
        [(4, "external P metric 1 via 198.51.100.9"), (3, "stubnet 198.51.100.0/24 metric 1")];
    assert_eq!(by_bird(&area(0, &[(1, 2, 1), (1, 3, 1), (2, 4, 1)], &more)), "3 |");
}

/// RFC 5286, section 6.3. Within the backbone, 3 reaches the prefix without us. But it prefers a
/// way through another area, and that may end at the ABR 4, whose way leads through us.
#[test]
fn a_way_through_an_unseen_area_that_may_come_back_is_no_backup() {
    let links = [(1, 2, 1), (1, 3, 10), (3, 2, 10), (1, 4, 1)];
    let abr = (4, "xnetwork 198.51.100.0/24 metric 1");
    let within = [(2, "stubnet P metric 5"), abr];
    assert_eq!(by_bird(&area(0, &links, &within)), "2 | 3");
    // Its summary shows that 3 has the prefix in another area, where 4 may be too.
    assert_eq!(by_bird(&area(0, &links, &[within[0], abr, (3, "xnetwork P metric 9")])), "2 |");
    // At this cost it cannot be by way of 4.
    assert_eq!(by_bird(&area(0, &links, &[within[0], abr, (3, "xnetwork P metric 7")])), "2 | 3");
}

#[test]
fn an_abr_leaves_the_area_though_another_is_nearer() {
    let more = [(2, "xnetwork P metric 1"), (4, "xnetwork P metric 100")];
    // 4 would be nearer through us, but it takes its own way. 3 alone would come back.
    assert_eq!(by_bird(&area(1, &[(1, 2, 1), (1, 4, 1)], &more)), "2 | 4");
    assert_eq!(by_bird(&area(1, &[(1, 2, 1), (1, 3, 1), (3, 4, 1)], &more)), "2 |");
}

#[test]
fn a_stub_router_is_a_last_resort_and_no_backup() {
    let text = area(0, &[(1, 2, 1), (1, 3, 1), (3, 2, 1)], &[(2, "stubnet P metric 1")]);
    assert_eq!(by_bird(&text), "2 | 3");
    let (before, stub) = text.split_once("router 192.0.2.3\n").unwrap();
    let text = format!("{before}router 192.0.2.3\n{}", stub.replace("metric 1", "metric 65535"));
    assert_eq!(by_bird(&text), "2 |");
    assert_eq!(by_bird(&text.replacen("router 192.0.2.2 metric 1\n", "", 1)), "3 |");
}

#[test]
fn a_virtual_link_leaves_the_backbone_without_backups() {
    let more = [(2, "stubnet P metric 1"), (3, "vlink 192.0.2.9 metric 1")];
    assert_eq!(by_bird(&area(0, &[(1, 2, 1), (1, 3, 1), (3, 2, 1)], &more)), "2 |");
}

#[test]
fn frrs_own_output_gives_parallel_links_an_nssa_and_its_external_route() {
    let neighbours = [neighbour(4, "e3"), neighbour(2, "e2"), neighbour(2, "e1")];
    for (daemon, text, address, [loopback, external]) in [
        (OspfDaemon::Ospfd, include_str!("samples/ospfd.txt"), "10.3.0.4", ["192.0.2.2/32", P]),
        (
            OspfDaemon::Ospf6d,
            include_str!("samples/ospf6d.txt"),
            "fd03::4",
            ["fd00:2::2/128", "fd77::/48"],
        ),
    ] {
        let areas = ospf_areas(daemon, "frr", text).unwrap();
        assert_eq!(areas.iter().map(|it| it.ospf.is_stub).collect::<Vec<_>>(), [false, true]);
        let mut neighbours = neighbours.clone();
        neighbours[0].addresses.push(address.parse().unwrap());
        let plan = plan_paths(&areas, &neighbours, Protection::Link).unwrap();
        assert_eq!((ways(&plan, loopback), ways(&plan, external)), ("1 2 |".into(), "0 |".into()));
        assert_eq!(plan.system_id, "192.0.2.1");
    }
}

/// A ring of five with equal costs, as ospfd prints it at router 1. Router 2 is an ABR.
fn ring_with_sids() -> String {
    let mut text =
        "OSPF Router with ID (192.0.2.1)\nRouter Link States (Area 0.0.0.0)\n".to_owned();
    let mut nodes = Vec::new();
    for router in 1..=5 {
        let flags = u8::from(router == 2);
        writeln!(text, "LS age: 1\nFlags: 0x{flags}\nLink State ID: 192.0.2.{router}").unwrap();
        let mut link = |kind: &str, id: u32, data: &str, metric: u32| {
            writeln!(text, "Link connected to: {kind}\n(Link ID) x: 192.0.2.{id}").unwrap();
            writeln!(text, "(Link Data) x: {data}\nTOS 0 Metric: {metric}").unwrap();
        };
        link("Stub", router, "255.255.255.255", 0);
        let mut sids = Vec::new();
        for neighbour in [router % 5 + 1, (router + 3) % 5 + 1] {
            let address = format!("10.0.{}.{router}", router * neighbour);
            link("point-to-point", neighbour, &address, 10);
            sids.extend([neighbour, 10 + neighbour].map(|sid| {
                format!(
                    r#"{{"prefix":"{address}/32","sid":{},"nexthop":"192.0.2.{neighbour}"}}"#,
                    15_000 + sid
                )
            }));
        }
        nodes.push(format!(
            r#"{{"routerID":"192.0.2.{router}","srgbLabel":{router}000,"srgbSize":100,"extendedLink":[{}],
            "extendedPrefix":[{{"prefix":"192.0.2.{router}/32","sid":{router}}}]}}"#,
            sids.join(",")
        ));
    }
    text += "Summary Link States (Area 0.0.0.0)\nLS age: 1\nLink State ID: 203.0.113.0\n";
    text += "Advertising Router: 192.0.2.2\nNetwork Mask: /24\nTOS: 0  Metric: 5\n";
    text + &format!(r#"{{"srNodes":[{}]}}"#, nodes.join(","))
}

#[test]
fn segment_routing_repairs_what_no_neighbour_can() {
    let text = ring_with_sids();
    let read = |text| plan(&ospf_areas(OspfDaemon::Ospfd, "frr", text).unwrap());
    let (bare, plan) = (read(text.split_once('{').unwrap().0), read(&text));
    assert_eq!((ways(&bare, "192.0.2.2/32"), ways(&bare, P)), ("2 |".into(), "2 |".into()));
    assert_eq!(ways(&plan, "192.0.2.2/32"), "2 | 5/5003/3002");
    assert_eq!(ways(&plan, P), "2 | 5/5003");
    assert_eq!(plan.probe_labels[5].unwrap().get(), 15_001);
    assert!(plan.labels[&sidestep_planner::Label::new(15_012).unwrap()].backups.len() == 1);
}
