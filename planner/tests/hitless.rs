//! Policies whose packets take two paths.

mod support;

use std::collections::BTreeSet;

use fastrand::Rng;
use sidestep_planner::ir::{Hitless, Plan, Risk};
use sidestep_planner::topology::{LinkId, Node, Protection, RouterId, Switch, Topology};
use sidestep_planner::verify::{End, FaultKind, Verifier};
use sidestep_planner::{Depth, Planner, loads, read};
use support::{add_lans_and_exits, plan, random_topology, routers, sketch, trace};

const A_TO_D: &str = "[[policy]]\nname = 'voice'\nfrom = 'A'\nto = 'D'\nhitless = true\n";
/// Its shortest path, A B C D, leaves no second one.
const TRAP: &str = "AB BC CD AC:3 BD:3";

fn policy(plan: &Plan) -> &Hitless {
    &plan.routers[0].hitless[0]
}

fn links(plan: &Plan) -> [Vec<LinkId>; 2] {
    policy(plan).copies.clone().unwrap().map(|copy| copy.links)
}

/// Every path from the last of `visited`, with its cost.
fn all_paths(topology: &Topology, visited: &[RouterId], to: RouterId) -> Vec<(Vec<LinkId>, u32)> {
    let at = visited[visited.len() - 1];
    if at == to {
        return vec![(Vec::new(), 0)];
    }
    let mut paths = Vec::new();
    for (link, end, neighbour) in support::database::links_of(topology, at) {
        if !visited.contains(&neighbour)
            && (neighbour == to || !topology.routers[neighbour].no_transit)
        {
            let rest = all_paths(topology, &[visited, &[neighbour]].concat(), to).into_iter();
            let metric = topology.links[link].ends[end].metric.get();
            paths.extend(rest.map(|(links, cost)| ([vec![link], links].concat(), cost + metric)));
        }
    }
    paths
}

fn risks(topology: &Topology, links: &[LinkId], ends: [RouterId; 2]) -> BTreeSet<String> {
    let mut risks = BTreeSet::new();
    for (id, link) in links.iter().map(|&id| (id, &topology.links[id])) {
        risks.insert(format!("link {id}"));
        risks.extend(link.lan.map(|lan| format!("LAN {lan}")));
        match topology.settings.protect {
            Protection::Node => risks.extend(
                link.routers().iter().filter(|it| !ends.contains(it)).map(|it| it.to_string()),
            ),
            Protection::Srlg => risks.extend(link.srlg.iter().cloned()),
            _ => {}
        }
    }
    risks
}

#[test]
fn no_pair_shares_less_or_costs_less_and_one_copy_survives_each_claimed_failure() {
    let (mut random, mut disjoint, mut sharing) = (Rng::with_seed(17), 0, 0);
    for round in 0..600 {
        let mut topology = random_topology(&mut random);
        if round % 4 == 0 {
            add_lans_and_exits(&mut topology, &mut random);
        }
        topology.settings.protect =
            [Protection::Link, Protection::Node, Protection::Srlg][round % 3];
        topology.settings.max_depth = Depth::new([3, 16][random.usize(..2)]).unwrap();
        topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..10) == 0);
        let to = random.usize(1..topology.routers.len());
        let paths = all_paths(&topology, &[0], to);
        if paths.is_empty() || paths.len() > 200 {
            continue;
        }
        topology.make_hitless(0, Node::Host(to));
        let planned = plan(&topology);

        let risky: Vec<_> =
            paths.iter().map(|(links, cost)| (risks(&topology, links, [0, to]), cost)).collect();
        let rank = |a: usize, b: usize| {
            (risky[a].0.intersection(&risky[b].0).count(), risky[a].1 + risky[b].1)
        };
        let best = (0..paths.len())
            .flat_map(|a| (a..paths.len()).map(move |b| (a, b)))
            .map(|(a, b)| rank(a, b))
            .min()
            .unwrap();
        let [first, second] =
            links(&planned).map(|ours| paths.iter().position(|(links, _)| *links == ours).unwrap());
        let ours = rank(first, second);
        // Where groups of links must be shared, the search weighs a group by its links.
        let has_groups = !topology.lans.is_empty() || topology.settings.protect == Protection::Srlg;
        assert!(ours == best || has_groups && best.0 > 0, "{ours:?} for {best:?} in {topology:?}");
        assert_eq!(policy(&planned).shared.len(), ours.0);
        *(if best.0 == 0 { &mut disjoint } else { &mut sharing }) += 1;

        let report = Verifier::new(&planned).run();
        assert_eq!(report.faults, [], "{topology:?}");
        assert!(report.deepest <= topology.settings.max_depth.get().into());
        assert!(
            ours.0 > 0
                || report.hitless.is_some_and(|it| it.repaired > 0 && it.repaired == it.cases())
        );
    }
    assert!(disjoint > 100 && sharing > 100, "{disjoint} and {sharing}");
}

#[test]
fn a_trace_shows_both_copies_and_a_cut_stops_one() {
    let topology = sketch(TRAP, A_TO_D);
    let traced = trace(&topology, "A", "D", &[["B", "D"]]);
    let mut paths: Vec<_> =
        traced.paths.iter().map(|it| (routers(&topology, it), it.end == End::Delivered)).collect();
    paths.sort();
    assert!(traced.is_hitless);
    assert_eq!(paths, [("A B".into(), false), ("A C D".into(), true)]);
    assert_eq!(support::parse(&read::to_toml(&topology)).policies, topology.policies);
}

#[test]
fn a_bridge_is_named_as_shared() {
    assert_eq!(policy(&plan(&sketch("AB BC AC CD", A_TO_D))).shared, [Risk::Link(3)]);
}

#[test]
fn a_new_plan_leaves_the_surviving_path_alone() {
    // Without AE, the best pair is that of the trap, which has neither of the first two paths.
    let topology = sketch("AB BC CD AC:2 BD:2 AE ED AF:9 FD", A_TO_D);
    let before = plan(&topology);
    assert_eq!(links(&before), [vec![5, 6], links(&before)[1].clone()]);
    let mut running = before.clone();
    for _ in 0..2 {
        let rules: Vec<_> = running.routers.iter().collect();
        let after =
            Planner::new(&topology).keeping_sids_of(&rules).with_links_down(&[5]).plan().unwrap();
        assert_eq!(links(&after)[1], links(&before)[1]);
        assert!(!links(&after)[0].contains(&5) && policy(&after).shared.is_empty());
        assert_eq!(policy(&after).services, policy(&before).services);
        running = after;
    }
}

#[test]
fn the_verifier_finds_copies_that_share_a_link_or_are_both_delivered() {
    let sound = plan(&sketch(TRAP, A_TO_D));
    let kinds =
        |plan: &Plan| Verifier::new(plan).run().faults.iter().map(|it| it.kind).collect::<Vec<_>>();
    let mut joined = sound.clone();
    let [first, second] = joined.routers[0].hitless[0].copies.as_mut().unwrap();
    let service = second.labels[second.labels.len() - 1];
    *second = first.clone();
    *second.labels.last_mut().unwrap() = service;
    assert_eq!(kinds(&joined), [FaultKind::Drop; 2]);

    let mut doubled = sound;
    doubled.routers[3].hitless.clear();
    assert_eq!(kinds(&doubled), [FaultKind::Duplicate]);
}

#[test]
fn both_copies_load_the_network() {
    let peak = |policy: &str| {
        let demand = "[[demand]]\nfrom = 'A'\nto = 'D'\nrate = '1G'\n";
        let mut topology = sketch("AB BC AC CD", &format!("{policy}{demand}"));
        topology.links.iter_mut().for_each(|link| link.capacity = "10G".parse().ok());
        loads(&topology, &plan(&topology)).baseline.peak
    };
    assert_eq!([peak(""), peak(A_TO_D)], [0.1, 0.2]);
}

#[test]
fn a_switch_may_carry_a_copy_but_is_refused_at_an_end() {
    let mut topology = sketch(TRAP, A_TO_D);
    topology.routers[1].switch = Some(Switch::default());
    assert_eq!(plan(&topology).routers[1].format(), 1);
    topology.routers[3].switch = Some(Switch::default());
    let refusal = Planner::new(&topology).plan().unwrap_err().to_string();
    assert!(refusal.starts_with(r#"policy "voice": its egress "D" is a BMv2 switch"#), "{refusal}");
}
