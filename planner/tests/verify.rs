//! The verifier passes sound plans, fails corrupt ones, and models the whole ladder.

mod support;

use serde_json::{Value, json};
use sidestep_planner::Planner;
use sidestep_planner::interpret::DropReason;
use sidestep_planner::ir::{Delta, Plan};
use sidestep_planner::topology::Node;
use sidestep_planner::verify::{self, End, Failures, FaultKind, Flow, Verifier, Way};
use support::{SIX, generate, parse, plan, random_topology, routers, sketch, trace};

/// The faults of the six-router plan, saved, with one router's rules edited.
fn faults_after(router: usize, edit: impl FnOnce(&mut Value)) -> Vec<FaultKind> {
    let mut saved =
        serde_json::to_value(plan(&parse(&format!("{SIX}\n[network]\nmax_depth = 3")))).unwrap();
    edit(&mut saved["routers"][router]);
    let report = Verifier::new(&Plan::from_json(&saved.to_string()).unwrap()).run();
    assert!(report.faults.iter().all(|fault| !fault.path.hops.is_empty()));
    report.faults.iter().map(|fault| fault.kind).collect()
}

fn rule<'a>(rules: &'a mut Value, table: &str, label: u32) -> &'a mut Value {
    rules[table].as_array_mut().unwrap().iter_mut().find(|rule| rule["label"] == label).unwrap()
}

#[test]
fn each_kind_of_corruption_is_found() {
    use FaultKind::{Drop, ExcessDepth, Loop, Misdelivery, NoOwner, Unrepaired};
    let set_label =
        |action: Value| move |rules: &mut Value| rule(rules, "labels", 104)["action"] = action;
    let set_repair = |labels: Value| {
        move |rules: &mut Value| rule(rules, "failover", 104)["alternatives"][0]["labels"] = labels
    };
    assert_eq!(faults_after(1, |_| ()), []);
    for (kind, found) in [
        (Loop, faults_after(1, set_label(json!({"continue": [0]})))),
        (Loop, faults_after(1, set_label(json!({"continue": [1, 0]})))),
        (Misdelivery, faults_after(1, set_label(json!("pop")))),
        (Drop, faults_after(1, set_label(json!({"binding": [104]})))),
        (ExcessDepth, faults_after(1, set_label(json!({"binding": [105, 106, 106, 104]})))),
        (Drop, faults_after(1, |rules| rule(rules, "labels", 104)["label"] = json!(999))),
        (NoOwner, faults_after(0, |rules| rules["prefixes"] = json!([]))),
        (Unrepaired, faults_after(0, |rules| rules["failover"] = json!([]))),
        // One equal-cost branch of this repair comes back to the dead link.
        (Unrepaired, faults_after(0, set_repair(json!([104])))),
        (ExcessDepth, faults_after(0, set_repair(json!([103, 105, 106, 104])))),
    ] {
        assert!(found.contains(&kind), "{kind:?} is not among {found:?}");
    }
}

#[test]
fn a_malformed_saved_plan_is_refused() {
    let saved = serde_json::to_string(&plan(&parse(SIX))).unwrap();
    for (from, to, complaint) in [
        ("\"format\":1", "\"format\":3", "upgrade"),
        ("\"continue\":[0]", "\"continue\":[9]", "missing port"),
        ("\"routers\":[0,1]", "\"routers\":[0,77]", "link 0"),
        ("\"sid\":101", "\"sid\":3", "from 16 to 1048575"),
    ] {
        let error = Plan::from_json(&saved.replacen(from, to, 1)).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}

#[test]
fn no_set_of_failures_makes_a_loop_and_the_igp_saves_every_connected_pair() {
    let mut random = fastrand::Rng::with_seed(3);
    for round in 0..40 {
        let mut topology = random_topology(&mut random);
        topology.settings.igp = Some(round % 2 == 0);
        let report = Verifier::new(&plan(&topology)).with_failures(3, 0).run();
        assert_eq!(report.faults, []);
        assert!(report.rows.iter().all(|row| row.is_exhaustive() && row.looping == 0));
        assert!(round % 2 == 1 || report.rows.iter().all(|row| row.dropped == 0));
    }
}

#[test]
fn repairs_that_hand_a_packet_back_and_forth_stop_after_three() {
    let topology = sketch("AB BC CA AD:9 DB:9", "");
    let path = &trace(&topology, "A", "B", &[["A", "B"], ["C", "B"]]).paths[0];
    let ways: Vec<_> = path.hops.iter().map(|hop| hop.way).collect();
    assert_eq!(routers(&topology, path), "A C A C A D B");
    assert_eq!(ways[..4], [Way::Repair, Way::Repair, Way::Repair, Way::Igp]);
}

#[test]
fn u_turns_are_cut_back_to_the_source() {
    let ring = generate("ring:7");
    let traced = trace(&ring, "R1", "R4", &[["R3", "R4"]]);
    assert_eq!(routers(&ring, &traced.paths[0]), "R1 R2 R3 R2 R1 R7 R6 R5 R4");
    assert_eq!(routers(&ring, &traced.settled.unwrap()[0]), "R1 R7 R6 R5 R4");
}

#[test]
fn traffic_with_no_path_stops_at_the_edge() {
    let topology = sketch("AB BC CD DA CE", "");
    let settled = trace(&topology, "A", "E", &[["C", "E"]]).settled.unwrap();
    assert_eq!(settled.len(), 1);
    assert_eq!(
        (routers(&topology, &settled[0]).as_str(), settled[0].end),
        ("A", End::Dropped(DropReason::NoPath))
    );
}

#[test]
fn too_many_sets_are_sampled_by_seed() {
    let plan = plan(&sketch(&"AB:1 AB:2 AB:3 AB:4 ".repeat(8), ""));
    let run = |seed| Verifier::new(&plan).with_failures(4, seed).run().rows.remove(6);
    let row = run(1);
    assert!(!row.is_exhaustive() && row.possible == 35_960);
    assert_ne!(row, run(2));
}

#[test]
fn the_same_input_gives_the_same_bytes() {
    let mut topology = generate("random:40,60,7");
    topology.settings.max_depth = sidestep_planner::Depth::MIN;
    let saved = || serde_json::to_string(&plan(&topology)).unwrap();
    assert_eq!(saved(), saved());
    assert_eq!(Plan::from_json(&saved()).unwrap(), plan(&topology));
}

#[test]
fn a_delta_carries_only_what_changed() {
    let grid = generate("grid:5x5");
    let (before, after) = (plan(&grid), Planner::new(&grid).with_links_down(&[0]).plan().unwrap());
    for (old, new) in before.routers.iter().zip(&after.routers) {
        assert_eq!(Delta::between(Some(old), new).apply(Some(old)).unwrap(), *new);
        assert_eq!(Delta::between(Some(new), new).changes(), 0);
    }
    assert!(Delta::between(Some(&before.routers[24]), &after.routers[24]).changes() < 5);
}

#[test]
fn sids_survive_a_router_being_added_before_them() {
    let before = plan(&sketch("BC CD DB", ""));
    let running: Vec<_> = before.routers.iter().collect();
    let after = Planner::new(&sketch("AB BC CD DB", "")).keeping_sids_of(&running).plan().unwrap();
    let sids = |plan: &Plan| plan.routers.iter().map(|router| router.sid.get()).collect::<Vec<_>>();
    assert_eq!(sids(&after), [16004, 16001, 16002, 16003]);
}

#[test]
fn under_any_set_of_suspect_links_every_packet_arrives() {
    let mut random = fastrand::Rng::with_seed(13);
    for round in 0..60 {
        let mut topology = random_topology(&mut random);
        topology.settings.protect = ["link", "node", "none", "igp"][round % 4].parse().unwrap();
        topology.settings.igp = Some(round % 4 == 3 || round % 3 == 0);
        topology.settings.max_depth = sidestep_planner::Depth::new([3, 16][round % 5 % 2]).unwrap();
        let report = Verifier::new(&plan(&topology)).with_failures(1, round as u64).run();
        let suspect = report.suspect.unwrap();
        assert_eq!(report.fault_count, 0, "round {round}: {:?}", report.faults.first());
        assert!(suspect.cases() > 0 && suspect.repaired + suspect.left_to_igp == suspect.cases());
    }
}

#[test]
fn policies_survive_every_set_of_suspect_links_too() {
    for repair in ["destination", "next-segment"] {
        let policy = format!(
            "[[policy]]\nfrom = 'P1'\nto = 'P4'\nvia = ['P5', 'P3', 'P6', 'P2']\nrepair = '{repair}'"
        );
        for max_depth in [3, 4, 16] {
            let topology =
                parse(&format!("{SIX}\n[network]\nigp = false\nmax_depth = {max_depth}\n{policy}"));
            let report = Verifier::new(&plan(&topology)).with_failures(1, 1).run();
            assert_eq!(report.fault_count, 0, "{repair}, {max_depth}: {:?}", report.faults.first());
            assert!(report.suspect.is_some_and(|sets| sets.is_exhaustive() && sets.tried == 127));
        }
    }
}

#[test]
fn traffic_avoids_a_suspect_link_only_while_it_has_another_way() {
    let ring = generate("ring:4");
    let path_with = |suspect: Vec<usize>, dead: Vec<usize>| {
        let failures = Failures::new(dead, Vec::new()).with_suspect(suspect);
        let to = ring.prefixes_of(Node::Router(1))[0];
        let traced = verify::trace(&plan(&ring), 0, to, Flow::All, &failures);
        assert_eq!(traced.paths[0].end, End::Delivered);
        routers(&ring, &traced.paths[0])
    };
    let [direct, other] = [1, 3].map(|to| ring.links_between(0, to).next().unwrap());
    assert_eq!(path_with(vec![direct], vec![]), "R1 R4 R3 R2");
    assert_eq!(path_with(vec![direct, other], vec![]), "R1 R2");
    assert_eq!(path_with(vec![other], vec![direct]), "R1 R4 R3 R2");
}

#[test]
fn no_packet_crosses_a_router_without_transit_whatever_fails() {
    let mut random = fastrand::Rng::with_seed(8);
    for round in 0..60 {
        let mut topology = random_topology(&mut random);
        topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..3) == 0);
        topology.settings.balance = (round % 2 == 0).then(Default::default);
        let plan = plan(&topology);
        let report = Verifier::new(&plan).with_failures(2, 0).run();
        assert_eq!(report.faults, []);

        let routers = 0..topology.routers.len();
        for (from, to) in routers.clone().flat_map(|from| routers.clone().map(move |to| (from, to)))
        {
            let failures = Failures::new(vec![random.usize(..topology.links.len())], Vec::new());
            let traced = verify::trace(
                &plan,
                from,
                topology.prefixes_of(Node::Router(to))[0],
                Flow::All,
                &failures,
            );
            let mut crossed =
                traced.paths.iter().flat_map(|path| &path.hops[1..]).map(|hop| hop.router);
            assert!(
                crossed.all(|router| router == to || !topology.routers[router].no_transit),
                "{traced:?}"
            );
        }
    }
}

#[test]
fn a_dual_homed_server_is_no_backup_and_is_told_to_use_its_other_link() {
    // S hangs from A and B, which each have one link to C.
    let mut topology = sketch("AC BC SA SB:2", "");
    topology.routers[3].no_transit = true;
    assert_eq!(Verifier::new(&plan(&topology)).run().faults, []);
    let stranded = &trace(&topology, "A", "C", &[["A", "C"]]).paths[0];
    assert_eq!(stranded.end, End::Dropped(DropReason::NoPath));
    let settled = trace(&topology, "S", "C", &[["A", "C"]]).settled.unwrap();
    assert_eq!(routers(&topology, &settled[0]), "S B C");
}
