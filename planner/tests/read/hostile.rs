//! Damaged and oversized input ends in an error, never in a panic.

use fastrand::Rng;
use sidestep_planner::read::lsdb::{OspfDaemon, ospf_areas};
use sidestep_planner::read::{self, Options, to_toml};
use sidestep_planner::standard::{Neighbour, plan_paths};
use sidestep_planner::topology::Protection;

use crate::{TOPOLOGIES, assert_refused, demands, parse, text};

const ROUNDS: usize = 1500;
const METRICS: [&str; 5] = ["file", "hops", "distance", "inverse-capacity", "attribute:delay"];
const TOKENS: &str = "[ ] { } ( ) < > \" ' , ; : = # & * \\ / \n \t \r \0 \x1b é 😀 - . 0 -1 1e308 \
                      1e-320 nan inf null 99999999999999999999 <!-- &#0; *router";

fn mutate(original: &[u8], rng: &mut Rng) -> Vec<u8> {
    let tokens: Vec<&str> = TOKENS.split(' ').collect();
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(1..4) {
        let start = rng.usize(..=bytes.len());
        let end = (start + rng.usize(..4) * rng.usize(..4)).min(bytes.len());
        let from = rng.usize(..original.len());
        let (end, insert) = match rng.u8(..10) {
            0 => (bytes.len(), &[][..]),
            1 => (end, &[rng.u8(..)][..]),
            2 | 3 => (end, &[][..]),
            4 | 5 => (end, &original[from..(from + rng.usize(..80)).min(original.len())]),
            _ => (end, tokens[rng.usize(..tokens.len())].as_bytes()),
        };
        bytes.splice(start..end, insert.iter().copied());
    }
    bytes
}

fn assert_printable(error: &read::Error) {
    let message = error.to_string();
    assert!(message.len() < 2000, "{message}");
    assert!(!message.contains(|c: char| c.is_control() && c != '\n'), "{message:?}");
}

#[test]
fn a_mutated_topology_is_refused_or_survives_conversion() {
    let mut rng = Rng::with_seed(1);
    for name in TOPOLOGIES {
        let (original, mut accepted) = (text(name), 0);
        for _ in 0..ROUNDS {
            let bytes = mutate(original.as_bytes(), &mut rng);
            let mut options = Options::default();
            options.metric = METRICS[rng.usize(..METRICS.len())].parse().unwrap();
            match read::parse(name, &bytes, &options) {
                Ok(loaded) => {
                    accepted += 1;
                    let again = parse("again.toml", to_toml(&loaded.topology));
                    assert_eq!(again, Ok(loaded.topology), "{}", String::from_utf8_lossy(&bytes));
                }
                Err(error) => assert_printable(&error),
            }
        }
        assert!(0 < accepted && accepted < ROUNDS, "{name}: {accepted} accepted");
    }
}

#[test]
fn a_daemons_mutated_database_is_refused_or_planned() {
    let mut rng = Rng::with_seed(3);
    for (name, daemon, ids) in [
        ("ospfd.txt", OspfDaemon::Ospfd, [("e1", 2), ("e2", 2), ("e3", 4)]),
        ("ospf6d.txt", OspfDaemon::Ospf6d, [("e1", 2), ("e2", 2), ("e3", 4)]),
        ("bird-ospf2.txt", OspfDaemon::Bird, [("e2", 3), ("e3", 5), ("e13", 9)]),
        ("bird-ospf3.txt", OspfDaemon::Bird, [("e2", 3), ("e3", 5), ("e13", 9)]),
    ] {
        let neighbours = ids.map(|(interface, id)| Neighbour {
            system_id: format!("192.0.2.{id}"),
            interface: interface.into(),
            ..Neighbour::default()
        });
        let (original, mut planned) = (text(name), 0);
        for _ in 0..ROUNDS {
            let bytes = mutate(original.as_bytes(), &mut rng);
            match ospf_areas(daemon, name, &String::from_utf8_lossy(&bytes)) {
                Ok(areas) => {
                    let plan = plan_paths(&areas, &neighbours, Protection::Node);
                    planned += usize::from(plan.is_ok_and(|plan| !plan.prefixes.is_empty()));
                }
                Err(error) => assert_printable(&error),
            }
        }
        assert!(0 < planned && planned < ROUNDS, "{name}: {planned} planned");
    }
}

#[test]
fn a_mutated_matrix_is_read_or_refused() {
    let mut rng = Rng::with_seed(2);
    for name in ["square.csv", "rows.csv", "repetita.demands"] {
        let original = text(name);
        let results = (0..ROUNDS).map(|_| demands::read(mutate(original.as_bytes(), &mut rng)));
        let refused = results.filter_map(Result::err).inspect(assert_printable).count();
        assert!(0 < refused && refused < ROUNDS, "{name}: {refused} refused");
    }
}

#[test]
fn deep_nesting_is_refused() {
    for (name, start, opening) in [
        ("a.gml", "graph [", " a ["),
        ("a.json", "{\"nodes\":", "["),
        ("a.xml", "<graphml>", "<a b='/>'><!-- </a> -->"),
        ("a.yml", "topology:\n", "- "),
        ("a.dot", "graph {", "{"),
    ] {
        assert_refused(
            parse(name, start.to_owned() + &opening.repeat(100_000)),
            "nested more than",
        );
    }
    assert_refused(parse("a.toml", format!("a = {}", "[".repeat(100_000))), "a.toml:1:");
    assert_refused(parse("a.yml", format!("a: {}", "[".repeat(100_000))), "a.yml:1:");
}

#[test]
fn expansion_is_refused() {
    let entities = "<!DOCTYPE g [<!ENTITY a \"aa\"><!ENTITY b \"&a;&a;\">]><graphml>&b;</graphml>";
    assert_refused(parse("a.xml", entities), "entity declarations");
    let doubling = (1..60).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1));
    let yaml = format!("a0: &a0 x\n{}", doubling.collect::<String>());
    assert_refused(parse("a.yml", yaml), "aliases expand");
}

#[test]
fn sizes_have_limits() {
    assert_refused(parse("a.gml", vec![b' '; (64 << 20) + 1]), "limit of 64 MiB");
    let nodes: String = (0..10_001).map(|id| format!("node [ id {id} ] ")).collect();
    let error = parse("a.gml", format!("graph [ {nodes}]")).unwrap_err();
    assert!(error.contains("more than 10000 routers") && error.len() < 400, "{error}");
    let side: String = (0..3000).map(|node| format!("n{node} ")).collect();
    let every_pair = format!("strict graph {{ {{ {side} }} -- {{ {side} }} }}");
    assert_refused(parse("a.dot", every_pair), "more than 4000000 values");
    let attributes: String = (0..65).map(|n| format!(" a{n}=''")).collect();
    assert_refused(parse("a.xml", format!("<graphml{attributes}/>")), "more than 64 attributes");
}
