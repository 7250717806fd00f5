//! Random plans, failures, advice and packets, through the program and the reference interpreter.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use aya::maps::{MapData, RingBuf};
use fastrand::Rng;
use sidestep_dataplane_ebpf::frame::MPLS;
use sidestep_dataplane_ebpf::router::Punt;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{
    Action, Advice, Conditions, DropReason, Flow, Packet, Verdict, Visit, flow_hash,
};
use sidestep_planner::ir::{PortId, RouterRules};
use sidestep_planner::{Label, read};

use super::random::{Situation, links_of, random_rules, rig_port};
use super::{Fate, ether_type, into, on_edge, out_of, plan, udp, with_rig};
use crate::rig::Rig;
use crate::slow::{Punted, label_stack};

/// More than any random router has. The last is in no rules, so a route by it is no IGP route.
const PORTS: u32 = 14;
/// For this long, the program may remember its route to a host.
const LONGEST_TICK: Duration = Duration::from_millis(11);

/// A UDP flow toward one of the rules' prefixes.
struct Sample {
    addresses: [IpAddr; 2],
    ports: [u16; 2],
    ttl: u8,
}

impl Sample {
    fn new(rules: &RouterRules, random: &mut Rng) -> Self {
        let prefix = rules.prefixes[random.usize(..rules.prefixes.len())].prefix;
        let addresses = [(); 2].map(|()| prefix.hosts().take(random.usize(2..200)).last().unwrap());
        let sample = Self {
            addresses,
            ports: [random.u16(9000..), random.u16(9000..)],
            ttl: random.u8(2..255),
        };
        if sample.looks_unfinished() { Self::new(rules, random) } else { sample }
    }

    /// Whether its checksum happens to be the sum of its pseudo-header, which is counted.
    fn looks_unfinished(&self) -> bool {
        let (packet, is_v4) = (self.packet(1), self.destination().is_ipv4());
        let (addresses, udp) =
            packet[if is_v4 { 12 } else { 8 }..].split_at(if is_v4 { 8 } else { 32 });
        let word = |bytes: &[u8]| u32::from(bytes[0]) << 8 | u32::from(bytes[1]);
        let sum = addresses.chunks(2).map(word).sum::<u32>() + 17 + udp.len() as u32;
        sum % 0xffff == word(&udp[6..]) % 0xffff
    }

    fn destination(&self) -> IpAddr {
        self.addresses[1]
    }

    fn packet(&self, ttl: u8) -> Vec<u8> {
        udp(self.addresses[0], self.addresses[1], self.ports, ttl, 18)
    }

    fn verdict(
        &self,
        rules: &RouterRules,
        conditions: &Situation,
        from: Option<PortId>,
        packet: &Packet,
    ) -> Verdict {
        let ports = u32::from(self.ports[0]) << 16 | u32::from(self.ports[1]);
        let flow = Flow::Hashed(flow_hash(self.addresses[0], self.addresses[1], ports));
        let (visit, mut verdicts) = (Visit { rules, conditions, flow, from }, Vec::new());
        match packet.stack.is_empty() {
            true => visit.ingress(self.destination().into(), &mut |verdict| verdicts.push(verdict)),
            false => visit.labelled(packet.clone(), &mut |verdict| verdicts.push(verdict)),
        }
        assert_eq!(verdicts.len(), 1, "one flow got {verdicts:?}");
        verdicts.remove(0)
    }
}

fn random_stack(rules: &RouterRules, random: &mut Rng, depths: &[usize]) -> Vec<Label> {
    let depth = depths[random.usize(..depths.len())];
    (0..depth).map(|_| rules.labels[random.usize(..rules.labels.len())].label).collect()
}

/// The counters that a verdict raises, other than those of its end.
fn counters_of(verdict: &Verdict, is_pushed: bool) -> Vec<String> {
    let mut counters = Vec::from_iter(is_pushed.then(|| "pushed".to_owned()));
    match verdict.action {
        Action::Forward(port, _) => {
            counters.push(format!("tx eth{}", rig_port(port)));
            counters.extend(verdict.avoided.map(|port| format!("repaired eth{}", rig_port(port))));
            counters.extend(verdict.took_advice.then(|| "detoured".into()));
        }
        Action::Drop(reason) => counters.push(serde_json::json!(reason).as_str().unwrap().into()),
        Action::Igp(_) => counters.push("to_igp".into()),
        Action::Deliver | Action::NotOurs => {}
    }
    counters
}

struct Comparison {
    rig: Rig,
    punts: RingBuf<MapData>,
    delivered_at: HashMap<IpAddr, Instant>,
    /// The hosts whose MAC addresses the kernel has been given, and on which ports.
    known: HashSet<(IpAddr, u32)>,
    random: Rng,
}

impl Comparison {
    /// Returns the name of what happened, for a tally.
    fn on_own_wire(&mut self, rules: &RouterRules) -> String {
        let Self { rig, random, .. } = self;
        let (links, sample) = (links_of(rules), Sample::new(rules, random));
        let (destination, ttl, host_port) =
            (sample.destination(), sample.ttl, links.len() as u32 + 1);
        let (mut situation, is_host_up) = (Situation::random(random, rules, &links), random.bool());
        // A router's port may have been a host's under earlier rules.
        situation.igp.take_if(|port| self.known.contains(&(destination, rig_port(*port))));
        let is_remote = !rules.prefix_rule(destination.into()).unwrap().push.is_empty();
        situation.has_lost_own_route = !is_host_up && is_remote && situation.igp.is_some();

        let from = random.choice(&links).copied().filter(|_| random.u8(..4) > 0);
        let stack =
            random_stack(rules, random, if from.is_some() { &[1, 1, 1, 2, 3, 5] } else { &[0] });
        let (repairs, keep_waypoints) =
            (random.u8(..8).saturating_sub(4), stack.len() > 1 && random.bool());
        let packet = Packet { stack: stack.into(), repairs, keep_waypoints, is_copy: false };
        let epoch =
            from.map_or(rig.router.store().ingress_epoch(), |_| Epoch::from_bit(random.bool()));
        let (port_in, ip, kind) =
            (from.map_or(host_port, rig_port), sample.packet(ttl), ether_type(destination));
        let frame = match from {
            Some(_) => into(port_in, MPLS, &[&label_stack(&packet, epoch, ttl, false), &ip]),
            None => into(port_in, kind, &[&ip]),
        };
        let verdict = sample.verdict(rules, &situation, from, &packet);

        let is_direct = verdict.action == Action::Deliver && is_host_up && situation.igp.is_none();
        if let Some(last) = self.delivered_at.remove(&destination) {
            std::thread::sleep(LONGEST_TICK.saturating_sub(last.elapsed()));
        }
        situation.set_ports(rig, &links);
        rig.set_live(host_port, is_host_up).unwrap();
        rig.route(
            destination,
            situation.igp.map_or(if is_direct { host_port } else { PORTS }, rig_port),
            is_direct,
        )
        .unwrap();
        situation.set_advice(rig, destination, true);
        let outcome = rig.run(port_in, &frame);
        if is_direct {
            // The second packet goes by what the program remembers of the first.
            assert_eq!(rig.run(port_in, &frame), outcome);
            self.known.insert((destination, host_port));
            self.delivered_at.insert(destination, Instant::now());
        }
        situation.set_advice(rig, destination, false);

        let mut counters = counters_of(&verdict, from.is_none() && is_remote);
        let unlabelled = Fate::Passed(into(port_in, kind, &[&ip]));
        let mut has_no_path = verdict.action == Action::Drop(DropReason::NoPath);
        let (fate, name) = match &verdict.action {
            Action::Forward(port, out) => {
                let frame =
                    out_of(rig_port(*port), MPLS, &[&label_stack(out, epoch, ttl - 1, false), &ip]);
                (Fate::Redirected(frame), forward_name(rules, &situation, &packet, &verdict).into())
            }
            Action::Deliver if situation.has_lost_own_route => {
                counters.push("no_path".into());
                has_no_path = true;
                (Fate::Dropped, "no_path".into())
            }
            Action::Deliver if is_direct => {
                counters.extend(["delivered".into(), format!("tx eth{host_port}")]);
                (
                    Fate::Redirected(out_of(host_port, kind, &[&sample.packet(ttl - 1)])),
                    "to_host".into(),
                )
            }
            Action::Deliver => {
                counters.push("delivered".into());
                (
                    from.map_or(unlabelled, |_| Fate::Redirected(on_edge(kind, &ip))),
                    "delivered".into(),
                )
            }
            Action::Igp(_) => (unlabelled, "to_igp".into()),
            Action::Drop(_) => (Fate::Dropped, counters[counters.len() - 1].clone()),
            Action::NotOurs => panic!("{destination} has a rule"),
        };
        // The agent runs the interpreter on what it is handed, and tells the sender what that says.
        let punt = match verdict.tell_sender {
            Some(Advice::Detour(_) | Advice::UseIgp) => Some(Punt::UTurn),
            _ => (has_no_path && (from.is_none() || rules.ladder.failure_messages))
                .then_some(Punt::NoPath),
        };
        counters.extend(punt.map(|_| "to_agent".into()));
        counters.sort();
        let context = format!(
            "{packet:?} from {from:?}, dead {:?}, suspect {:?}, {:?}: {verdict:?}",
            situation.dead, situation.suspect, situation.advice
        );
        assert_eq!(outcome, (fate, counters), "{context}");
        let record = self.punts.next();
        let punted = record
            .as_ref()
            .and_then(|it| Punted::read(it))
            .map(|it| (it.reason, it.port, it.frame.len()));
        assert_eq!(
            punted,
            punt.map(|reason| (reason, rig.number(port_in).ok(), frame.len())),
            "{context}"
        );
        name
    }
}

fn forward_name(
    rules: &RouterRules,
    situation: &Situation,
    packet: &Packet,
    verdict: &Verdict,
) -> &'static str {
    let Action::Forward(port, out) = &verdict.action else { return "" };
    let fallback = packet.stack.last().and_then(|&label| rules.label_rule(label)?.fallback);
    let names = [
        (situation.is_suspect(*port), "suspect"),
        (verdict.took_advice, "detour"),
        (verdict.tell_sender.is_some(), "u_turn"),
        (fallback.is_some() && fallback.as_ref() == out.stack.last(), "other_exit"),
        (verdict.failover.is_some(), "failover"),
    ];
    names.into_iter().find(|(is_so, _)| *is_so).map_or("forward", |(_, name)| name)
}

fn compare(
    rules_of: fn(&mut Rng) -> RouterRules,
    one: fn(&mut Comparison, &RouterRules) -> String,
    kinds: &str,
) {
    with_rig(PORTS, |rig, _| {
        let punts = rig.router.store().program().unwrap().map("PUNTS").unwrap();
        let mut comparison = Comparison {
            rig,
            punts,
            delivered_at: HashMap::new(),
            known: HashSet::new(),
            random: Rng::with_seed(5),
        };
        let mut tally = BTreeMap::<_, u32>::new();
        for _ in 0..60 {
            let rules = rules_of(&mut comparison.random);
            comparison.rig.load(&rules).unwrap();
            (0..500).for_each(|_| *tally.entry(one(&mut comparison, &rules)).or_default() += 1);
        }
        for kind in kinds.split(' ') {
            assert!(tally.get(kind) > Some(&20), "too few of {kind} in {tally:?}");
        }
    });
}

#[test]
fn the_program_does_what_the_interpreter_says() {
    let kinds = "forward failover detour u_turn other_exit suspect delivered to_host to_igp no_path too_deep unknown_label";
    compare(random_rules, Comparison::on_own_wire, kinds);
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
