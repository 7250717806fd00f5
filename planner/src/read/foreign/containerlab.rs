//! containerlab's `topology` section.

use std::collections::{BTreeMap, HashMap, HashSet};

use ipnet::IpNet;
use petgraph::unionfind::UnionFind;

use super::Draft;
use super::edge::{Edge, WEIGHTS};
use crate::Metric;
use crate::read::check::is_interface_name;
use crate::read::error::{Fault, Parsed, quote, suggest};
use crate::read::limits::MAX_PORTS;
use crate::read::syntax::{Entry, Value};
use crate::topology::{self, Host, Uplink};

/// Ends that lead out of the lab.
const OUTSIDE: [&str; 3] = ["host", "mgmt-net", "macvlan"];
/// A `linux` node whose image has one of these in its name is a router, even with one link.
const ROUTING_IMAGES: [&str; 8] =
    ["frr", "bird", "quagga", "bgp", "vyos", "holo", "router", "sidestep"];

const TAKEN_FOR_SERVER: &str = "containers taken for servers, which carry no transit (to change that, \
    `convert` the file and remove `transit = false`)";

const HOST_ON_LAN: &str = "hosts on a LAN given a link to each of its routers (to change that, \
    `convert` the file and edit `router`)";

struct Servers<'a> {
    /// Each has a single link.
    hosts: HashSet<&'a str>,
    multihomed: HashSet<&'a str>,
}

#[derive(Clone)]
struct End<'a> {
    at: usize,
    node: &'a str,
    interface: Option<String>,
    /// IPv4 first.
    addresses: Vec<IpNet>,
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

/// What hangs from one bridge, or from several that are joined.
#[derive(Default)]
struct Segment<'a> {
    routers: Vec<topology::End>,
    hosts: Vec<End<'a>>,
}

pub(super) fn read(topology: &Value, draft: &mut Draft) -> Parsed<()> {
    let nodes = topology.require("nodes")?.entries()?;
    let wires = wires(topology, nodes, draft)?;
    let Servers { hosts, multihomed } = servers(topology, nodes, &wires);
    let bridges = bridges(topology, nodes, &wires);
    let linked: HashSet<_> = wires.iter().flat_map(|(_, ends)| ends).map(|end| end.node).collect();
    let is_router =
        |node: &&Entry| !hosts.contains(&*node.key) && !bridges.contains_key(&*node.key);
    for node in nodes.iter().filter(is_router) {
        if !linked.is_empty() && !linked.contains(&*node.key) {
            draft.warn("nodes without a link dropped", &node.key);
            continue;
        }
        let router =
            draft.add_router(&Value::word(node.at, &node.key), None, position(&node.value))?;
        if multihomed.contains(&*node.key) {
            draft.router_mut(router).no_transit = true;
            draft.warn(TAKEN_FOR_SERVER, &node.key);
        }
    }
    let mut segments = BTreeMap::<_, Segment>::new();
    for (link, ends) in wires {
        let attach = |side: usize| {
            let End { at, node, interface, addresses } = ends[side].clone();
            let plain = topology::End::new(draft.router(&Value::word(at, node))?, Metric::MIN);
            Ok(topology::End { interface, address: addresses.first().map(IpNet::addr), ..plain })
        };
        let is_host = ends.each_ref().map(|end| hosts.contains(end.node));
        match ends.each_ref().map(|end| bridges.get(end.node)) {
            [Some(_), Some(_)] => {}
            [Some(&bridge), None] | [None, Some(&bridge)] => {
                let side = usize::from(bridges.contains_key(ends[0].node));
                let segment = segments.entry(bridge).or_default();
                if is_host[side] {
                    segment.hosts.push(ends[side].clone());
                } else {
                    let metric = weight(link, side).map_or(Ok(Metric::MIN), lan_metric)?;
                    segment.routers.push(topology::End { metric, ..attach(side)? });
                }
            }
            [None, None] if is_host.contains(&true) => {
                let side = usize::from(is_host[1]);
                let topology::End { router, interface, .. } = attach(1 - side)?;
                draft.add_host(link.at, Host { router, interface, ..ends[side].host() });
            }
            [None, None] => {
                let mut edge = Edge::new(link.at, 0, 0);
                edge.link.ends = [attach(0)?, attach(1)?];
                draft.add_edge(edge, &attributes(link))?;
            }
        }
    }
    segments.into_iter().for_each(|(bridge, segment)| segment.add_to(draft, &nodes[bridge]));
    Ok(())
}

impl End<'_> {
    fn host(&self) -> Host {
        Host { name: self.node.into(), addresses: self.addresses.clone(), ..Host::default() }
    }
}

impl Segment<'_> {
    fn add_to(mut self, draft: &mut Draft, bridge: &Entry) {
        let mut seen = HashSet::new();
        self.routers.retain(|member| seen.insert(member.router));
        // A port faces routers or hosts, so hosts on a LAN get ports of their own.
        let mut interface = match &mut self.routers[..] {
            [] => return draft.warn("bridges with no router dropped", &bridge.key),
            [only] => only.interface.take(),
            _ => None,
        };
        for end in self.hosts {
            let uplink = |member: &topology::End| Uplink {
                router: member.router,
                interface: interface.take(),
                switch_port: None,
            };
            let mut host = end.host();
            host.set_uplinks(self.routers.iter().take(MAX_PORTS).map(uplink));
            if host.is_multihomed() {
                draft.warn(HOST_ON_LAN, end.node);
            }
            draft.add_host(end.at, host);
        }
        if self.routers.len() > 1 {
            draft.add_lan(bridge.at, &bridge.key, self.routers);
        }
    }
}

/// For each bridge, the position among the nodes of one that stands for all that are joined to it.
fn bridges<'a>(
    topology: &Value,
    nodes: &'a [Entry],
    wires: &[(&Value, [End; 2])],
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
    for (_, ends) in wires {
        if let [Some(&a), Some(&b)] = ends.each_ref().map(|end| bridges.get(end.node)) {
            joined.union(a, b);
        }
    }
    bridges.values_mut().for_each(|bridge| *bridge = joined.find(*bridge));
    bridges
}

/// The links that join two of the lab's nodes.
fn wires<'a>(
    topology: &'a Value,
    nodes: &[Entry],
    draft: &mut Draft,
) -> Parsed<Vec<(&'a Value, [End<'a>; 2])>> {
    let names: HashSet<&str> = nodes.iter().map(|node| &*node.key).collect();
    let mut wires = Vec::new();
    for link in topology.find(&["links"]).map(Value::list).transpose()?.unwrap_or_default() {
        let ends = match link.get("endpoint") {
            Some(only) => vec![end(only, Vec::new())?],
            None => match link.require("endpoints")?.list()? {
                [a, b] => vec![end(a, addresses(link, 0))?, end(b, addresses(link, 1))?],
                _ => return Err(link.fault("a link has two endpoints")),
            },
        };
        let (inside, outside): (Vec<_>, Vec<_>) =
            ends.into_iter().partition(|end| names.contains(end.node));
        if let Some(end) = outside.iter().find(|end| !OUTSIDE.contains(&end.node)) {
            let hint = suggest(end.node, names.iter().copied());
            return Err(Fault::new(end.at, format!("unknown node {}{hint}", quote(end.node))));
        }
        let example = inside.first().map_or("host", |end| end.node);
        match inside.try_into() {
            Ok(ends) => wires.push((link, ends)),
            Err(_) => draft.warn("links that leave the lab dropped", example),
        }
    }
    Ok(wires)
}

fn end(value: &Value, addresses: Vec<IpNet>) -> Parsed<End<'_>> {
    let (node, interface) = match value.text() {
        Ok(text) => {
            text.split_once(':').map_or_else(|| value.expected("\"NODE:INTERFACE\""), Ok)?
        }
        Err(_) => (value.require("node")?.text()?, value.require("interface")?.text()?),
    };
    // A vendor's alias, such as ethernet-1/1, is not the name that Linux sees.
    let interface = is_interface_name(interface).then(|| interface.to_owned());
    Ok(End { at: value.at, node, interface, addresses })
}

/// Plain Linux containers at the edge. One that has another for a neighbour may route for it.
fn servers<'a>(topology: &Value, nodes: &'a [Entry], wires: &[(&Value, [End; 2])]) -> Servers<'a> {
    let mut peers: HashMap<&str, Vec<&str>> = HashMap::new();
    for (_, [a, b]) in wires {
        peers.entry(a.node).or_default().push(b.node);
        peers.entry(b.node).or_default().push(a.node);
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

/// From the link's `ipv4` or `ipv6`, which lists both ends', or from the endpoint's own.
fn addresses(link: &Value, side: usize) -> Vec<IpNet> {
    let of_family = |family| {
        let listed = |key| link.get(key)?.list().ok()?.get(side);
        let text = listed(family).or_else(|| listed("endpoints")?.get(family))?.text().ok()?.trim();
        text.parse().ok().or_else(|| Some(text.parse::<std::net::IpAddr>().ok()?.into()))
    };
    ["ipv4", "ipv6"].into_iter().filter_map(of_family).collect()
}

fn variables(owner: &Value) -> &Value {
    owner.find(&["vars", "labels"]).unwrap_or(owner)
}

/// An endpoint's own weight, or else its link's.
fn weight(link: &Value, side: usize) -> Option<&Value> {
    let end = link.get("endpoints").and_then(|ends| ends.list().ok()?.get(side));
    end.into_iter().chain([link]).find_map(|owner| variables(owner).find(&WEIGHTS))
}

fn lan_metric(weight: &Value) -> Parsed<Metric> {
    let whole = weight.numeric().ok().filter(|number| number.fract() == 0.0);
    let metric = whole.and_then(|number| Metric::new(number as i64).ok());
    metric.map_or_else(|| weight.expected("a whole metric above zero"), Ok)
}

/// The link's variables, with a weight for each direction if its endpoints have their own.
fn attributes(link: &Value) -> Value {
    let weights = [0, 1].map(|side| weight(link, side));
    if weights[0].map(|it| it.at) == weights[1].map(|it| it.at) {
        return variables(link).clone();
    }
    let entry = |(key, weight): (&str, Option<&Value>)| {
        Entry::new(key, weight.cloned().unwrap_or_else(|| Value::word(link.at, "1")))
    };
    Value::table(
        link.at,
        ["metric", "reverse_metric"].into_iter().zip(weights).map(entry).collect(),
    )
}

fn position(node: &Value) -> Option<[f64; 2]> {
    let label = |key| node.get("labels")?.get(key)?.numeric().ok();
    Some([label("graph-posX")?, 0.0 - label("graph-posY")?])
}
