//! Finds the routers and the links that several levels have in common.

use std::collections::HashMap;

use crate::Metric;
use crate::ir::MAX_PORTS;
use crate::read::lsdb::{Attachment, Database};
use crate::standard::Neighbour;
use crate::topology::{Lan, Link, LinkId, Router, RouterId, Topology};

#[derive(Default)]
pub(super) struct Wiring {
    pub topology: Topology,
    /// By router: each level that it is in, and its position there.
    pub places: Vec<Vec<(usize, usize)>>,
    /// By router and port.
    pub neighbours: Vec<Vec<Neighbour>>,
    pub links: Vec<Vec<LinkId>>,
}

/// What two routers have between them. Each end names its interface after it.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Circuit {
    /// A link of IS-IS may be in both levels. One of OSPF is in one area.
    area: Option<u32>,
    lan: Option<String>,
    /// Its place among parallel links.
    number: usize,
}

impl Circuit {
    fn interface(&self) -> String {
        let Self { area, lan, number } = self;
        format!("{}/{}/{number}", area.unwrap_or_default(), lan.as_deref().unwrap_or_default())
    }
}

impl Wiring {
    /// Also tells each adjacency its interface, by which the planner finds its neighbour.
    pub(super) fn of(levels: &mut [Database]) -> Self {
        let (mut wiring, mut names, mut links) = (Self::default(), HashMap::new(), HashMap::new());
        for (position, level) in levels.iter_mut().enumerate() {
            let routers = wiring.add_routers(position, level, &mut names);
            let mut interfaces = Vec::new();
            for (circuit, ends) in circuits(level) {
                let mut pair = ends.map(|end| routers[end.router]);
                pair.sort_unstable();
                links.entry((pair, circuit.clone())).or_insert_with(|| {
                    wiring.add_link(&circuit, level, ends, &routers);
                });
                for end in ends {
                    let adjacencies = &level.nodes[end.router].adjacencies;
                    let at = adjacencies.iter().position(|it| std::ptr::eq(it, end.adjacency));
                    interfaces.extend(at.map(|at| (end.router, at, circuit.interface())));
                }
            }
            for (node, at, interface) in interfaces {
                level.nodes[node].adjacencies[at].interfaces = vec![interface];
            }
        }
        wiring
    }

    /// Returns each node's router. A router has the same name in every level.
    fn add_routers(
        &mut self,
        position: usize,
        level: &mut Database,
        known: &mut HashMap<String, RouterId>,
    ) -> Vec<RouterId> {
        let mut namesakes = HashMap::<String, usize>::new();
        let mut routers = vec![0; level.nodes.len()];
        for (at, node) in level.nodes.iter_mut().enumerate().filter(|(_, node)| !node.is_lan) {
            let count = namesakes.entry(node.name.clone()).or_default();
            *count += 1;
            if *count > 1 {
                node.name = format!("{}-{count}", node.name);
            }
            routers[at] = *known.entry(node.name.clone()).or_insert_with(|| {
                let (name, no_transit) = (node.name.clone(), node.no_transit);
                self.topology.routers.push(Router { name, no_transit, ..Router::default() });
                self.places.push(Vec::new());
                self.neighbours.push(Vec::new());
                self.links.push(Vec::new());
                self.places.len() - 1
            });
            self.places[routers[at]].push((position, at));
        }
        routers
    }

    fn add_link(
        &mut self,
        circuit: &Circuit,
        level: &Database,
        ends: [Attachment; 2],
        routers: &[RouterId],
    ) {
        let topology = &mut self.topology;
        let mut link = Link::new(routers[ends[0].router], routers[ends[1].router], Metric::MIN);
        link.lan = circuit.lan.as_ref().map(|name| {
            topology.lan_named(name).unwrap_or_else(|| {
                topology.lans.push(Lan { name: name.clone() });
                topology.lans.len() - 1
            })
        });
        for (end, [local, remote]) in link.ends.iter_mut().zip([ends, [ends[1], ends[0]]]) {
            end.metric = Metric::new(local.adjacency.metric).unwrap_or(Metric::MIN);
            self.links[end.router].push(topology.links.len());
            self.neighbours[end.router].push(Neighbour {
                name: level.nodes[remote.router].name.clone(),
                interface: circuit.interface(),
                is_on_lan: circuit.lan.is_some(),
                ..Neighbour::default()
            });
        }
        topology.links.push(link);
    }
}

/// Those of both topologies. On a LAN, each pair of members has one.
fn circuits(level: &Database) -> Vec<(Circuit, [Attachment<'_>; 2])> {
    let area = level.scope.is_ospf.then_some(level.scope.number);
    let mut circuits = Vec::new();
    for is_of_ipv6 in [false, true] {
        let (wiring, mut parallel) = (level.wiring(is_of_ipv6), HashMap::<_, usize>::new());
        for ends in wiring.links {
            let count = parallel.entry(ends.map(|end| end.router)).or_default();
            circuits.push((Circuit { area, lan: None, number: *count }, ends));
            *count += 1;
        }
        for (lan, members) in wiring.lans {
            let circuit = Circuit { area, lan: Some(level.nodes[lan].name.clone()), number: 0 };
            // With more, the planner refuses each member.
            let members = &members[..members.len().min(MAX_PORTS + 2)];
            for (index, &first) in members.iter().enumerate() {
                circuits
                    .extend(members[index + 1..].iter().map(|&it| (circuit.clone(), [first, it])));
            }
        }
    }
    circuits
}
