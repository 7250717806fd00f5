//! Backups from the kernel's own routes, and the diversions of a repair that lasts.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use sidestep_planner::interpret::PortState;
use sidestep_routing::kernel::{Event, Key, NextHop, Object, Origin, Place, Route, Target};
use sidestep_routing::{Exclusion, Gateway, Link, Policy, Unprotected};

use super::support::Router;
use super::{MOMENT, SECOND, net};

fn links() -> Vec<Link> {
    let link = |number| Link {
        name: format!("eth{number}"),
        mtu: 1500,
        is_tunnel: false,
        addresses: Vec::new(),
    };
    (1..=6)
        .map(link)
        .chain([Link { name: "wg0".into(), mtu: 1420, is_tunnel: true, addresses: Vec::new() }])
        .collect()
}

const TUNNEL: u32 = 7;

fn router(has_nat: bool) -> Router {
    let mut router = Router::without_igp(links());
    router.routing.set_policy(Policy { has_nat, ..Policy::default() });
    router
}

fn hop(ifindex: u32, weight: u16) -> NextHop {
    let gateway = (ifindex != TUNNEL).then(|| IpAddr::from([10, 0, ifindex as u8, 1]));
    NextHop { ifindex, gateway, is_encapsulated: false, labels: Vec::new(), weight }
}

fn route(metric: u32, target: Target) -> Route {
    Route { origin: Origin::Other, metric, source: None, mtu: None, target }
}

/// Each next hop is an interface and a weight.
fn add(router: &mut Router, prefix: IpNet, metric: u32, hops: &[(u32, u16)]) -> Route {
    let hops = hops.iter().map(|&(ifindex, weight)| hop(ifindex, weight));
    let route = route(metric, Target::NextHops(hops.collect()));
    router.hear(Event::Route(Key::main(prefix), route.clone(), Place::Last));
    route
}

fn set(router: &mut Router, ifindex: u32, state: PortState) {
    let (port, _) =
        router.routing.neighbours().find(|it| it.1.adjacency.ifindex == ifindex).unwrap();
    router.routing.set_port(router.now, port, state);
    router.wait(MOMENT);
}

/// Each route of ours, with the interfaces of its gateways.
fn diverted(router: &Router) -> Vec<(String, Vec<u32>)> {
    let routes = router.own_routes.iter();
    routes
        .map(|(own, it)| {
            (own.prefix.to_string(), it.gateways.iter().map(|it| it.ifindex).collect())
        })
        .collect()
}

fn default_by(ifindex: u32) -> Vec<(String, Vec<u32>)> {
    ["0.0.0.0/1", "128.0.0.0/1"].map(|half| (half.into(), vec![ifindex])).into()
}

fn everything() -> IpNet {
    net("0.0.0.0/0")
}

#[test]
fn a_gateway_is_watched_only_while_some_route_by_it_has_a_choice() {
    let mut router = router(false);
    add(&mut router, everything(), 10, &[(1, 1)]);
    assert_eq!(router.routing.neighbours().count(), 0);
    assert_eq!(router.routing.gaps()[&Unprotected::OnlyNextHop].count, 1);
    let floating = add(&mut router, everything(), 20, &[(TUNNEL, 1)]);
    assert_eq!((router.routing.neighbours().count(), router.routing.coverage().protected), (2, 1));
    router.hear(Event::RouteGone(Key::main(everything()), floating));
    for (wait, left) in [(SECOND, 2), (59 * SECOND, 2), (SECOND, 0)] {
        router.wait(wait);
        router.routing.expire_neighbours(router.now);
        assert_eq!(router.routing.neighbours().count(), left);
    }
}

#[test]
fn routes_of_higher_metrics_are_backups_in_order_as_far_as_a_blackhole() {
    let mut router = router(false);
    add(&mut router, everything(), 30, &[(3, 1), (4, 2)]);
    add(&mut router, everything(), 10, &[(1, 1)]);
    add(&mut router, everything(), 20, &[(2, 1)]);
    router.hear(Event::Route(Key::main(everything()), route(40, Target::Other), Place::Last));
    add(&mut router, everything(), 50, &[(5, 1)]);
    let ifindexes: BTreeMap<_, _> =
        router.routing.neighbours().map(|(port, it)| (port, it.adjacency.ifindex)).collect();
    let backups = router.group(everything()).unwrap().backups.clone().unwrap();
    let backups: Vec<_> =
        backups.iter().map(|it| (it.rank, ifindexes[&it.hop.port], it.hop.weight)).collect();
    assert_eq!(backups, [(1, 2, 1), (2, 3, 1), (2, 4, 2)]);
}

#[test]
fn a_diversion_lasts_from_a_gateways_death_until_it_is_trusted() {
    let mut router = router(false);
    for ifindex in 1..=3 {
        add(&mut router, everything(), ifindex, &[(ifindex, 1)]);
    }
    set(&mut router, 1, PortState::Suspect);
    assert_eq!(diverted(&router), []);
    set(&mut router, 1, PortState::Dead);
    router.wait(3 * 24 * 3600 * SECOND);
    assert_eq!(diverted(&router), default_by(2));
    set(&mut router, 2, PortState::Dead);
    set(&mut router, 1, PortState::Suspect);
    assert_eq!(diverted(&router), default_by(3));
    set(&mut router, 1, PortState::Up);
    assert_eq!(diverted(&router), []);
}

#[test]
fn a_diversion_goes_with_its_route_and_with_its_last_backup() {
    let mut router = router(false);
    let primary = add(&mut router, everything(), 1, &[(1, 1)]);
    add(&mut router, everything(), 2, &[(2, 1)]);
    set(&mut router, 1, PortState::Dead);
    set(&mut router, 2, PortState::Dead);
    assert_eq!(diverted(&router), []);
    set(&mut router, 2, PortState::Up);
    assert_eq!(diverted(&router), default_by(2));
    router.hear(Event::RouteGone(Key::main(everything()), primary));
    assert_eq!(diverted(&router), []);
}

#[test]
fn an_equal_cost_route_is_diverted_at_once_only_for_nat_or_a_smaller_mtu() {
    for (has_nat, other, is_at_once) in [(true, 2, true), (false, TUNNEL, true), (false, 2, false)]
    {
        let mut router = router(has_nat);
        add(&mut router, everything(), 0, &[(1, 1), (other, 1)]);
        set(&mut router, 1, PortState::Dead);
        assert_eq!(!diverted(&router).is_empty(), is_at_once);
        router.wait(5 * SECOND);
        assert_eq!(diverted(&router), default_by(other));
    }
}

#[test]
fn nothing_is_diverted_where_that_would_change_more_than_the_dead_hops_flows() {
    let mut router = router(true);
    router.routing.set_policy(Policy { has_nat: true, suppressed_lengths: BTreeSet::from([0]) });
    add(&mut router, everything(), 0, &[(1, 1), (2, 1)]);
    for id in 1..=3 {
        router.hear(Event::Object(id, Some(Object::NextHop(hop(id, 1)))));
    }
    let group = Object::Group { members: vec![(1, 1), (2, 1), (3, 1)], is_resilient: true };
    router.hear(Event::Object(9, Some(group)));
    router.hear(Event::Route(
        Key::main(net("10.9.0.0/16")),
        route(0, Target::Object(9)),
        Place::Last,
    ));
    assert_eq!(router.routing.coverage().protected, 2);
    set(&mut router, 1, PortState::Dead);
    router.wait(60 * SECOND);
    // The default route has one next hop left, and so no backup.
    assert_eq!((diverted(&router), router.routing.coverage().protected), (Vec::new(), 1));
}

/// The interface that the kernel gives a hash from 0 to 1, by RFC 2992's thresholds.
fn chosen(hops: impl Iterator<Item = (u32, u16)> + Clone, hash: f64) -> u32 {
    let mut left = hash * hops.clone().map(|(_, weight)| f64::from(weight)).sum::<f64>();
    let mut is_it = |&(_, weight): &(u32, u16)| {
        left -= f64::from(weight);
        left < 0.0
    };
    hops.into_iter().find(&mut is_it).unwrap().0
}

#[test]
fn a_diversion_moves_no_flow_of_a_live_next_hop_and_in_ipv4_shares_the_rest_by_weight() {
    const FLOWS: u32 = 4999;
    for seed in 0..100 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let hops: Vec<_> =
            (1..=random.u32(3..=6)).map(|ifindex| (ifindex, random.u16(1..=5))).collect();
        let dead = [random.u32(1..=hops.len() as u32), random.u32(1..=hops.len() as u32)];
        let (mut router, prefix) =
            (router(true), if seed % 2 == 0 { everything() } else { net("::/0") });
        add(&mut router, prefix, 0, &hops);
        dead.iter().for_each(|&ifindex| set(&mut router, ifindex, PortState::Dead));

        let gateways = &router.own_routes.values().next().unwrap().gateways;
        let ours = gateways.iter().map(|&Gateway { ifindex, weight, .. }| (ifindex, weight));
        let mut shares = BTreeMap::<u32, f64>::new();
        for hash in (0..FLOWS).map(|flow| (f64::from(flow) + 0.37) / f64::from(FLOWS)) {
            let (before, after) = (chosen(hops.iter().copied(), hash), chosen(ours.clone(), hash));
            assert!(
                !dead.contains(&after) && (before == after || dead.contains(&before)),
                "seed {seed}"
            );
            *shares.entry(after).or_default() += 1.0 / f64::from(FLOWS);
        }
        let live = || hops.iter().filter(|(ifindex, _)| !dead.contains(ifindex));
        let total: f64 = live().map(|&(_, weight)| f64::from(weight)).sum();
        for &(ifindex, weight) in live().filter(|_| prefix.addr().is_ipv4()) {
            assert!((shares[&ifindex] - f64::from(weight) / total).abs() < 0.01, "seed {seed}");
        }
    }
}

#[test]
fn an_excluded_next_hop_is_neither_protected_nor_a_backup() {
    let mut router = router(false);
    add(&mut router, everything(), 1, &[(1, 1)]);
    add(&mut router, everything(), 2, &[(2, 1)]);
    let exclusion = |ifindex, is_on| Exclusion { ifindex, address: None, is_on };
    for (exclusions, is_protected) in [
        (vec![exclusion(Some(1), true)], false),
        (vec![exclusion(Some(2), true)], false),
        (vec![exclusion(Some(3), true)], true),
        (vec![exclusion(Some(2), true), exclusion(None, false)], true),
    ] {
        router.routing.set_links((1..).zip(links()).collect(), exclusions);
        router.wait(MOMENT);
        let reason = router.group(everything()).unwrap().backups.clone().err();
        assert_eq!(reason, (!is_protected).then_some(Unprotected::Excluded));
    }
}
