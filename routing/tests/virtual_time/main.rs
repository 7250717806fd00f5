//! What `Routing` asks for, as the kernel and IS-IS change around it.

mod bgp;
mod kernel_routes;
mod support;

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use ipnet::IpNet;
use sidestep_planner::interpret::PortState;
use sidestep_routing::kernel::{Event, Key, Object, Origin, Place, Route, Target};
use sidestep_routing::{Change, Entry, LabelSupport, OwnKind, Settings, Unprotected, Via};
use support::{DELAY, IGP, Router, SETTINGS, loopback};

const MOMENT: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// Port 0 leads to router 1, and port 1 to router 7.
fn ring() -> Router {
    Router::new("ring:8", SETTINGS)
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn lose_carrier(router: &mut Router, port: usize) {
    router.hear(Event::CarrierLost { ifindex: port as u32 + 1 });
    router.withdraw(port);
}

fn learn_of_failure(router: &mut Router, link: usize) {
    router.down.push(link);
    router.flood();
    router.converge();
}

#[test]
fn a_route_has_the_kernels_next_hop_a_backup_and_a_standby_route() {
    let router = ring();
    let backups = router.group(loopback(2)).unwrap().backups.clone().unwrap();
    assert_eq!(router.primaries(loopback(2)), [0]);
    assert!(backups.iter().all(|it| it.hop.port == 1 && !it.hop.labels.is_empty()));
    assert_eq!(router.standby(loopback(2)), Some(2));
    // The kernel keeps a route with two next hops when it loses one.
    assert_eq!((router.primaries(loopback(4)), router.standby(loopback(4))), (vec![0, 1], None));
    assert_eq!(
        (router.routing.gaps(), router.routing.next_due(router.now)),
        (BTreeMap::new(), None)
    );
}

#[test]
fn a_repair_stays_for_the_delay_once_the_database_shows_the_failure() {
    let mut router = ring();
    lose_carrier(&mut router, 0);
    router.wait(2 * DELAY);
    assert_eq!(router.standby(loopback(1)), Some(2));
    learn_of_failure(&mut router, 0);
    router.wait(DELAY - MOMENT);
    assert_eq!(router.primaries(loopback(1)), [0]);
    router.wait(MOMENT);
    assert_eq!((router.primaries(loopback(1)), router.standby(loopback(1))), (vec![1], None));
}

#[test]
fn another_change_of_the_topology_ends_the_delay() {
    let mut router = ring();
    lose_carrier(&mut router, 0);
    learn_of_failure(&mut router, 0);
    router.wait(SECOND);
    assert_eq!(router.primaries(loopback(3)), [0]);
    learn_of_failure(&mut router, 1);
    assert_eq!(router.primaries(loopback(3)), [1]);
    router.wait(SECOND);
    assert_eq!(router.entries.get(&Key::main(loopback(1))), None);
}

#[test]
fn a_standby_route_does_not_outlast_an_igp_that_never_converges() {
    let mut router = ring();
    lose_carrier(&mut router, 0);
    router.wait(59 * SECOND);
    assert_eq!(router.standby(loopback(1)), Some(2));
    router.wait(SECOND);
    assert_eq!((router.standby(loopback(1)), router.group(loopback(1))), (None, None));
}

#[test]
fn a_route_that_is_withdrawn_with_nothing_failed_takes_its_standby_along() {
    let mut router = ring();
    router.withdraw(0);
    router.wait(20 * MOMENT);
    assert_eq!((router.standby(loopback(1)), router.group(loopback(1))), (None, None));
}

#[test]
fn the_kernel_may_tell_of_a_routes_end_before_its_cause() {
    let mut router = ring();
    router.withdraw(0);
    router.wait(10 * MOMENT);
    router.hear(Event::CarrierLost { ifindex: 1 });
    router.wait(SECOND);
    assert_eq!(router.standby(loopback(1)), Some(2));
}

#[test]
fn a_link_that_is_back_is_avoided_until_its_routes_are() {
    let mut router = ring();
    let is_avoided = |router: &Router| router.routing.neighbours().next().unwrap().1.is_avoided();
    lose_carrier(&mut router, 0);
    router.routing.set_port(router.now, 0, PortState::Up);
    router.wait(SECOND);
    assert!(is_avoided(&router));
    router.converge();
    assert!(!is_avoided(&router));
}

#[test]
fn a_group_keeps_its_id_when_only_its_backup_changes() {
    let mut router = Router::new("ring:5", SETTINGS);
    let (key, before) = (Key::main(loopback(1)), router.group(loopback(1)).cloned());
    let entry = router.entries[&key];
    learn_of_failure(&mut router, 2);
    assert_eq!(router.entries[&key], entry);
    assert_ne!(router.group(loopback(1)).cloned(), before);
    assert_eq!(router.group(loopback(1)).unwrap().backups, Err(Unprotected::NoOtherWay));
}

#[test]
fn a_route_that_is_not_as_planned_is_left_alone_with_the_reason() {
    let mut router = ring();
    let mut add = |prefix, origin, port| {
        let route = router.route(origin, 5, &[port]);
        router.hear(Event::Route(Key::main(prefix), route, Place::First));
    };
    add(net("198.51.100.0/24"), IGP, 1);
    add(loopback(2), Origin::Other, 0);
    let reasons: Vec<_> =
        router.routing.gaps().into_iter().map(|(why, it)| (why, it.first)).collect();
    let expected = [
        (Unprotected::OnlyNextHop, loopback(2)),
        (Unprotected::FirstHopsDiffer, net("198.51.100.0/24")),
    ];
    assert_eq!(reasons, expected);
    assert_eq!(router.standby(loopback(2)), None);
}

#[test]
fn labels_go_only_to_a_neighbour_that_has_returned_a_labelled_probe() {
    let mut router = ring();
    router.routing.set_label_support(1, LabelSupport::Unknown);
    router.wait(MOMENT);
    assert_eq!(router.group(loopback(1)).unwrap().backups, Err(Unprotected::LabelsUnproven));
    assert_eq!(router.standby(loopback(1)), None);
}

#[test]
fn recursive_routes_share_a_group_that_has_their_next_hops_repair() {
    let mut router = ring();
    let prefixes = ["203.0.113.0/25", "203.0.113.128/25"].map(net);
    let to_exit = router.group(loopback(2)).cloned().unwrap();
    let hop = router.next_hop(0, false, to_exit.primaries[0].labels.clone());
    router.hear(Event::Object(7, Some(Object::NextHop(hop))));
    for prefix in prefixes {
        let (origin, target) = (Origin::Bgp, Target::Object(7));
        let route = Route { origin, metric: 20, source: None, mtu: None, target };
        router.hear(Event::Route(Key::main(prefix), route, Place::First));
        assert!(router.changes.contains(&Change::Resolve(prefix)));
        router
            .routing
            .resolve(prefix, vec![Via { address: loopback(2).addr(), labels: Vec::new() }]);
    }
    router.wait(MOMENT);
    let [first, second] = prefixes.map(|prefix| router.entries[&Key::main(prefix)]);
    assert_eq!(first, second);
    let backup = &router.group(prefixes[0]).unwrap().backups.as_ref().unwrap()[0];
    assert_eq!(backup.hop, to_exit.backups.unwrap()[0].hop);

    // The kernel tells nobody that the object and its routes have gone.
    router.hear(Event::CarrierLost { ifindex: 1 });
    router.wait(SECOND);
    assert_eq!(router.standby(prefixes[0]), Some(2));
    router.wait(60 * SECOND);
    assert_eq!(router.group(prefixes[0]), None);
}

#[test]
fn one_new_route_is_one_change() {
    let mut router = ring();
    let key = Key::main(net("198.51.100.0/24"));
    let route =
        Route { origin: Origin::Other, metric: 0, source: None, mtu: None, target: Target::Other };
    router.hear(Event::Route(key, route, Place::First));
    assert_eq!(router.changes, [Change::Entry(key, Some(Entry::Kernel))]);
}

#[test]
fn with_too_little_room_nothing_is_protected_until_there_is_enough() {
    let needed = ring().entries.len();
    let mut router = Router::new("ring:8", Settings { max_routes: needed, ..SETTINGS });
    let (key, route) = (Key::main(net("198.51.100.0/24")), router.route(Origin::Other, 0, &[0]));
    router.hear(Event::Route(key, route.clone(), Place::First));
    assert!(!router.routing.is_complete() && router.own_routes.is_empty());
    assert_eq!(router.routing.gaps()[&Unprotected::NoRoom].count, needed + 1);
    router.hear(Event::RouteGone(key, route));
    assert!(router.routing.is_complete() && router.standby(loopback(1)).is_some());
}

#[test]
fn without_mpls_in_the_kernel_labels_and_the_routes_that_zebra_lost_are_carried() {
    let ring = ring();
    let mut router = Router::starting(ring.topology.clone(), Vec::new(), SETTINGS);
    router.routing.set_kernel_has_mpls(false);
    router.routing.set_rejected(HashSet::from([loopback(3)]));
    router.wait(MOMENT);
    assert!(router.routing.carries_labels());
    assert_eq!(
        router.group(loopback(3)).unwrap().primaries,
        ring.group(loopback(3)).unwrap().primaries
    );
    let own: Vec<_> =
        router.own_routes.iter().map(|(key, it)| (key.prefix, key.kind, it.mtu)).collect();
    assert_eq!(own, [(loopback(3), OwnKind::Carried, Some(1496))]);
}

#[test]
fn after_any_events_a_router_is_as_one_that_has_just_started() {
    for seed in 0..30 {
        let mut router = Router::new(&format!("random:8,14,{seed}"), SETTINGS);
        let (random, own) = (&mut fastrand::Rng::with_seed(seed), router.links());
        for _ in 0..12 {
            let link = random.usize(..router.topology.links.len());
            let (port, was_down) =
                (own.iter().position(|it| *it == link), router.down.contains(&link));
            match port {
                Some(port) if was_down => {
                    router.routing.set_port(router.now, port as u8, PortState::Up)
                }
                Some(port) if random.bool() => lose_carrier(&mut router, port),
                Some(port) => router.routing.set_port(router.now, port as u8, PortState::Dead),
                None => {}
            }
            router.down.retain(|it| *it != link);
            router.down.extend((!was_down).then_some(link));
            let mut steps = [Router::flood, Router::converge];
            random.shuffle(&mut steps);
            for step in steps {
                router.wait(random.u32(..3000) * MOMENT);
                step(&mut router);
            }
        }
        router.wait(61 * SECOND);

        // The fresh one first sees every neighbour, so that its ports have the same numbers.
        let mut fresh = Router::starting(router.topology.clone(), Vec::new(), SETTINGS);
        fresh.down.clone_from(&router.down);
        fresh.flood();
        fresh.converge();
        let by_prefix = |router: &Router| -> BTreeMap<_, _> {
            let prefixes = router.entries.keys().filter_map(|key| key.in_main());
            prefixes.map(|prefix| (prefix, router.group(prefix).cloned())).collect()
        };
        assert_eq!(by_prefix(&router), by_prefix(&fresh), "seed {seed}");
        assert_eq!(router.own_routes, fresh.own_routes, "seed {seed}");
        assert_eq!(router.groups.len(), fresh.groups.len(), "seed {seed}");
    }
}
