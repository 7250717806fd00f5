//! containerlab's `topology` section.

use std::collections::{BTreeMap, HashSet};

use ipnet::IpNet;

use super::Draft;
use super::containerlab_roles::{Servers, bridges, servers};
use super::edge::{Edge, WEIGHTS};
use crate::Metric;
use crate::read::check::is_interface_name;
use crate::read::error::{Fault, Parsed, quote, suggest};
use crate::read::limits::MAX_PORTS;
use crate::read::syntax::{Entry, Value};
use crate::topology::{self, Host, Uplink};

/// Ends that lead out of the lab.
const OUTSIDE: [&str; 3] = ["host", "mgmt-net", "macvlan"];

const TAKEN_FOR_SERVER: &str = "containers taken for servers, which carry no transit (to change that, \
    `convert` the file and remove `transit = false`)";

const HOST_ON_LAN: &str = "hosts on a LAN given a link to each of its routers (to change that, \
    `convert` the file and edit `router`)";

#[derive(Clone)]
struct End<'a> {
    at: usize,
    node: &'a str,
    interface: Option<String>,
    /// IPv4 first.
    addresses: Vec<IpNet>,
}

/// What hangs from one bridge, or from several that are joined.
#[derive(Default)]
struct Segment<'a> {
    routers: Vec<topology::End>,
    hosts: Vec<End<'a>>,
}

pub(super) fn read(topology: &Value, draft: &mut Draft) -> Parsed<()> {
    let nodes = topology.require("nodes")?.entries()?;
    let cables = cables(topology, nodes, draft)?;
    let pairs = Vec::from_iter(cables.iter().map(|(_, [a, b])| [a.node, b.node]));
    let Servers { hosts, multihomed } = servers(topology, nodes, &pairs);
    let bridges = bridges(topology, nodes, &pairs);
    let linked: HashSet<_> = pairs.iter().flatten().copied().collect();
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
    for (link, ends) in cables {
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

/// The links that join two of the lab's nodes.
fn cables<'a>(
    topology: &'a Value,
    nodes: &[Entry],
    draft: &mut Draft,
) -> Parsed<Vec<(&'a Value, [End<'a>; 2])>> {
    let names: HashSet<&str> = nodes.iter().map(|node| &*node.key).collect();
    let mut cables = Vec::new();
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
            Ok(ends) => cables.push((link, ends)),
            Err(_) => draft.warn("links that leave the lab dropped", example),
        }
    }
    Ok(cables)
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
