//! Works out which of containerlab's nodes are servers or bridges. The others are routers.

use std::collections::{HashMap, HashSet};

use petgraph::unionfind::UnionFind;

use crate::read::syntax::{Entry, Value};

/// A `linux` node whose image has one of these in its name is a router, even with one link.
const ROUTING_IMAGES: [&str; 8] =
    ["frr", "bird", "quagga", "bgp", "vyos", "holo", "router", "sidestep"];

pub(super) struct Servers<'a> {
    /// Each has a single link.
    pub hosts: HashSet<&'a str>,
    /// Each has several links, and carries no transit.
    pub multihomed: HashSet<&'a str>,
}

/// What a node, or a layer that it inherits from, says about the node's job.
#[derive(Clone, Copy, Default)]
struct Role {
    is_linux: Option<bool>,
    routes: Option<bool>,
}

impl Role {
    fn of(layer: Option<&Value>) -> Self {
        let setting = |key| Some(layer?.get(key)?.text().ok()?.to_lowercase());
        let routes = |image: String| ROUTING_IMAGES.iter().any(|word| image.contains(word));
        Self {
            is_linux: setting("kind").map(|kind| kind == "linux"),
            routes: setting("image").map(routes),
        }
    }
}

/// Finds the bridges. Those that are joined make one LAN, so each maps to the position in `nodes`
/// of one bridge that stands for them all.
pub(super) fn bridges<'a>(
    topology: &Value,
    nodes: &'a [Entry],
    links: &[[&str; 2]],
) -> HashMap<&'a str, usize> {
    let is_bridge = |node: &Value| {
        let group =
            node.get("group").and_then(|name| topology.get("groups")?.get(name.text().ok()?));
        let mut layers = [Some(node), group, topology.get("defaults")].into_iter().flatten();
        let kind = layers.find_map(|layer| layer.get("kind")?.text().ok());
        matches!(kind, Some("bridge" | "ovs-bridge"))
    };
    let bridges = nodes.iter().zip(0..).filter(|(node, _)| is_bridge(&node.value));
    let mut bridges: HashMap<&str, usize> = bridges.map(|(node, at)| (&*node.key, at)).collect();
    let mut joined = UnionFind::new(nodes.len());
    for ends in links {
        if let [Some(&a), Some(&b)] = ends.map(|node| bridges.get(node)) {
            joined.union(a, b);
        }
    }
    bridges.values_mut().for_each(|bridge| *bridge = joined.find(*bridge));
    bridges
}

/// Finds the plain Linux containers at the edge of the network. A container that has another for
/// a neighbour may route for it, and is then no server.
pub(super) fn servers<'a>(
    topology: &Value,
    nodes: &'a [Entry],
    links: &[[&str; 2]],
) -> Servers<'a> {
    let mut peers: HashMap<&str, Vec<&str>> = HashMap::new();
    for &[a, b] in links {
        peers.entry(a).or_default().push(b);
        peers.entry(b).or_default().push(a);
    }
    let groups = topology.get("groups").and_then(|all| all.entries().ok()).unwrap_or_default();
    let groups: HashMap<&str, Role> =
        groups.iter().map(|group| (&*group.key, Role::of(Some(&group.value)))).collect();
    let linux = Role::of(topology.get("kinds").and_then(|kinds| kinds.get("linux")));
    let defaults = Role::of(topology.get("defaults"));
    let is_plain_linux = |node: &Value| {
        let group = node.get("group").and_then(|name| groups.get(name.text().ok()?).copied());
        let layers = [Role::of(Some(node)), group.unwrap_or_default(), linux, defaults];
        layers.iter().find_map(|layer| layer.is_linux) == Some(true)
            && layers.iter().find_map(|layer| layer.routes) != Some(true)
    };
    let plain =
        nodes.iter().filter(|node| peers.contains_key(&*node.key) && is_plain_linux(&node.value));
    let plain: HashSet<&str> = plain.map(|node| &*node.key).collect();
    let (stubs, others): (HashSet<&str>, HashSet<&str>) =
        plain.iter().partition(|&node| peers[node].len() == 1);
    Servers {
        hosts: stubs.iter().copied().filter(|&stub| !stubs.contains(peers[stub][0])).collect(),
        multihomed: others
            .into_iter()
            .filter(|node| !peers[node].iter().any(|peer| plain.contains(peer)))
            .collect(),
    }
}
