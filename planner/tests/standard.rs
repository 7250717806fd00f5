//! Routers that each plan for themselves, from an IS-IS database.

mod support;

use std::sync::Arc;

use fastrand::Rng;
use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::interpret::{Action, Flow, LivePorts, Packet, Visit};
use sidestep_planner::ir::{Alternative, Delta, LabelAction, PortId, RouterRules};
use sidestep_planner::read::lsdb::isis_levels;
use sidestep_planner::standard::{Neighbour, NextHop, Paths, RouterPaths, plan_paths};
use sidestep_planner::topology::{LinkId, Probes, Protection, RouterId, Topology};
use support::{add_lans_and_exits, database, paths_of, random_topology, sketch};

struct Network {
    topology: Topology,
    rules: Vec<RouterRules>,
}

fn loopback(router: RouterId, family: usize) -> IpNet {
    Topology::loopbacks(router)[family].into()
}

fn numbers(labels: &[Label]) -> Vec<u32> {
    labels.iter().map(|label| label.get()).collect()
}

/// The ports for which a prefix has a failover entry, by its label or by its group.
fn protected_ports(rules: &RouterRules, to: IpNet) -> Vec<PortId> {
    let Some(rule) = rules.prefix_rule(to) else { return Vec::new() };
    let of_label = rules.failover.iter().filter(|entry| rule.push.first() == Some(&entry.label));
    let of_group = rules.group_of(rule).into_iter().flat_map(|group| &group.failover);
    of_label.map(|entry| entry.port).chain(of_group.map(|entry| entry.port)).collect()
}

impl Network {
    fn new(topology: Topology, without_sr: &[RouterId], protect: Protection) -> Self {
        let plan = |router| {
            let neighbours = database::neighbours(&topology, router);
            let paths = paths_of(&topology, router, without_sr, protect);
            let rules = paths.to_rules(&neighbours, Probes::default());
            rules.check().unwrap();
            assert_eq!(
                serde_json::from_value::<RouterRules>(serde_json::json!(rules)).unwrap(),
                rules
            );
            rules
        };
        Self { rules: (0..topology.routers.len()).map(plan).collect(), topology }
    }

    /// The dearest of a packet's branches, if all arrive. A loop fails the test.
    fn cost(
        &self,
        at: RouterId,
        packet: Packet,
        to: IpNet,
        dead: &[LinkId],
        hops: u32,
    ) -> Option<u32> {
        assert!(hops < 40, "a loop toward {to} with {dead:?} down in {:?}", self.topology);
        let (rules, links) = (&self.rules[at], database::links_of(&self.topology, at));
        if packet.stack.is_empty()
            && rules.is_exit(rules.prefix_rule(to).filter(|it| it.prefix == to)?)
        {
            return Some(
                self.topology.routers[at].prefix_metrics.get(&to).map_or(0, |it| it.get()),
            );
        }
        let ports = rules.port_ids().filter(|(port, _)| dead.contains(&links[port.index()].0));
        let dead_ports: Vec<_> = ports.map(|(port, _)| port).collect();
        let conditions = &LivePorts(|port| !dead_ports.contains(&port));
        let (visit, mut actions) =
            (Visit { rules, conditions, flow: Flow::All, from: None }, Vec::new());
        match packet.stack.is_empty() {
            true => visit.ingress(to, &mut |verdict| actions.push(verdict.action)),
            false => visit.labelled(packet, &mut |verdict| actions.push(verdict.action)),
        }
        let follow = |action| match action {
            Action::Deliver => self.cost(at, Packet::default(), to, dead, hops + 1),
            Action::Forward(port, packet) => {
                let (link, end, neighbour) = links[port.index()];
                Some(
                    self.topology.links[link].ends[end].metric.get()
                        + self.cost(neighbour, packet, to, dead, hops + 1)?,
                )
            }
            _ => None,
        };
        actions.into_iter().map(follow).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// By Bellman and Ford's method, with nothing of the planner's.
    fn shortest(&self, from: RouterId, to: RouterId, dead: &[LinkId]) -> Option<u32> {
        let mut costs = vec![None; self.rules.len()];
        costs[from] = Some(0);
        for _ in 0..costs.len() {
            for (_, link) in
                self.topology.links.iter().enumerate().filter(|(id, _)| !dead.contains(id))
            {
                for [local, remote] in [[0, 1], [1, 0]].map(|ends| ends.map(|end| &link.ends[end]))
                {
                    let carries =
                        local.router == from || !self.topology.routers[local.router].no_transit;
                    let further = costs[local.router]
                        .filter(|_| carries)
                        .map(|cost| cost + local.metric.get());
                    costs[remote.router] = further.into_iter().chain(costs[remote.router]).min();
                }
            }
        }
        costs[to]
    }

    /// What the router sends toward a prefix, and then what it sends if that port is dead.
    fn labels(&self, from: RouterId, to: IpNet) -> [Vec<u32>; 2] {
        let rules = &self.rules[from];
        let rule = rules.label_rule(rules.prefix_rule(to).unwrap().push[0]).unwrap();
        let swap = &rule.swaps.as_ref().unwrap()[0];
        let repair = &rules.failover_entry(swap.port, rule.label).unwrap().alternatives[0];
        [swap, repair].map(|way| numbers(&way.labels))
    }
}

#[test]
fn labels_come_from_the_neighbours_block_and_the_owners_flags() {
    // A and B want their labels popped, C wants its own, and D wants an explicit null.
    let ring = Network::new(sketch("AB BC CD DE EA", ""), &[], Protection::Link);
    assert_eq!(ring.labels(0, loopback(2, 0)), [vec![17_004], vec![20_004]]);
    assert_eq!(ring.labels(0, loopback(1, 0)), [vec![], vec![20_004, 18_002]]);
    assert_eq!(ring.labels(1, loopback(2, 0))[0], [18_004]);
    assert_eq!([0, 1].map(|family| ring.labels(2, loopback(3, family))[0].clone()), [[0], [2]]);
}

#[test]
fn every_repair_at_the_failed_link_is_a_shortest_path() {
    let (mut random, mut repaired) = (Rng::with_seed(16), 0);
    for _ in 0..150 {
        let mut topology = random_topology(&mut random);
        topology.routers.iter_mut().for_each(|router| router.no_transit = random.u8(..8) == 0);
        let network = Network::new(topology, &[], Protection::Link);
        let count = network.rules.len();
        for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
            let prefix = loopback(to, random.usize(..2));
            let cuts = database::links_of(&network.topology, from)
                .into_iter()
                .map(|(link, ..)| vec![link]);
            for dead in cuts.chain([Vec::new()]) {
                let (cost, best) = (
                    network.cost(from, Packet::default(), prefix, &dead, 0),
                    network.shortest(from, to, &dead),
                );
                assert_eq!(
                    cost, best,
                    "{from} to {to} with {dead:?} down in {:?}",
                    network.topology
                );
                repaired += u32::from(best > network.shortest(from, to, &[]));
            }
        }
    }
    assert!(repaired > 1000, "only {repaired} repairs were tried");
}

#[test]
fn lans_anycast_and_prefixes_with_no_sid_survive_any_cut_that_leaves_a_way() {
    let mut random = Rng::with_seed(17);
    for round in 0..120 {
        let mut topology = random_topology(&mut random);
        add_lans_and_exits(&mut topology, &mut random);
        let network = Network::new(topology, &[], [Protection::Link, Protection::Node][round % 2]);
        let topology = &network.topology;
        let links = (0..topology.links.len()).map(|link| vec![link]);
        let lans = (0..topology.lans.len()).map(|lan| topology.links_of_lan(lan).collect());
        for dead in links.chain(lans) {
            for (from, rules) in network.rules.iter().enumerate() {
                for to in rules.prefixes.iter().map(|rule| rule.prefix) {
                    let owns = |rules: &RouterRules| {
                        rules.prefixes.iter().any(|it| it.prefix == to && rules.is_exit(it))
                    };
                    let mut owners =
                        (0..network.rules.len()).filter(|&owner| owns(&network.rules[owner]));
                    let has_way =
                        owners.any(|owner| network.shortest(from, owner, &dead).is_some());
                    let arrives = network.cost(from, Packet::default(), to, &dead, 0).is_some();
                    assert_eq!(
                        arrives, has_way,
                        "{from} to {to} with {dead:?} down in {topology:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn a_router_without_sr_never_gets_a_label() {
    let (mut random, mut repaired) = (Rng::with_seed(18), 0);
    for _ in 0..150 {
        let topology = random_topology(&mut random);
        let count = topology.routers.len();
        let without_sr = [random.usize(..count), random.usize(..count)];
        let network = Network::new(topology, &without_sr, Protection::Link);
        for (from, to) in (0..count).flat_map(|from| (0..count).map(move |to| (from, to))) {
            let (prefix, rules) = (loopback(to, 0), &network.rules[from]);
            assert_eq!(
                network.cost(from, Packet::default(), prefix, &[], 0),
                network.shortest(from, to, &[])
            );
            for port in protected_ports(rules, prefix) {
                let dead = [database::links_of(&network.topology, from)[port.index()].0];
                assert!(
                    network.cost(from, Packet::default(), prefix, &dead, 0).is_some(),
                    "{from} to {to} without {without_sr:?} in {:?}",
                    network.topology
                );
                repaired += 1;
            }
        }
    }
    assert!(repaired > 1000, "only {repaired} repairs were tried");
}

/// A has B in level 1 and C in level 2. Each advertises what it is given.
fn next_hop_of_a(to: &str, [flags_of_b, by_b, by_c]: [&str; 3]) -> Option<usize> {
    let lsp = |name: &str, flags: &str, peer: &str, prefix: &str| {
        let own = if name == "A" { "*" } else { "" };
        format!(
            "{name}.00-00 {own} 99 0x00000002 0xb79e 1051 {flags}\n Hostname: {name}
             Extended Reachability: {peer}.00 (Metric: 1)\n Extended IP Reachability: {prefix}\n"
        )
    };
    let own = "192.0.2.1/32 (Metric: 0)";
    let text = [
        "IS-IS Level-1 link-state database:\n",
        &lsp("A", "0/0/0", "B", own),
        &lsp("B", flags_of_b, "A", by_b),
        "IS-IS Level-2 link-state database:\n",
        &lsp("A", "0/0/0", "C", own),
        &lsp("C", "0/0/0", "A", by_c),
    ];
    let neighbours = ["B", "C"].map(|name| Neighbour {
        name: name.into(),
        interface: name.into(),
        ..Neighbour::default()
    });
    let levels = isis_levels("test", &text.concat()).unwrap();
    let paths = plan_paths(&levels, &neighbours, Protection::Link).unwrap();
    let rules = paths.to_rules(&neighbours, Probes::default());
    let group = rules.group_of(rules.prefix_rule(to.parse().unwrap())?).unwrap();
    Some(group.next_hops[0].port.index())
}

#[test]
fn level_1_beats_level_2_unless_it_is_leaked_and_level_2_silences_the_attached_bit() {
    let [cheap, dear] = ["10.0.0.0/8 (Metric: 1)", "10.0.0.0/8 (Metric: 50)"];
    assert_eq!(next_hop_of_a("10.0.0.0/8", ["0/0/0", dear, cheap]), Some(0));
    assert_eq!(next_hop_of_a("10.0.0.0/8", ["0/0/0", &format!("{cheap} Down"), dear]), Some(1));
    assert_eq!(next_hop_of_a("0.0.0.0/0", ["1/0/0", cheap, cheap]), None);
    assert_eq!(next_hop_of_a("0.0.0.0/0", ["1/0/0", cheap, "0.0.0.0/0 (Metric: 50)"]), Some(1));
    assert_eq!(next_hop_of_a("0.0.0.0/0", ["1/0/1", cheap, cheap]), None);
}

#[test]
fn a_labelled_repair_is_followed_by_a_plain_alternate_if_there_is_one() {
    let backups = |links| {
        let paths = paths_of(&sketch(links, ""), 0, &[], Protection::Link);
        let backups = paths.prefixes[&loopback(1, 0)].backups.iter();
        Vec::from_iter(backups.map(|it| {
            let NextHop { port, labels, needs_last_label } = &it.next_hop;
            assert_eq!(it.failed.index(), 0);
            (port.index(), numbers(labels), *needs_last_label, it.direct_label.map(Label::get))
        }))
    };
    let by_c = |labels: &[u32]| (1, labels.to_vec(), labels.is_empty(), Some(18_002));
    assert_eq!(backups("AB AC CB"), [by_c(&[18_002]), by_c(&[])]);
    // C's own way to B may lead back through A, and only the dearer E's is sure not to.
    assert_eq!(backups("AB AC CD DB"), [by_c(&[18_006, 19_002])]);
    let by_e = (2, vec![], true, Some(20_002));
    assert_eq!(backups("AB AC CD DB AE:9 EB"), [by_c(&[18_006, 19_002]), by_e]);
    assert_eq!(backups("AB AB"), [], "an equal-cost next hop is no backup");
}

#[test]
fn a_probes_label_sends_it_straight_back() {
    let topology = sketch("BC AB AC AD", "");
    let labels = |text: &str| {
        let (levels, neighbours) =
            (isis_levels("test", text).unwrap(), database::neighbours(&topology, 0));
        let paths = plan_paths(&levels, &neighbours, Protection::Link).unwrap();
        Vec::from_iter(paths.probe_labels.into_iter().map(|label| label.map(Label::get)))
    };
    let text = database::text(&topology, 0, &[3]);
    assert_eq!(labels(&text), [Some(15_002), Some(15_002), None]);
    assert_eq!(labels(&text.replace("B:0", "B:1")), [Some(17_000), Some(18_000), None]);
    let ipv6_first = text.replace("F:0 B:0", "F:1 B:0").replace("B:1", "B:0");
    assert_eq!(labels(&ipv6_first), [Some(15_003), Some(15_003), None]);
}

#[test]
fn a_lan_adjacency_sid_that_the_own_lsp_does_not_show_is_switched() {
    let topology = sketch("AB BC", "[[lan]]\nname = 'l'\nmembers = ['A', 'B', 'C']");
    let levels = isis_levels("test", &database::text(&topology, 0, &[])).unwrap();
    let mut neighbours = database::neighbours(&topology, 0);
    neighbours[2].labels.push(15_900);
    let paths = plan_paths(&levels, &neighbours, Protection::Link).unwrap();
    let rules = paths.to_rules(&neighbours, Probes::default());
    let action = LabelAction::Adjacency { port: PortId::new(2).unwrap(), backup: None };
    assert_eq!(rules.label_action(Label::new(15_900).unwrap()), Some(&action));
}

/// A's paths in a triangle, and a way to write them as rules.
fn triangle() -> (RouterPaths, impl Fn(&RouterPaths) -> RouterRules) {
    let topology = sketch("AB AC BC", "");
    let neighbours = database::neighbours(&topology, 0);
    let write = move |paths: &RouterPaths| paths.to_rules(&neighbours, Probes::default());
    (paths_of(&topology, 0, &[], Protection::Link), write)
}

#[test]
fn a_prefix_that_does_not_go_as_its_label_does_has_a_group() {
    let (mut paths, write) = triangle();
    let before = write(&paths);
    let labels = Vec::from_iter(before.labels.iter().map(|rule| rule.label.get()));
    assert_eq!(labels, Vec::from_iter((15_000..15_004).chain(16_000..16_006)), "none is invented");
    assert_eq!(numbers(&before.prefix_rule(loopback(1, 0)).unwrap().push), [16_002]);

    let primaries = paths.prefixes[&loopback(1, 0)].primaries.clone();
    let bare = Arc::new(Paths { primaries, backups: Vec::new() });
    let nets = [loopback(1, 0), "203.0.113.0/24".parse().unwrap()];
    paths.prefixes.extend(nets.map(|net| (net, Arc::new(Paths::clone(&bare)))));
    let after = write(&paths);
    after.check().unwrap();
    let [first, second] = nets.map(|net| after.prefix_rule(net).unwrap());
    assert!(first.push.is_empty() && !after.is_exit(first) && first.group == second.group);
    assert_eq!(after.group_of(first).unwrap().failover, []);

    for [old, new] in [[&before, &after], [&after, &before]] {
        let delta = serde_json::json!(Delta::between(Some(old), new));
        let delta: Delta = serde_json::from_value(delta).unwrap();
        assert_eq!(delta.apply(Some(old)).unwrap(), *new);
    }
    assert_eq!(Delta::between(Some(&after), &after).changes(), 0);
}

#[test]
fn groups_that_cannot_be_run_are_refused() {
    let (paths, write) = triangle();
    let refusal = |spoil: fn(&mut RouterRules)| {
        let mut rules = write(&paths);
        spoil(&mut rules);
        rules.check().unwrap_err().to_string()
    };
    fn stray(hop: &mut Alternative) {
        hop.port = PortId::new(9).unwrap();
    }
    assert!(refusal(|rules| rules.groups.clear()).contains("names a missing group"));
    assert!(refusal(|rules| stray(&mut rules.groups[0].next_hops[0])).contains("missing port"));
    assert!(refusal(|rules| rules.groups.push(rules.groups[0].clone())).contains("same key"));
}
