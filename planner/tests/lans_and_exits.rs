//! LANs, and prefixes that several routers have.

mod support;

use sidestep_planner::ir::Plan;
use sidestep_planner::read::to_toml;
use sidestep_planner::topology::{Protection, Topology};
use sidestep_planner::verify::{self, End, Failures, FaultKind, Flow, Verifier};
use support::{add_lans_and_exits, parse, plan, random_topology, routers, sketch};

/// Gives routers the default route, each with its metric.
fn with_exits(links: &str, exits: &[(&str, u32)]) -> Topology {
    let toml = exits.iter().fold(to_toml(&sketch(links, "")), |toml, (name, metric)| {
        let prefixes = format!("prefixes = [{{ prefix = '0.0.0.0/0', metric = {metric} }}]");
        toml.replacen(&format!("name = \"{name}\""), &format!("name = '{name}'\n{prefixes}"), 1)
    });
    parse(&toml)
}

/// Each path from a router to the Internet, with `!` after one that is dropped.
fn ways_out(topology: &Topology, from: &str, failures: &Failures) -> Vec<String> {
    let (from, to) = (topology.router_named(from).unwrap(), "203.0.113.9/32".parse().unwrap());
    let paths = verify::trace(&plan(topology), from, to, Flow::All, failures).paths;
    let mark = |end| if end == End::Delivered { "" } else { "!" };
    paths.iter().map(|path| routers(topology, path) + mark(path.end)).collect()
}

#[test]
fn each_ingress_uses_its_nearest_exit_and_equal_ones_share() {
    let none = Failures::default();
    assert_eq!(ways_out(&with_exits("AB AC", &[("B", 0), ("C", 0)]), "A", &none), ["A B", "A C"]);
    let backup = with_exits("AB AC", &[("B", 20), ("C", 0)]);
    assert_eq!(ways_out(&backup, "A", &none), ["A C"]);
    assert_eq!(ways_out(&backup, "B", &none), ["B A C"]);
}

#[test]
fn a_lost_exit_is_replaced_and_two_lost_ones_make_no_loop() {
    let topology = with_exits("AB BC AD DC AE", &[("C", 0), ("E", 20)]);
    let (c, e) = (2, 4);
    assert_eq!(ways_out(&topology, "B", &Failures::new(vec![], vec![c])), ["B A E"]);
    assert_eq!(ways_out(&topology, "E", &Failures::new(vec![4], vec![])), ["E"]);
    let ports = |exits| Failures::default().with_exits(exits);
    assert_eq!(ways_out(&topology, "B", &ports(vec![c])), ["B C B A E", "B C D A E"]);
    assert_eq!(ways_out(&topology, "B", &ports(vec![c, e])), ["B C B A E!", "B C D A E!"]);
}

#[test]
fn rules_grow_with_the_sets_of_exits_and_not_with_their_prefixes() {
    let mut topology = with_exits("AB BC CD DA", &[("B", 0), ("D", 0)]);
    let sizes = |topology: &Topology| {
        plan(topology)
            .routers
            .iter()
            .map(|it| it.labels.len() + it.failover.len())
            .collect::<Vec<_>>()
    };
    let before = sizes(&topology);
    for router in [1, 3] {
        let more = (0..200).map(|n| format!("198.18.{n}.0/24").parse::<ipnet::IpNet>().unwrap());
        topology.routers[router].prefixes.extend(more);
    }
    assert_eq!(sizes(&topology), before);
}

#[test]
fn a_repair_stays_off_the_whole_lan_or_else_off_the_neighbours_port() {
    let lan = "[[lan]]\nname = 'x'\nmembers = ['A', 'B', 'C']";
    let repair = |links| {
        let topology = sketch(links, lan);
        let path = &support::trace(&topology, "A", "B", &[["A", "B"]]).paths[0];
        (routers(&topology, path), path.hops.iter().filter_map(|hop| hop.link).collect::<Vec<_>>())
    };
    assert_eq!(repair("AD:5 DB:5 CD:9"), ("A D B".into(), vec![0, 1]));
    let only_lan = "[[router]]\nname = 'A'\n".to_owned() + lan;
    let topology = sketch("BC:7", &only_lan);
    let path = &support::trace(&topology, "A", "B", &[["A", "B"]]).paths[0];
    assert_eq!((routers(&topology, path), path.hops[1].link), ("A C B".into(), Some(0)));
}

#[test]
fn random_plans_pass_the_verifier_and_survive_being_saved() {
    let mut random = fastrand::Rng::with_seed(7);
    for round in 0..400 {
        let mut topology = random_topology(&mut random);
        add_lans_and_exits(&mut topology, &mut random);
        if round % 4 == 0 {
            topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..5) == 0);
        }
        topology.settings.protect =
            [Protection::Link, Protection::Node, Protection::Srlg][round % 3];
        topology.settings.igp = Some(round % 5 == 0);
        let (plan, toml) = (plan(&topology), to_toml(&topology));
        assert_eq!(parse(&toml), topology);
        assert_eq!(Plan::from_json(&serde_json::to_string(&plan).unwrap()).unwrap(), plan);
        let verifier = Verifier::new(&plan);
        let report = if round % 10 == 0 { verifier.with_failures(2, 0) } else { verifier }.run();
        assert_eq!(report.faults.first(), None, "round {round}:\n{toml}");
    }
}

#[test]
fn the_verifier_fails_exits_and_lans() {
    let mut topology = with_exits("AB:5 BC:5 CD:5 DA:5", &[("B", 0), ("C", 9)]);
    topology = parse(&(to_toml(&topology) + "[[lan]]\nname = 'x'\nmembers = ['A', 'B', 'D']"));
    let sound = plan(&topology);
    let rows: Vec<_> =
        Verifier::new(&sound).run().rows.into_iter().map(|row| (row.name, row.tried)).collect();
    let tried =
        [("1 link", 7), ("1 LAN", 1), ("1 port on a LAN", 3), ("1 exit", 2), ("1 exit's port", 2)];
    assert_eq!(rows, tried.map(|(name, count)| (name.to_owned(), count)));

    let mut broken = sound.clone();
    broken.routers[1].labels.iter_mut().for_each(|rule| rule.fallback = None);
    let fault = Verifier::new(&broken).run().faults.swap_remove(0);
    assert_eq!((fault.kind, fault.failures.exits), (FaultKind::Drop, vec![1]));

    let mut broken = sound.clone();
    broken.routers[1]
        .labels
        .iter_mut()
        .for_each(|rule| rule.fallback = rule.fallback.map(|_| rule.label));
    assert!(Verifier::new(&broken).run().fault_count > 0);
}

#[test]
fn a_demand_toward_a_router_that_only_shares_a_prefix_takes_the_nearest_exit() {
    let mut ring = with_exits("AB BC CD DA", &[("B", 0), ("C", 0)]);
    ring.hosts.clear();
    let topology = parse(&(to_toml(&ring) + "[[demand]]\nfrom = 'A'\nto = 'C'\nrate = '5M'"));
    let loads = sidestep_planner::loads(&topology, &plan(&topology));
    assert_eq!(loads.rates(None), [[5e6, 0.0], [0.0; 2], [0.0; 2], [0.0; 2]]);
    assert_eq!(loads.rates(Some(0))[2..], [[0.0, 5e6]; 2]);
}
