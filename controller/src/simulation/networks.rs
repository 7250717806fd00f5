//! The networks that schedules run on. Each stays in one piece without any one link or LAN.

use ipnet::IpNet;
use sidestep_planner::read;
use sidestep_planner::topology::{Node, RouterId, Topology};

const GENERATED: [&str; 4] = ["ring:4", "ring:5", "grid:2x3", "mesh:4"];
const RING: &str = r#"link = [
    { a = "A", b = "B" }, { a = "B", b = "C" }, { a = "C", b = "D" }, { a = "D", b = "E" }, { a = "E", b = "A" },
]"#;
const LAN: &str = r#"lan = [{ name = "core", members = ["A", "C", "D"] }]"#;
const HITLESS: &str = r#"policy = [{ from = "A", to = "C", hitless = true }, { from = "D", to = "B", hitless = true }]"#;
const SHARED_PREFIX: &str = "203.0.113.0/24";

/// Half are rings with some of a LAN, a prefix with two exits, and hitless policies. It also
/// returns how the network was made.
pub(super) fn draw(random: &mut fastrand::Rng) -> (String, Topology) {
    let options = read::Options::default();
    let (source, loaded) = if random.bool() {
        let name = GENERATED[random.usize(..GENERATED.len())];
        (name.to_owned(), read::load(name, &options))
    } else {
        let features = random.u8(1..8);
        let part = |bit: u8, text| if features & bit != 0 { text } else { "" };
        let router = |(name, number): (char, u8)| {
            let is_exit = features & 4 != 0 && "BD".contains(name);
            let shared = if is_exit { format!(", '{SHARED_PREFIX}'") } else { String::new() };
            format!("[[router]]\nname = '{name}'\nprefixes = ['10.7.{number}.0/24'{shared}]\n")
        };
        let routers: String = ('A'..='E').zip(1..).map(router).collect();
        let text = [RING, part(1, LAN), part(2, HITLESS), &routers].join("\n");
        let loaded = read::parse("network.toml", text.as_bytes(), &options);
        (text, loaded)
    };
    let mut topology = loaded.unwrap().topology;
    topology.add_default_hosts();
    (source, topology)
}

pub(super) fn is_plain(topology: &Topology) -> bool {
    let has_more = |router| topology.has_lans_or_exits(router);
    topology.policies.is_empty() && !(0..topology.routers.len()).any(has_more)
}

pub(super) fn destinations(topology: &Topology) -> Vec<(IpNet, Vec<RouterId>)> {
    let (ids, shared) = (0..topology.routers.len(), SHARED_PREFIX.parse().unwrap());
    let exits: Vec<_> =
        ids.clone().filter(|&id| topology.routers[id].prefixes.contains(&shared)).collect();
    let own = |id| {
        let mut prefixes = topology.prefixes_of(Node::Router(id)).into_iter();
        (prefixes.find(|prefix| *prefix != shared).unwrap(), vec![id])
    };
    ids.map(own).chain((!exits.is_empty()).then_some((shared, exits))).collect()
}
