//! The verifier of rules beside FRR, and what it finds of our own plans.

mod support;

use std::sync::Arc;

use fastrand::Rng;
use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::read::lsdb::isis_levels;
use sidestep_planner::standard::verify::{Fault, FaultKind, Hop, Network, Report};
use sidestep_planner::standard::{Paths, RouterPaths, plan_paths};
use sidestep_planner::topology::{Probes, Protection, RouterId, Topology};
use support::{add_lans_and_exits, database, paths_of, random_topology, sketch};

fn rules(topology: &Topology, paths: impl Fn(RouterId) -> RouterPaths) -> Vec<RouterRules> {
    let write = |router| {
        let mut neighbours = database::neighbours(topology, router);
        // All neighbours on one LAN are behind one interface.
        for (neighbour, (link, ..)) in
            neighbours.iter_mut().zip(database::links_of(topology, router))
        {
            if let Some(lan) = topology.links[link].lan {
                neighbour.interface = format!("lan{lan}");
            }
        }
        paths(router).to_rules(&neighbours, Probes::default())
    };
    (0..topology.routers.len()).map(write).collect()
}

fn planned(topology: &Topology) -> Vec<RouterRules> {
    rules(topology, |router| paths_of(topology, router, &[], Protection::Link))
}

fn verify(rules: Vec<RouterRules>) -> Report {
    Network::join(rules).unwrap().verify(&|_, _| ())
}

fn loopback(router: RouterId) -> IpNet {
    Topology::loopbacks(router)[0].into()
}

/// Whether the last router of a fault has no way to the prefix without the failed LAN.
fn is_cut_off(topology: &Topology, fault: &Fault) -> bool {
    let (router, port) = fault.failure.as_ref().unwrap().ends[0];
    let lan = topology.links[database::links_of(topology, router)[port.index()].0].lan;
    let mut reached = vec![fault.path.last().unwrap().router];
    let mut next = 0;
    while let Some(&at) = reached.get(next) {
        let carries = next == 0 || !topology.routers[at].no_transit;
        for (link, _, neighbour) in database::links_of(topology, at) {
            if carries && topology.links[link].lan != lan && !reached.contains(&neighbour) {
                reached.push(neighbour);
            }
        }
        next += 1;
    }
    let own = |router| paths_of(topology, router, &[], Protection::None).own_prefixes;
    !reached.into_iter().any(|router| own(router).contains(&fault.destination))
}

/// Where only a LAN leads on, each member's backup counts on another's port on it. That saves
/// the traffic when one port fails, and loops it when the whole LAN does.
#[test]
fn our_backups_and_their_plain_alternates_fail_only_where_a_lan_cannot_be_avoided() {
    let (mut random, mut repaired) = (Rng::with_seed(23), [0; 2]);
    for round in 0..200 {
        let mut topology = random_topology(&mut random);
        add_lans_and_exits(&mut topology, &mut random);
        topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..12) == 0);
        let without_sr = [random.usize(..2 * topology.routers.len())];
        let protect = [Protection::Link, Protection::Node][round % 2];
        for only_plain in [false, true] {
            let report = verify(rules(&topology, |router| {
                let mut all = paths_of(&topology, router, &without_sr, protect);
                for paths in all.prefixes.values_mut().chain(all.labels.values_mut()) {
                    let backups = &mut Arc::make_mut(paths).backups;
                    backups.retain(|it| !only_plain || it.next_hop.labels.is_empty());
                }
                all
            }));
            let context = format!("round {round}, {without_sr:?} in {topology:?}");
            assert_eq!((report.intact.faults, report.links.faults), (0, 0), "{context}");
            let can_steer = !only_plain && without_sr[0] >= topology.routers.len();
            for fault in &report.faults {
                assert_eq!(fault.kind, FaultKind::Loop, "{context}");
                assert!(!can_steer || is_cut_off(&topology, fault), "{fault:?} in {context}");
            }
            assert_eq!(report.lans.failures, topology.lans.len());
            assert_eq!(report.intact.delivered, report.intact.cases());
            repaired[usize::from(only_plain)] += report.links.delivered + report.lans.delivered;
        }
    }
    assert!(repaired[0] > repaired[1] && repaired[1] > 10_000, "{repaired:?}");
}

#[test]
fn repairs_over_links_of_metric_0_have_no_fault() {
    let mut random = Rng::with_seed(24);
    for _ in 0..200 {
        let mut topology = random_topology(&mut random);
        let usual = verify(planned(&topology));
        // Only toward later routers, since the IGP itself loops round a cycle that costs nothing.
        for link in &mut topology.links {
            let first = link.ends.iter_mut().min_by_key(|end| end.router).unwrap();
            if random.bool() {
                first.metric = sidestep_planner::Metric::new(777).unwrap();
            }
        }
        let report = verify(rules(&topology, |router| {
            let text = database::text(&topology, router, &[]).replace("Metric: 777", "Metric: 0");
            let neighbours = database::neighbours(&topology, router);
            plan_paths(&isis_levels("test", &text).unwrap(), &neighbours, Protection::Link).unwrap()
        }));
        assert_eq!(report.faults, [], "{topology:?}");
        assert_eq!(report.links.unprotected, usual.links.unprotected, "{topology:?}");
    }
}

/// The faults of a ring in which A's paths to B's loopback are changed.
fn faults_with(change: impl Fn(&mut Paths)) -> Vec<(FaultKind, Vec<RouterId>)> {
    let ring = sketch("AB BC CD DE EA", "");
    let report = verify(rules(&ring, |router| {
        let mut all = paths_of(&ring, router, &[], Protection::Link);
        if router == 0 {
            change(Arc::make_mut(all.prefixes.get_mut(&loopback(1)).unwrap()));
        }
        all
    }));
    assert!(report.faults.iter().all(|fault| fault.destination == loopback(1)));
    let routers = |path: &[_]| path.iter().map(|hop: &Hop| hop.router).collect();
    report.faults.iter().map(|fault| (fault.kind, routers(&fault.path))).collect()
}

#[test]
fn a_wrong_label_is_found() {
    let with_repair = |labels: &[u32]| {
        faults_with(|paths| {
            paths.backups[0].next_hop.labels =
                labels.iter().map(|&label| Label::new(label).unwrap()).collect();
        })
    };
    assert_eq!(with_repair(&[20_004, 18_002]), []);
    assert_eq!(with_repair(&[20_004, 17_002]), [(FaultKind::BadLabel, vec![0, 4, 3, 2])]);
    // E sends A's own label back to it.
    assert_eq!(with_repair(&[20_000]), [(FaultKind::Loop, vec![0, 4, 0, 4])]);
    // E's adjacency SID toward A, and then A's unprotected one toward B.
    assert_eq!(with_repair(&[15_002, 15_000]), [(FaultKind::Unrepaired, vec![0, 4, 0])]);
    let in_primary = faults_with(|paths| paths.primaries[0].labels.push(Label::MAX));
    assert_eq!(in_primary, [(FaultKind::BadLabel, vec![0, 1])]);
    let onto_itself = faults_with(|paths| paths.backups[0].next_hop.port = paths.primaries[0].port);
    assert_eq!(onto_itself, [(FaultKind::Unrepaired, vec![0])]);
}

#[test]
fn a_router_that_lacks_the_route_is_found() {
    let line = sketch("AB BC", "");
    for (own, kind) in [(None, FaultKind::NoRoute), (Some("0.0.0.0/0"), FaultKind::Misdelivery)] {
        let report = verify(rules(&line, |router| {
            let mut all = paths_of(&line, router, &[0, 1, 2], Protection::Link);
            if router == 1 {
                all.prefixes.remove(&loopback(2));
                all.own_prefixes.extend(own.map(|net| net.parse::<IpNet>().unwrap()));
            }
            all
        }));
        assert_eq!(Vec::from_iter(report.faults.iter().map(|fault| fault.kind)), [kind]);
    }
}

#[test]
fn a_bridge_is_unprotected_and_a_missing_router_unchecked() {
    let mut rules = planned(&sketch("AB BC CA CD", ""));
    let whole = verify(rules.clone());
    // C has D's two loopbacks behind the bridge, and D three routers' and three subnets.
    assert_eq!((whole.links.failures, whole.links.unprotected), (4, 2 + 9));
    assert_eq!((whole.fault_count(), whole.links.unchecked), (0, 0));
    rules.pop();
    let network = Network::join(rules).unwrap();
    let part = network.verify(&|_, _| ());
    assert_eq!(network.missing(), ["D"]);
    assert_eq!((part.fault_count(), part.intact.unchecked, part.links.unprotected), (0, 3 * 2, 2));
}

#[test]
fn routers_are_joined_by_system_id_or_else_by_name() {
    let mut topology = sketch("AB BC CA", "");
    let without_ids = |mut rules: Vec<RouterRules>| {
        for router in &mut rules {
            router.system_id = None;
            router.ports.iter_mut().flat_map(|it| &mut it.peer).for_each(|it| it.system_id = None);
        }
        rules
    };
    let expected = verify(planned(&topology));
    assert_eq!(verify(without_ids(planned(&topology))), expected);
    topology.routers.iter_mut().for_each(|router| router.name = "debian".into());
    assert_eq!(verify(planned(&topology)), expected);
    assert!(Network::join(without_ids(planned(&topology))).is_err());
}
