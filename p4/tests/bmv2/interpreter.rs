//! The switch against the reference interpreter, byte for byte.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::IpNumber;
use fastrand::Rng;
use ipnet::IpNet;
use sidestep_p4::{
    CONTROL_MAC, CONTROL_PORT, Reason, Report, advice_frames, expired_frame, route_frame,
};
use sidestep_planner::Label;
use sidestep_planner::interpret::{
    Action, Advice, Conditions, DropReason, Flow, Packet, Verdict, Visit,
};
use sidestep_planner::ir::{LabelAction, PortId, RouterRules};

use crate::bench::{Bench, DEVICE_ID, with_bench};
use crate::forwarding::echo;
use crate::frames::{Ip, Labels, arriving, leaving, peer_mac};
use crate::plans;

struct Router {
    rules: RouterRules,
    dead: Vec<u16>,
    suspect: Vec<u16>,
    epoch: u8,
    /// By switch port, egress and prefix.
    heard: BTreeMap<(u16, Label, IpNet), Advice>,
}

/// What the router knows of one packet's destination.
struct Toward<'a>(&'a Router, &'a Arrival);

impl Toward<'_> {
    fn switch_port(&self, port: PortId) -> u16 {
        self.0.rules.ports[port.index()].switch_port
    }
}

impl Conditions for Toward<'_> {
    fn is_live(&self, port: PortId) -> bool {
        !self.0.dead.contains(&self.switch_port(port))
    }

    fn is_suspect(&self, port: PortId) -> bool {
        self.0.suspect.contains(&self.switch_port(port))
    }

    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice> {
        let covering = self.0.heard.iter().filter(|((from, about, prefix), _)| {
            (*from, *about) == (self.switch_port(port), egress)
                && prefix.contains(&self.1.ip.destination)
        });
        covering.max_by_key(|((.., prefix), _)| prefix.prefix_len()).map(|(_, advice)| advice)
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        self.1.route
    }
}

#[derive(Debug)]
struct Arrival {
    port: u16,
    /// From a host, the stack is empty, and the TTL is the IP header's.
    labels: Labels,
    ip: Ip,
    /// Where the kernel's route for it leads.
    route: Option<PortId>,
}

enum Outcome {
    Sent(&'static str, u16, Vec<u8>),
    Expired,
    Dropped(&'static str),
    Ignored,
}

impl Router {
    fn random_ip(&self, random: &mut Rng) -> Ip {
        let hosts = self.rules.ports.iter().flat_map(|port| &port.host);
        let hosts: Vec<_> = hosts.flat_map(|host| &host.addresses).collect();
        let destination = match random.u8(..10) {
            0..=2 => *random.choice(hosts).unwrap(),
            3 => IpAddr::V6(random.u128(..).into()),
            _ => random.choice(&self.rules.prefixes).unwrap().prefix.broadcast(),
        };
        let source = match destination {
            IpAddr::V4(_) => IpAddr::V4(random.u32(..).into()),
            IpAddr::V6(_) => IpAddr::V6(random.u128(..).into()),
        };
        Ip {
            ttl: random_ttl(random),
            protocol: random.choice([IpNumber::TCP, IpNumber::UDP, IpNumber::ICMP]).unwrap(),
            // The top bit keeps clear of the port of BFD echo.
            ports: random.u32(..) | 0x8000,
            is_fragment: random.u8(..8) == 0,
            option_words: [0, 0, 0, 1, 10][random.usize(..5)],
            ..Ip::udp(source, destination)
        }
    }

    /// A tagged adjacency above a label that has a failover entry for its port. Chance alone would
    /// seldom make the stack in which a tag counts.
    fn tagged_stack(&self, random: &mut Rng) -> Option<[u32; 2]> {
        let stacks = self.rules.labels.iter().flat_map(|rule| {
            let entries = self.rules.failover.iter().filter(|entry| match rule.action {
                LabelAction::Adjacency { port, backup: Some(_) } => port == entry.port,
                _ => false,
            });
            entries.map(|entry| [rule.label.get(), entry.label.get()])
        });
        random.choice(stacks.collect::<Vec<_>>())
    }

    fn random_arrival(&self, random: &mut Rng) -> Arrival {
        let (ip, from_host) = (self.random_ip(random), random.u8(..4) == 0);
        let ports = self.rules.ports.iter().filter(|port| port.peer.is_none() == from_host);
        let port = random.choice(ports.collect::<Vec<_>>()).unwrap().switch_port;
        let links = self.rules.port_ids().filter(|(_, port)| port.peer.is_some());
        let route = random.choice(links.map(|(id, _)| Some(id)).chain([None]).collect::<Vec<_>>());
        let arrival = |labels| Arrival { port, labels, ip, route: route.flatten() };
        if from_host {
            return arrival(Labels::new(&[], ip.ttl).in_epoch(self.epoch));
        }
        if let Some(stack) = self.tagged_stack(random).filter(|_| random.u8(..4) == 0) {
            return arrival(Labels::new(&stack, random_ttl(random)));
        }
        let depth = [1, 1, 2, 2, 3, random.usize(1..=16)][random.usize(..6)];
        let label = |_| match random.u8(..50) {
            0 => 999,
            _ => random.choice(&self.rules.labels).unwrap().label.get(),
        };
        let labels = Labels {
            stack: (0..depth).map(label).collect(),
            epoch: random.u8(..2),
            repairs: random.u8(..4),
            keep_waypoints: depth > 1 && random.bool(),
            ttl: random_ttl(random),
        };
        arrival(labels)
    }

    /// For each bucket of the switch, no more than it has room for.
    fn random_advice(&self, random: &mut Rng) -> BTreeMap<(u16, Label, IpNet), Advice> {
        let labels: Vec<_> = self.rules.labels.iter().map(|rule| rule.label).collect();
        let links = self.rules.ports.iter().filter(|port| port.peer.is_some());
        let links: Vec<_> = links.map(|port| port.switch_port).collect();
        let mut heard = BTreeMap::<(u16, Label, IpNet), _>::new();
        for _ in 0..random.usize(..8 * labels.len()) {
            let egress = *random.choice(&labels).unwrap();
            if heard.keys().filter(|(_, other, _)| other.get() as u8 == egress.get() as u8).count()
                == 8
            {
                continue;
            }
            let address = self.random_ip(random).destination;
            let length = [0, 0, 0, 16, IpNet::from(address).prefix_len()][random.usize(..5)];
            let prefix = IpNet::new(address, length).unwrap().trunc();
            let advice = match random.u8(..3) {
                0 => Advice::Blocked,
                1 => Advice::UseIgp,
                _ => {
                    let depth = [1, 2, 2, 3, 16][random.usize(..5)];
                    Advice::Detour((0..depth).map(|_| *random.choice(&labels).unwrap()).collect())
                }
            };
            heard.insert((*random.choice(&links).unwrap(), egress, prefix), advice);
        }
        heard
    }

    /// The frames that tell a switch what stands now about these subjects.
    fn advice_frames<'a>(
        &self,
        subjects: impl Iterator<Item = &'a (u16, Label, IpNet)>,
    ) -> Vec<Vec<u8>> {
        let heard =
            self.heard.iter().map(|(&(port, egress, prefix), it)| (port, egress, prefix, it));
        let heard: Vec<_> = heard.collect();
        let buckets: BTreeMap<_, _> = subjects
            .map(|&(_, egress, prefix)| ((egress, prefix.addr().is_ipv4()), (egress, prefix)))
            .collect();
        buckets.into_values().flat_map(|changed| advice_frames(changed, &heard)).collect()
    }

    fn verdict(&self, arrival: &Arrival) -> Verdict {
        let Arrival { port, labels, ip, .. } = arrival;
        let (rules, flow) = (&self.rules, Flow::Hashed(ip.hash()));
        let from = rules.port_ids().find(|(_, it)| it.switch_port == *port && it.peer.is_some());
        let conditions = &Toward(self, arrival);
        let visit = Visit { rules, conditions, flow, from: from.map(|(id, _)| id) };
        let mut verdicts = Vec::new();
        if labels.stack.is_empty() {
            visit.ingress(ip.destination.into(), &mut |verdict| verdicts.push(verdict));
        } else {
            let stack = labels.stack.iter().map(|&label| Label::new(label).unwrap()).collect();
            let (repairs, keep_waypoints) = (labels.repairs, labels.keep_waypoints);
            visit.labelled(Packet { stack, repairs, keep_waypoints, is_copy: false }, &mut |v| {
                verdicts.push(v)
            });
        }
        let [verdict] = verdicts.try_into().expect("one flow has one verdict");
        verdict
    }

    fn outcome(&self, Arrival { port, labels, ip, .. }: &Arrival, verdict: &Verdict) -> Outcome {
        let rules = &self.rules;
        let ttl = labels.ttl.min(ip.ttl);
        let to_kernel = |why| {
            Outcome::Sent(why, CONTROL_PORT, ip.with_ttl(ttl).frame([CONTROL_MAC, peer_mac(*port)]))
        };
        match &verdict.action {
            Action::Forward(..) | Action::Igp(_) if labels.ttl <= 1 => Outcome::Expired,
            Action::Forward(exit, packet) => {
                let exit = rules.ports[exit.index()].switch_port;
                let labels = Labels {
                    stack: packet.stack.iter().map(|label| label.get()).collect(),
                    epoch: labels.epoch,
                    repairs: packet.repairs,
                    keep_waypoints: packet.keep_waypoints,
                    ttl: labels.ttl - 1,
                };
                let kind = match verdict.failover {
                    _ if verdict.took_advice => "detoured",
                    _ if self.suspect.contains(&exit) => "on a suspect port",
                    Some(_) => "repaired",
                    None => "forwarded",
                };
                Outcome::Sent(kind, exit, labels.frame(leaving(exit), &ip.bytes()))
            }
            Action::Igp(_) => to_kernel("to_igp"),
            Action::Deliver => match self.host_port(ip.destination) {
                Some(exit) if self.dead.contains(&exit) => Outcome::Dropped("no_path"),
                Some(_) if ttl <= 1 => Outcome::Expired,
                Some(exit) => {
                    Outcome::Sent("delivered", exit, ip.with_ttl(ttl - 1).frame(leaving(exit)))
                }
                None if labels.stack.is_empty() && self.is_own(ip.destination) => Outcome::Ignored,
                None => to_kernel("to_kernel"),
            },
            Action::NotOurs => Outcome::Ignored,
            Action::Drop(DropReason::UnknownLabel) => Outcome::Dropped("unknown_label"),
            Action::Drop(DropReason::NoPath) => Outcome::Dropped("no_path"),
            Action::Drop(DropReason::TooDeep) => Outcome::Dropped("too_deep"),
            Action::Drop(DropReason::TooManyLookups) => Outcome::Dropped("too_many_lookups"),
            Action::Drop(reason) => panic!("the switch has no counter for {reason:?}"),
        }
    }

    fn host_port(&self, address: IpAddr) -> Option<u16> {
        let mut ports = self.rules.ports.iter();
        let found = ports.find(|port| port.host.iter().any(|h| h.addresses.contains(&address)));
        found.map(|port| port.switch_port)
    }

    fn is_own(&self, address: IpAddr) -> bool {
        self.rules.prefix_rule(address.into()).is_some_and(|rule| rule.push.is_empty())
    }

    /// Why the agent must get a copy, if it must.
    fn reason(&self, arrival: &Arrival, verdict: &Verdict, outcome: &Outcome) -> Option<Reason> {
        match outcome {
            Outcome::Dropped("no_path") => {
                let is_from_host = arrival.labels.stack.is_empty();
                (is_from_host || self.rules.ladder.failure_messages).then_some(Reason::NoPath)
            }
            Outcome::Sent(..) => verdict.tell_sender.as_ref().map(|_| Reason::UTurn),
            Outcome::Dropped(_) | Outcome::Expired | Outcome::Ignored => None,
        }
    }

    /// Returns the kind of outcome, and of report.
    fn compare(&self, bench: &mut Bench, arrival: &Arrival) -> [&'static str; 2] {
        let Arrival { port, labels, ip, route } = arrival;
        let frame = match labels.stack[..] {
            [] => ip.frame(arriving(*port)),
            _ => labels.frame(arriving(*port), &ip.bytes()),
        };
        let route = route.map(|port| self.rules.ports[port.index()].switch_port);
        bench.send(CONTROL_PORT, &route_frame(ip.destination, route));
        // BMv2 reads a frame from each port in turn, so an echo shows that it has read that one.
        let link = self.rules.ports[0].switch_port;
        bench.send(link, &echo(255).frame(arriving(link)));
        assert_eq!(bench.receive(), (link, echo(254).frame(leaving(link))), "before {arrival:?}");
        bench.send(*port, &frame);

        let verdict = self.verdict(arrival);
        let outcome = self.outcome(arrival, &verdict);
        let reason = self.reason(arrival, &verdict, &outcome);
        let leaves = matches!(outcome, Outcome::Sent(..) | Outcome::Expired);
        let frames = (0..u8::from(leaves) + u8::from(reason.is_some())).map(|_| bench.receive());
        let (reports, sent): (Vec<_>, Vec<_>) =
            frames.partition(|(_, frame)| Report::read(frame).is_some());
        let reports = reports.iter().map(|(exit, report)| (*exit, Report::read(report).unwrap()));
        let wanted = Report { reason, wants_route: false, port: *port, frame: &frame };
        let wanted = Vec::from_iter(reason.map(|_| (CONTROL_PORT, wanted)));
        assert_eq!(reports.collect::<Vec<_>>(), wanted, "{arrival:?}, {verdict:?}");
        if reason.is_some() {
            // Reports are rate-limited.
            std::thread::sleep(Duration::from_millis(1));
        }

        let kind = match outcome {
            Outcome::Sent(kind, exit, wanted) => {
                assert_eq!(sent, [(exit, wanted)], "{arrival:?}, {verdict:?}");
                kind
            }
            Outcome::Expired => {
                let (exit, report) = &sent[0];
                let wanted = (CONTROL_PORT, Some((*port, &frame[..])));
                assert_eq!((*exit, expired_frame(report)), wanted, "{arrival:?}");
                bench.expect_drop("ttl_expired");
                "ttl_expired"
            }
            Outcome::Dropped(reason) => {
                bench.expect_drop(reason);
                reason
            }
            Outcome::Ignored => "ignored",
        };
        let told = match verdict.tell_sender.filter(|_| reason.is_some()) {
            Some(Advice::Blocked) => "tells of a block",
            Some(Advice::Detour(_)) => "tells of a detour",
            Some(Advice::UseIgp) => "tells of the IGP",
            None => "tells nothing",
        };
        [kind, told]
    }
}

fn random_ttl(random: &mut Rng) -> u8 {
    if random.u8(..8) == 0 { random.u8(..3) } else { random.u8(3..) }
}

#[test]
fn random_rules_failures_and_packets_meet_the_interpreters_verdicts() {
    with_bench(async |bench| {
        let mut switch = bench.connect(DEVICE_ID, 1).await.unwrap();
        let mut seen = BTreeMap::<_, usize>::new();
        let mut heard = BTreeMap::new();
        for seed in 0..40 {
            println!("seed {seed}");
            let random = &mut Rng::with_seed(seed);
            let mut rules = [plans::planned, plans::arbitrary][seed as usize % 2](random);
            rules.ladder.igp = random.bool();
            rules.ladder.failure_messages = random.u8(..4) > 0;
            rules.ladder.cut_u_turns = random.u8(..4) > 0;
            let epoch = 1 - switch.ingress_epoch();
            switch.stage(&rules, epoch).await.unwrap();
            switch.commit(epoch).await.unwrap();
            switch.install(&rules).await.unwrap();

            let mut router = Router { rules, dead: Vec::new(), suspect: Vec::new(), epoch, heard };
            for tenths in [0, 2, 4, 5, 7] {
                let ports = router.rules.ports.iter().map(|port| port.switch_port);
                router.dead = ports.filter(|_| random.u8(..10) < tenths).collect();
                let links = router.rules.ports.iter().filter(|port| port.peer.is_some());
                let live =
                    links.map(|port| port.switch_port).filter(|port| !router.dead.contains(port));
                let most_suspect = random.u8(..8);
                router.suspect = live.filter(|_| random.u8(..8) < most_suspect).collect();
                bench.set_ports(&switch, &router.dead, &router.suspect).await;
                let new =
                    if random.bool() { router.random_advice(random) } else { BTreeMap::new() };
                let old = std::mem::replace(&mut router.heard, new);
                bench
                    .order(&switch, &router.advice_frames(old.keys().chain(router.heard.keys())))
                    .await;
                for _ in 0..100 {
                    let arrival = router.random_arrival(random);
                    for kind in router.compare(bench, &arrival) {
                        *seen.entry(kind).or_default() += 1;
                    }
                }
                bench.check_drops(&switch).await;
            }
            heard = router.heard;
        }
        println!("{seen:?}");
        assert!(seen.len() == 17 && seen.values().all(|&count| count >= 10), "{seen:?}");
    });
}
