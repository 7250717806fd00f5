//! Our rules beside the routes that FRR computes from the same database.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use ipnet::IpNet;
use sidestep_agent::Vty;
use sidestep_planner::ir::{Alternative, LabelAction, PortId, PrefixRule, RouterRules};
use sidestep_planner::topology::Topology;
use sidestep_planner::{Label, read};

use crate::support::{Lab, eventually, needs};

const ROUTERS: usize = 6;

/// An interface, and the labels that leave by it.
type NextHop = (String, Vec<u32>);

fn network(seed: u64) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut text: String = (0..ROUTERS).map(|it| format!("[[router]]\nname = 'R{it}'\n")).collect();
    let ring = (0..ROUTERS).map(|it| [it, (it + 1) % ROUTERS]);
    let chords: BTreeSet<_> =
        (0..seed % 4).map(|_| [random.usize(..2), random.usize(3..5)]).collect();
    for [a, b] in ring.chain(chords) {
        let metric = random.u32(1..=if seed.is_multiple_of(2) { 2 } else { 20 });
        writeln!(text, "[[link]]\na = 'R{a}'\nb = 'R{b}'\nmetric = {metric}").unwrap();
    }
    text + "[[host]]\nname = 'h'\nrouter = 'R0'\n"
}

/// The metric and the next hops of each prefix of `show isis route`.
fn read_routes(text: &str) -> BTreeMap<IpNet, (u32, BTreeSet<NextHop>)> {
    let (mut routes, mut prefix) = (BTreeMap::<_, (u32, BTreeSet<_>)>::new(), None);
    for line in text.lines() {
        let mut words: &[&str] = &line.split_whitespace().collect::<Vec<_>>();
        // FRR 10 also lists each prefix as a vertex, with a type where the metric would be.
        if let [first, metric, rest @ ..] = words
            && let Ok(net) = first.parse()
            && let Ok(metric) = metric.parse()
        {
            routes.insert(net, (metric, BTreeSet::new()));
            (prefix, words) = (Some(net), rest);
        }
        if let (Some(prefix), [interface, _, labels]) = (prefix, words)
            && interface.starts_with("eth")
        {
            let labels = labels.split('/').filter_map(|label| label.parse().ok()).collect();
            routes.get_mut(&prefix).unwrap().1.insert((interface.to_string(), labels));
        }
    }
    routes
}

struct Network {
    topology: Topology,
    rules: Vec<RouterRules>,
}

impl Network {
    fn of(lab: &Lab) -> Self {
        let file = lab.file("built.toml").display().to_string();
        let rules =
            lab.show("rules").into_iter().map(|it| serde_json::from_value(it["rules"].clone()));
        let topology = read::load(&file, &Default::default()).unwrap().topology;
        Self { topology, rules: rules.map(Result::unwrap).collect() }
    }

    fn swaps(&self, router: usize, label: Label) -> &[Alternative] {
        let rule = self.rules[router].labels.iter().find(|rule| rule.label == label);
        rule.and_then(|rule| rule.swaps.as_deref()).map_or(&[], |swaps| swaps)
    }

    fn next_hops(&self, router: usize, rule: &PrefixRule) -> &[Alternative] {
        match self.rules[router].group_of(rule) {
            Some(group) => &group.next_hops,
            None => rule.push.first().map_or(&[], |&label| self.swaps(router, label)),
        }
    }

    fn repair(&self, router: usize, rule: &PrefixRule, port: PortId) -> Option<&Alternative> {
        let rules = &self.rules[router];
        match rules.group_of(rule) {
            Some(group) => group.failover_entry(port)?.alternatives.first(),
            None => rules.failover_entry(port, *rule.push.first()?)?.alternatives.first(),
        }
    }

    /// The dearest way of a packet that leaves a router like this, and where it ends.
    fn follow(&self, router: usize, port: PortId, stack: &[Label]) -> (u32, usize) {
        let interface = &self.rules[router].ports[port.index()].interface;
        let mut ends = self
            .topology
            .links
            .iter()
            .flat_map(|it| [0, 1].map(|end| (&it.ends[end], &it.ends[1 - end])));
        let (near, far) = ends
            .find(|(it, _)| it.router == router && it.interface.as_ref() == Some(interface))
            .unwrap();
        let (rest, end) = self.arrive(far.router, stack);
        (near.metric.get() + rest, end)
    }

    fn arrive(&self, router: usize, stack: &[Label]) -> (u32, usize) {
        let Some((&top, below)) = stack.split_first() else { return (0, router) };
        match self.rules[router].label_action(top).unwrap() {
            LabelAction::Adjacency { port, .. } => self.follow(router, *port, below),
            LabelAction::Pop => self.arrive(router, below),
            _ => self
                .swaps(router, top)
                .iter()
                .map(|way| self.follow(router, way.port, &[&way.labels, below].concat()))
                .max()
                .unwrap(),
        }
    }

    /// Returns how many of FRR's backups it has compared, or what differs.
    fn compare(&self, lab: &Lab, router: usize) -> Result<usize, String> {
        let mut isisd = Vty::connect(&lab.file(&format!("r{router}")), "isisd").unwrap();
        let [routes, backups] = ["show isis route", "show isis route backup"]
            .map(|command| read_routes(&isisd.ask(command).unwrap()));
        let (rules, mut compared) = (&self.rules[router], 0);
        let others = (0..ROUTERS).filter(|&other| other != router);
        for (other, address) in others.flat_map(|it| Topology::loopbacks(it).map(|own| (it, own))) {
            let prefix = IpNet::from(address);
            let rule = rules.prefix_rule(prefix).ok_or(format!("no rule for {prefix}"))?;
            let swaps = self.next_hops(router, rule);
            let next_hop = |way: &Alternative| {
                let labels = way.labels.iter().map(|label| label.get()).collect();
                (rules.ports[way.port.index()].interface.clone(), labels)
            };
            let (metric, theirs) = routes.get(&prefix).ok_or(format!("FRR lacks {prefix}"))?;
            let ours: BTreeSet<NextHop> = swaps.iter().map(next_hop).collect();
            // Where the owner is one of several next hops, FRR 8.4 pops toward all of them or none.
            let is_mixed = ours.len() > 1 && ours.iter().any(|(_, labels)| labels.is_empty());
            let is_alike = |(a, b): (&NextHop, &NextHop)| a == b || is_mixed && a.0 == b.0;
            if ours.len() != theirs.len() || !ours.iter().zip(theirs).all(is_alike) {
                return Err(format!("R{router} to {prefix}: {ours:?} against {theirs:?}"));
            }

            let Some((their_cost, _)) = backups.get(&prefix) else { continue };
            let of_prefix = metric - self.follow(router, swaps[0].port, &swaps[0].labels).0;
            for swap in swaps {
                let repair = self.repair(router, rule, swap.port);
                let repair = repair.ok_or(format!("R{router} has no repair to {prefix}"))?;
                let (cost, end) = self.follow(router, repair.port, &repair.labels);
                if end != other || cost + of_prefix > *their_cost {
                    return Err(format!(
                        "R{router} repairs {prefix} for {cost} + {of_prefix}, and FRR for {their_cost}"
                    ));
                }
            }
            compared += 1;
        }
        Ok(compared)
    }
}

#[test]
fn our_labels_are_frrs_and_our_repairs_cost_no_more() {
    let Some(_turn) = needs(&["vtysh"]) else { return };
    for seed in 0..10 {
        let lab = Lab::up(&network(seed), "--control frr");
        eventually(&format!("the routes of network {seed} agree"), || {
            let network = Network::of(&lab);
            let compared = (0..ROUTERS).map(|router| network.compare(&lab, router));
            let compared = compared.sum::<Result<usize, _>>();
            compared.inspect_err(|why| eprintln!("{why}")).is_ok_and(|backups| backups >= ROUTERS)
        });
    }
}
