//! Random plans, failures, advice and packets, through the program and the reference interpreter.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use fastrand::Rng;
use ipnet::IpNet;
use sidestep_dataplane_ebpf::frame::MPLS;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{
    Action, Advice, Conditions, Flow, Packet, Verdict, Visit, flow_hash,
};
use sidestep_planner::ir::{LabelAction, PortId, RouterRules};
use sidestep_planner::{Label, read};

use super::{Fate, ether_type, into, on_edge, out_of, plan, udp, with_rig};
use crate::advice::LIFETIME;
use crate::rig::Rig;
use crate::slow::label_stack;
use crate::xdp::{AdviceTable, Subject};

/// More than any random router has. The last is in no rules, so a route by it is no IGP route.
const PORTS: u32 = 14;

fn random_rules(random: &mut Rng) -> RouterRules {
    let routers = random.usize(4..=9);
    let generator = format!(
        "random:{routers},{},{}",
        random.usize(routers..=(2 * routers).min(routers * (routers - 1) / 2)),
        random.u32(..)
    );
    let mut topology = read::load(&generator, &Default::default()).unwrap().topology;
    let most_metric = [1, 1, 4][random.usize(..3)];
    for end in topology.links.iter_mut().flat_map(|link| &mut link.ends) {
        end.metric = sidestep_planner::Metric::new(random.u32(1..=most_metric)).unwrap();
    }
    topology.settings.protect = ["link", "node"][random.usize(..2)].parse().unwrap();
    topology.settings.max_depth =
        sidestep_planner::Depth::new([3, 4, 16][random.usize(..3)]).unwrap();
    topology.add_default_hosts();
    let shared: IpNet = "198.18.0.0/15".parse().unwrap();
    for router in topology.routers.iter_mut().take(4).skip(random.usize(..2)) {
        router.prefixes.push(shared);
        let metric = sidestep_planner::Metric::new(random.u32(..4));
        router.prefix_metrics.extend(metric.map(|metric| (shared, metric)));
    }
    let mut toml = read::to_toml(&topology);
    for to in 2..=routers {
        let via: Vec<_> =
            (0..random.usize(..5)).map(|_| format!("R{}", random.usize(1..=routers))).collect();
        let repair = ["destination", "next-segment"][random.usize(..2)];
        if !via.is_empty() {
            toml += &format!(
                "\n[[policy]]\nfrom = 'R1'\nto = 'h{to}'\nvia = {via:?}\nrepair = '{repair}'\n"
            );
        }
    }
    let mut rules = plan(&toml).routers.swap_remove(random.usize(..2));

    // Weights and tags as balancing would set them, in any mix.
    for entry in rules.failover.iter_mut().filter(|_| random.bool()) {
        entry.alternatives = [&entry.alternatives[..], &entry.alternatives[..1]].concat().into();
    }
    let ports: Vec<_> =
        rules.port_ids().filter(|(_, port)| port.peer.is_some()).map(|(id, _)| id).collect();
    for alternative in
        rules.failover.iter_mut().flat_map(|entry| Arc::make_mut(&mut entry.alternatives))
    {
        if random.u8(..3) == 0 {
            (alternative.weight, alternative.port) =
                (random.u8(..).saturating_sub(60), ports[random.usize(..ports.len())]);
        }
    }
    for rule in &mut rules.labels {
        if let LabelAction::Adjacency { backup, .. } = &mut rule.action {
            *backup = random.bool().then(|| random.u8(..3));
        }
    }
    rules.ladder.igp = random.bool();
    rules
}

#[derive(Default)]
struct Situation {
    dead: Vec<PortId>,
    suspect: Vec<PortId>,
    advice: HashMap<(PortId, Label), Advice>,
    igp: Option<PortId>,
    has_lost_own_way: bool,
}

impl Conditions for Situation {
    fn is_live(&self, port: PortId) -> bool {
        !self.dead.contains(&port)
    }

    fn is_suspect(&self, port: PortId) -> bool {
        self.is_live(port) && self.suspect.contains(&port)
    }

    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice> {
        self.advice.get(&(port, egress))
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        self.igp
    }

    fn can_deliver(&self) -> bool {
        !self.has_lost_own_way
    }
}

fn rig_port(port: PortId) -> u32 {
    port.index() as u32 + 1
}

impl Situation {
    fn random(random: &mut Rng, rules: &RouterRules, links: &[PortId]) -> Self {
        let dead = links.iter().copied().filter(|_| random.u8(..3) == 0).collect();
        let mut situation = Self {
            dead,
            suspect: links.iter().copied().filter(|_| random.u8(..4) == 0).collect(),
            igp: random.choice(links).copied().filter(|_| random.bool()),
            ..Self::default()
        };
        for _ in 0..random.usize(..6) {
            let mut label = || rules.labels[random.usize(..rules.labels.len())].label;
            let (egress, detour) = (label(), label());
            let advice = [
                Advice::Blocked,
                Advice::UseIgp,
                Advice::Detour([detour, egress].into_iter().collect()),
            ];
            situation.advice.insert(
                (links[random.usize(..links.len())], egress),
                random.choice(advice).unwrap(),
            );
        }
        situation
    }

    fn set_advice(&self, rig: &mut Rig, destination: IpAddr, is_on: bool) {
        let mut table = AdviceTable::new(rig.router.store().program().unwrap()).unwrap();
        for (&(port, egress), advice) in &self.advice {
            let port = rig.number(rig_port(port)).unwrap();
            let subject =
                Subject { port, egress, prefix: IpNet::new(destination, 8).unwrap().trunc() };
            if is_on {
                table.set(&subject, Some(advice), LIFETIME).unwrap();
            }
            rig.router.port_states().port(port).advice.set(is_on.into());
        }
    }
}

/// Returns the name of what happened, for a tally.
fn compare_one(rig: &mut Rig, rules: &RouterRules, random: &mut Rng) -> String {
    let links: Vec<_> =
        rules.port_ids().filter(|(_, port)| port.peer.is_some()).map(|(id, _)| id).collect();
    let mut situation = Situation::random(random, rules, &links);
    let prefix = rules.prefixes[random.usize(..rules.prefixes.len())].prefix;
    let [source, destination] =
        [(); 2].map(|()| prefix.hosts().take(random.usize(2..200)).last().unwrap());
    let is_host_up = random.bool();
    let is_pushed = !rules.prefix_rule(destination.into()).unwrap().push.is_empty();
    situation.has_lost_own_way = !is_host_up && is_pushed && situation.igp.is_some();
    let (ports, ttl) = ([random.u16(9000..), random.u16(9000..)], random.u8(2..));
    let packet_with = |ttl| udp(source, destination, ports, ttl, 18);

    let from = random.choice(&links).copied().filter(|_| random.u8(..4) > 0);
    let depth = [1, 1, 2, 3, 4][random.usize(..5)];
    let stack =
        (0..depth).map(|_| rules.labels[random.usize(..rules.labels.len())].label).collect();
    let packet = Packet {
        stack,
        repairs: random.u8(..8).saturating_sub(4),
        keep_waypoints: depth > 1 && random.bool(),
    };
    let epoch = if from.is_some() {
        Epoch::from_bit(random.u32(..2) == 1)
    } else {
        rig.router.store().ingress_epoch()
    };
    let (port_in, ip) = (from.map_or(links.len() as u32 + 1, rig_port), packet_with(ttl));
    let frame = match from {
        Some(_) => into(port_in, MPLS, &[&label_stack(&packet, epoch, ttl, false), &ip]),
        None => into(port_in, ether_type(destination), &[&ip]),
    };

    let flow = Flow::Hashed(flow_hash(
        source,
        destination,
        u32::from(ports[0]) << 16 | u32::from(ports[1]),
    ));
    let visit = Visit { rules, conditions: &situation, flow, from };
    let mut verdicts: Vec<Verdict> = Vec::new();
    match from {
        Some(_) => visit.labelled(packet.clone(), &mut |verdict| verdicts.push(verdict)),
        None => visit.ingress(destination.into(), &mut |verdict| verdicts.push(verdict)),
    }
    let [verdict] = &verdicts[..] else { panic!("one flow got {verdicts:?}") };

    links.iter().for_each(|&port| rig.set_live(rig_port(port), situation.is_live(port)).unwrap());
    rig.set_live(links.len() as u32 + 1, is_host_up).unwrap();
    situation.suspect.iter().for_each(|&port| rig.set_suspect(rig_port(port)).unwrap());
    rig.route(destination, situation.igp.map_or(PORTS, rig_port), false).unwrap();
    situation.set_advice(rig, destination, true);
    let (fate, counters) = rig.run(port_in, &frame);
    situation.set_advice(rig, destination, false);

    let unlabelled = Fate::Passed(into(port_in, ether_type(destination), &[&ip]));
    let (expected, counter) = match &verdict.action {
        Action::Forward(port, out) => {
            let frame =
                out_of(rig_port(*port), MPLS, &[&label_stack(out, epoch, ttl - 1, false), &ip]);
            (Fate::Redirected(frame), format!("tx eth{}", rig_port(*port)))
        }
        Action::Deliver if situation.has_lost_own_way => (Fate::Dropped, "no_path".into()),
        Action::Deliver => {
            let by_edge = Fate::Redirected(on_edge(ether_type(destination), &ip));
            (if from.is_some() { by_edge } else { unlabelled }, "delivered".into())
        }
        Action::Igp(_) => (unlabelled, "to_igp".into()),
        Action::Drop(reason) => {
            (Fate::Dropped, serde_json::to_value(reason).unwrap().as_str().unwrap().into())
        }
        Action::NotOurs => panic!("{prefix} has a rule"),
    };
    let context = format!(
        "{packet:?} from {from:?}, dead {:?}, suspect {:?}, {:?}: {verdict:?}, {counters:?}",
        situation.dead, situation.suspect, situation.advice
    );
    assert_eq!(fate, expected, "{context}");
    assert!(counters.contains(&counter), "{context}");
    match &verdict.action {
        Action::Forward(port, _) if situation.is_suspect(*port) => "suspect".into(),
        Action::Forward(..) if counters.contains(&"detoured".into()) => "detour".into(),
        Action::Forward(_, out)
            if rules.labels.iter().any(|rule| {
                packet.stack.last() == Some(&rule.label)
                    && rule.fallback == out.stack.last().copied()
            }) =>
        {
            "other_exit".into()
        }
        Action::Forward(..) if verdict.failover.is_some() => "failover".into(),
        Action::Forward(..) => "forward".into(),
        _ => counter,
    }
}

#[test]
fn the_program_does_what_the_interpreter_says() {
    with_rig(PORTS, |mut rig, _| {
        let mut random = Rng::with_seed(5);
        let mut tally = BTreeMap::<_, u32>::new();
        for _ in 0..40 {
            let rules = random_rules(&mut random);
            rig.load(&rules).unwrap();
            for _ in 0..500 {
                *tally.entry(compare_one(&mut rig, &rules, &mut random)).or_default() += 1;
            }
        }
        for kind in [
            "forward",
            "failover",
            "detour",
            "other_exit",
            "suspect",
            "delivered",
            "to_igp",
            "no_path",
            "too_deep",
            "unknown_label",
        ] {
            assert!(tally.get(kind) > Some(&20), "too few of {kind} in {tally:?}");
        }
    });
}

#[test]
fn when_one_equal_cost_port_dies_only_its_flows_move() {
    with_rig(5, |mut rig, _| {
        let topology = read::load("leaf-spine:2x4", &Default::default()).unwrap().topology;
        let plan = plan(&read::to_toml(&topology));
        let [first, second] =
            ["leaf1", "leaf2"].map(|name| &plan.routers[plan.router_named(name).unwrap()]);
        rig.load(first).unwrap();
        let to = second.ports[4].host.as_ref().unwrap().addresses[0];
        let exits = |rig: &Rig| {
            let exit = |port| match rig
                .run(5, &into(5, ether_type(to), &[&udp(to, to, [port, 80], 64, 0)]))
                .0
            {
                Fate::Redirected(frame) => frame[11],
                other => panic!("{other:?}"),
            };
            (1000..1400).map(exit).collect::<Vec<_>>()
        };
        let before = exits(&rig);
        rig.set_live(2, false).unwrap();
        for (old, new) in before.iter().zip(exits(&rig)) {
            assert!(new != 2 && (*old == 2 || *old == new));
        }
        for port in 1..=4 {
            assert!((70..130).contains(&before.iter().filter(|&&exit| exit == port).count()));
        }
    });
}
