//! The switch against the reference interpreter, byte for byte.

use std::collections::BTreeMap;
use std::net::IpAddr;

use etherparse::IpNumber;
use fastrand::Rng;
use sidestep_p4::{CONTROL_MAC, CONTROL_PORT, expired_frame};
use sidestep_planner::Label;
use sidestep_planner::interpret::{Action, Advice, Conditions, DropReason, Flow, Packet, Visit};
use sidestep_planner::ir::{LabelAction, PortId, RouterRules};

use crate::bench::{Bench, DEVICE_ID, with_bench};
use crate::frames::{Ip, Labels, arriving, leaving, peer_mac};
use crate::plans;

struct Router {
    rules: RouterRules,
    dead: Vec<u16>,
    suspect: Vec<u16>,
    epoch: u8,
}

impl Conditions for Router {
    fn is_live(&self, port: PortId) -> bool {
        self.rules.ports.get(port.index()).is_none_or(|p| !self.dead.contains(&p.switch_port))
    }

    /// The kernel's route may lead to any port, so it is suspect while one of them is.
    fn is_suspect(&self, port: PortId) -> bool {
        let known = self.rules.ports.get(port.index());
        known.map_or(!self.suspect.is_empty(), |port| self.suspect.contains(&port.switch_port))
    }

    fn advice(&self, _: PortId, _: Label) -> Option<&Advice> {
        None
    }

    /// The switch leaves the choice to the kernel, so this is a port that is never dead.
    fn igp_next_hop(&self) -> Option<PortId> {
        PortId::new(255)
    }
}

#[derive(Debug)]
struct Arrival {
    port: u16,
    /// From a host, the stack is empty, and the TTL is the IP header's.
    labels: Labels,
    ip: Ip,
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
        if from_host {
            return Arrival { port, labels: Labels::new(&[], ip.ttl).in_epoch(self.epoch), ip };
        }
        if let Some(stack) = self.tagged_stack(random).filter(|_| random.u8(..4) == 0) {
            return Arrival { port, labels: Labels::new(&stack, random_ttl(random)), ip };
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
        Arrival { port, labels, ip }
    }

    fn outcome(&self, Arrival { port, labels, ip }: &Arrival) -> Outcome {
        let (rules, flow) = (&self.rules, Flow::Hashed(ip.hash()));
        let visit = Visit { rules, conditions: self, flow, from: None };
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
        let [verdict] = &verdicts[..] else { panic!("one flow has one verdict") };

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

    /// Returns the kind of outcome.
    fn compare(&self, bench: &mut Bench, arrival: &Arrival) -> &'static str {
        let Arrival { port, labels, ip } = arrival;
        let frame = match labels.stack[..] {
            [] => ip.frame(arriving(*port)),
            _ => labels.frame(arriving(*port), &ip.bytes()),
        };
        bench.send(*port, &frame);
        match self.outcome(arrival) {
            Outcome::Sent(kind, exit, wanted) => {
                assert_eq!(bench.receive(), (exit, wanted), "{arrival:?}, {:?} dead", self.dead);
                kind
            }
            Outcome::Expired => {
                let (exit, report) = bench.receive();
                let wanted = (CONTROL_PORT, Some((*port, &frame[..])));
                assert_eq!((exit, expired_frame(&report)), wanted, "{arrival:?}");
                bench.expect_drop("ttl_expired");
                "ttl_expired"
            }
            Outcome::Dropped(reason) => {
                bench.expect_drop(reason);
                reason
            }
            Outcome::Ignored => "ignored",
        }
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
        for seed in 0..40 {
            println!("seed {seed}");
            let random = &mut Rng::with_seed(seed);
            let mut rules = [plans::planned, plans::arbitrary][seed as usize % 2](random);
            rules.ladder.igp = random.bool();
            let epoch = 1 - switch.ingress_epoch();
            switch.stage(&rules, epoch).await.unwrap();
            switch.commit(epoch).await.unwrap();
            switch.install(&rules).await.unwrap();

            let mut router = Router { rules, dead: Vec::new(), suspect: Vec::new(), epoch };
            for tenths in [0, 2, 4, 5, 7] {
                let ports = router.rules.ports.iter().map(|port| port.switch_port);
                router.dead = ports.filter(|_| random.u8(..10) < tenths).collect();
                let links = router.rules.ports.iter().filter(|port| port.peer.is_some());
                let live =
                    links.map(|port| port.switch_port).filter(|port| !router.dead.contains(port));
                let most_suspect = random.u8(..8);
                router.suspect = live.filter(|_| random.u8(..8) < most_suspect).collect();
                bench.set_ports(&switch, &router.dead, &router.suspect).await;
                for _ in 0..100 {
                    let arrival = router.random_arrival(random);
                    *seen.entry(router.compare(bench, &arrival)).or_default() += 1;
                }
                bench.check_drops(&switch).await;
            }
        }
        println!("{seen:?}");
        assert!(seen.len() == 12 && seen.values().all(|&count| count >= 10), "{seen:?}");
    });
}
