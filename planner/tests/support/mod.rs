//! What the planner's tests share.

#![allow(dead_code, reason = "each test file uses a part")]

pub(crate) mod database;

use sidestep_planner::interpret::Flow;
use sidestep_planner::ir::Plan;
use sidestep_planner::read::lsdb::isis_levels;
use sidestep_planner::standard::{RouterPaths, plan_paths};
use sidestep_planner::topology::{End, Node, Protection, RouterId, Topology};
use sidestep_planner::verify::{self, Failures, Path, Trace};
use sidestep_planner::{Metric, Planner, read};

pub(crate) const SIX: &str = include_str!("../../../examples/six.toml");

pub(crate) fn parse(toml: &str) -> Topology {
    let loaded = read::parse("test.toml", toml.as_bytes(), &read::Options::default());
    let mut topology = loaded.unwrap_or_else(|error| panic!("{error}")).topology;
    topology.add_default_hosts();
    topology
}

pub(crate) fn generate(generator: &str) -> Topology {
    let mut topology = read::load(generator, &read::Options::default()).unwrap().topology;
    topology.add_default_hosts();
    topology
}

/// A topology of one-letter routers from links such as `AB`, `AB:3` or `AB:3:5`, and more TOML.
pub(crate) fn sketch(links: &str, more: &str) -> Topology {
    let mut names: Vec<char> = links.chars().filter(char::is_ascii_uppercase).collect();
    names.sort_unstable();
    names.dedup();
    let mut toml: String =
        names.iter().map(|name| format!("[[router]]\nname = '{name}'\n")).collect();
    for link in links.split_whitespace() {
        let mut parts = link.split(':').skip(1);
        let metric = parts.next().unwrap_or("1");
        let reverse = parts.next().unwrap_or(metric);
        let (a, b) = (&link[..1], &link[1..2]);
        toml += &format!(
            "[[link]]\na = '{a}'\nb = '{b}'\nmetric = {metric}\nreverse_metric = {reverse}\n"
        );
    }
    parse(&(toml + more))
}

pub(crate) fn plan(topology: &Topology) -> Plan {
    Planner::new(topology).plan().unwrap()
}

/// As the router would plan them beside FRR.
pub(crate) fn paths_of(
    topology: &Topology,
    router: RouterId,
    without_sr: &[RouterId],
    protect: Protection,
) -> RouterPaths {
    let levels = isis_levels("test", &database::text(topology, router, without_sr)).unwrap();
    plan_paths(&levels, &database::neighbours(topology, router), protect).unwrap()
}

/// Traces between two named nodes, with the links between these pairs of routers down.
pub(crate) fn trace(topology: &Topology, from: &str, to: &str, down: &[[&str; 2]]) -> Trace {
    let router = |name| topology.router_of(topology.node_named(name).unwrap());
    let links =
        down.iter().flat_map(|[a, b]| topology.links_between(router(a), router(b))).collect();
    let to: Node = topology.node_named(to).unwrap();
    verify::trace(
        &plan(topology),
        router(from),
        topology.prefixes_of(to)[0],
        Flow::All,
        &Failures::new(links, vec![]),
    )
}

pub(crate) fn routers(topology: &Topology, path: &Path) -> String {
    path.hops.iter().map(|hop| &*topology.routers[hop.router].name).collect::<Vec<_>>().join(" ")
}

pub(crate) fn stacks(path: &Path) -> Vec<Vec<u32>> {
    path.hops.iter().map(|hop| hop.stack.iter().map(|label| label.get()).collect()).collect()
}

/// A small multigraph with asymmetric metrics and risk groups, not always connected.
pub(crate) fn random_topology(random: &mut fastrand::Rng) -> Topology {
    let count = random.u8(3..=8);
    let most_metric = [1, 3, 10][random.usize(..3)];
    let links: Vec<_> = (0..random.u8(count - 1..=2 * count))
        .map(|_| {
            let a = random.u8(..count);
            let b = (a + random.u8(1..count)) % count;
            let metric = random.u32(1..=most_metric);
            let reverse = if random.bool() { metric } else { random.u32(1..=most_metric) };
            format!("{}{}:{metric}:{reverse}", char::from(b'A' + a), char::from(b'A' + b))
        })
        .collect();
    let mut topology = sketch(&links.join(" "), "");
    for link in &mut topology.links {
        link.srlg =
            ["x", "y", "z"].into_iter().filter(|_| random.u8(..5) == 0).map(Into::into).collect();
    }
    topology
}

/// Adds up to two LANs, and up to two prefixes that several routers have.
pub(crate) fn add_lans_and_exits(topology: &mut Topology, random: &mut fastrand::Rng) {
    let some_routers = |random: &mut fastrand::Rng, count: usize| {
        let mut routers: Vec<_> = (0..count).collect();
        random.shuffle(&mut routers);
        routers.truncate(random.usize(2..=4));
        routers
    };
    for name in ["one", "two"].into_iter().take(random.usize(..=2)) {
        let members = some_routers(random, topology.routers.len()).into_iter();
        let members: Vec<_> =
            members.map(|router| End::new(router, Metric::new(random.u8(1..4)).unwrap())).collect();
        topology.add_lan(name, &members);
    }
    for prefix in ["0.0.0.0/0", "192.0.2.0/24"].into_iter().take(random.usize(1..=2)) {
        let prefix = prefix.parse().unwrap();
        for router in some_routers(random, topology.routers.len()) {
            let metric = Metric::new(random.u8(..12).saturating_sub(5));
            topology.routers[router].prefixes.push(prefix);
            topology.routers[router].prefix_metrics.extend(metric.map(|metric| (prefix, metric)));
        }
    }
}
