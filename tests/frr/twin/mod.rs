//! The same network twice, with agents and without. Each packet must fare the same in both.
//!
//! `SIDESTEP_TWIN_SEED` and `SIDESTEP_TWIN_ROUNDS` choose other rounds, and more of them.
//! `SIDESTEP_TWIN_NO_AGENTS` leaves the agents out, to tell a fault of the test from one of theirs.

mod agents;
mod capture;
mod comparison;
mod convergence;
mod events;
mod network;
mod packets;
mod rounds;
mod routes;
mod routing;
mod settings;
mod topology;
mod twins;

use std::collections::HashSet;
use std::mem::discriminant;

use agents::{Agents, Health};
use capture::Outcome;
use comparison::Aspect;
use events::Event;
use rounds::Round;
use routing::Routing;
use settings::{Kind, Setting};
use topology::{Family, Link};
use twins::Twins;

use crate::support::needs;

const TOOLS: [&str; 5] = ["ip", "nft", "tc", "vtysh", "bird"];
const SEED: u64 = 1;
const ROUNDS: usize = 7;
/// OSPF takes seconds to converge after each change.
const FEWER_ROUNDS: usize = 3;

fn variable<T: std::str::FromStr>(name: &str) -> Option<T> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} is {text:?}, which is not a number")))
}

fn start_agents(twins: &mut Twins, health: Health) -> Option<Agents> {
    let is_wanted = std::env::var_os("SIDESTEP_TWIN_NO_AGENTS").is_none();
    is_wanted.then(|| Agents::start(&mut twins.protected, health, twins.forwarder, twins.routing))
}

/// Twins that lost everything, or never drew an error, would agree too.
fn expect_variety(outcomes: &[Outcome]) {
    let percent = |is_so: &dyn Fn(&Outcome) -> bool| {
        100 * outcomes.iter().filter(|it| is_so(it)).count() / outcomes.len()
    };
    let delivered = percent(&|it| !it.deliveries.is_empty());
    assert!((50..=90).contains(&delivered), "{delivered}% of the packets arrive");
    assert!(percent(&|it| !it.errors.is_empty()) >= 5, "too few packets draw an ICMP error");
    for link in Link::ALL.into_iter().filter(|link| *link != Link::Spare) {
        let crossing = percent(&|it| it.path.iter().any(|seen| seen.link == link));
        assert!(crossing >= 5, "{crossing}% of the packets cross {link:?}");
    }
}

fn play(twins: &mut Twins, round: &Round) {
    twins.forwarder = round.forwarder;
    let agents = start_agents(twins, round.health);
    twins.expect_agreement("with nothing set");
    expect_variety(twins.plain_outcomes());
    let mut are_probes_returned = true;
    for &setting in &round.settings {
        twins.apply(setting);
        twins.expect_agreement(&format!("with {:?} on {}", setting.kind, setting.router));
        are_probes_returned &= !setting.kind.hinders_probes();
        if are_probes_returned {
            agents.iter().for_each(|agents| agents.expect_at_work(&twins.protected));
        }
    }

    agents.iter().for_each(|agents| agents.impair(&mut twins.protected));
    let before = twins.plain_outcomes().to_vec();
    twins.begin(round.event);
    twins.expect_agreement(&format!("after {:?}", round.event));
    assert!(twins.plain_outcomes() != before, "the event made no difference to any packet");
    twins.restore();
    twins.expect_agreement("once all is restored");

    agents.iter().for_each(|agents| agents.relieve(&twins.protected));
    twins.undo_settings();
    twins.expect_agreement("with the settings undone");
    if let Some(agents) = agents {
        if matches!(round.health, Health::Alive | Health::Frozen) {
            agents.expect_at_work(&twins.protected);
        }
        agents.detach(&mut twins.protected);
    }
}

#[test]
fn every_packet_fares_the_same_with_agents_as_without() {
    play_rounds(Routing::IsIs, SEED, ROUNDS);
}

#[test]
fn so_it_does_beside_frrs_ospf() {
    play_rounds(Routing::FrrOspf, SEED + 1, FEWER_ROUNDS);
}

#[test]
fn so_it_does_beside_birds_ospf() {
    play_rounds(Routing::BirdOspf, SEED + 2, FEWER_ROUNDS);
}

#[test]
fn so_it_does_with_static_routes() {
    play_rounds(Routing::Static, SEED, ROUNDS);
}

fn play_rounds(routing: Routing, seed: u64, count: usize) {
    let Some(_turn) = needs(&TOOLS) else { return };
    let seed = variable("SIDESTEP_TWIN_SEED").unwrap_or(seed);
    let count = variable("SIDESTEP_TWIN_ROUNDS").unwrap_or(count);
    let mut twins = Twins::build(routing);
    for (number, round) in (1..).zip(rounds::draw(seed, count, routing)) {
        // The harness shows this if the test fails.
        println!("SIDESTEP_TWIN_SEED={seed}, round {number}: {round:?}");
        play(&mut twins, &round);
    }
}

#[test]
fn the_default_rounds_have_every_setting_event_and_mishap() {
    let rounds = rounds::draw(SEED, ROUNDS, Routing::IsIs);
    for kind in Kind::ALL {
        assert!(rounds.iter().flat_map(|it| &it.settings).any(|it| it.kind == kind), "{kind:?}");
    }
    for health in Health::ALL {
        assert!(rounds.iter().any(|round| round.health == health), "{health:?}");
    }
    let drawn: HashSet<_> = rounds.iter().map(|round| discriminant(&round.event)).collect();
    for event in Event::draw_all(&mut fastrand::Rng::with_seed(SEED)) {
        assert!(drawn.contains(&discriminant(&event)), "{event:?}");
    }
}

#[test]
fn the_comparison_finds_a_planted_fault() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut twins = Twins::build(Routing::IsIs);
    let _agents = start_agents(&mut twins, Health::Alive);
    twins.apply(Setting { kind: Kind::ForwardDrop, router: "b" });
    twins.expect_agreement("before a fault is planted");

    let v4 = Family::V4;
    let (host, through_d) = (Link::HostC.address(v4, "hc"), Link::AD.address(v4, "d"));
    let (b, c) = (v4.loopback("b"), v4.loopback("c"));
    let (direct, over_lan) = (Link::AB.address(v4, "b"), Link::Lan.address(v4, "c"));
    let faults = [
        // It steps round the firewall on b.
        (Aspect::Fate, "a", format!("{host} via {through_d}")),
        (Aspect::Source, "a", format!("{b} via {direct} src {}", v4.loopback("a"))),
        (Aspect::Ttl, "a", format!("{b} via {through_d} src {}", Link::AB.address(v4, "a"))),
        // It keeps to one of two parallel links.
        (Aspect::Path, "b", format!("{host} via {over_lan}")),
        // It changes only the address that c's errors come from.
        (
            Aspect::IcmpError,
            "c",
            format!("{} via {} src {c}", Link::HostE.address(v4, "he"), Link::CE.address(v4, "e")),
        ),
    ];
    // The faults have a table of their own, of which zebra takes no notice.
    for (aspect, router, route) in faults {
        twins.protected.run(&format!(
            "ip_on {router} route add {route} table 99; ip_on {router} rule add priority 1 table 99"
        ));
        let differences = twins.compare();
        assert!(differences.has(aspect), "{route} on {router} went unseen:\n{differences}");
        twins.protected.run(&format!(
            "ip_on {router} rule delete priority 1; ip_on {router} route flush table 99"
        ));
        twins.expect_agreement("once the fault is removed");
    }
}
