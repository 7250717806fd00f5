//! Random rules, and random states of a router's ports.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use fastrand::Rng;
use ipnet::IpNet;
use sidestep_planner::interpret::{Advice, Conditions};
use sidestep_planner::ir::{LabelAction, PortId, RouterRules};
use sidestep_planner::topology::Topology;
use sidestep_planner::{Label, read};

use super::plan;
use crate::advice::LIFETIME;
use crate::rig::Rig;
use crate::xdp::{AdviceTable, Subject};

pub(super) fn random_topology(random: &mut Rng) -> Topology {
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
    topology
}

pub(super) fn links_of(rules: &RouterRules) -> Vec<PortId> {
    rules.port_ids().filter(|(_, port)| port.peer.is_some()).map(|(id, _)| id).collect()
}

pub(super) fn random_rules(random: &mut Rng) -> RouterRules {
    let topology = random_topology(random);
    let (mut toml, routers) = (read::to_toml(&topology), topology.routers.len());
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
    let ports = links_of(&rules);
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
pub(super) struct Situation {
    pub dead: Vec<PortId>,
    pub suspect: Vec<PortId>,
    pub advice: HashMap<(PortId, Label), Advice>,
    pub igp: Option<PortId>,
    pub has_lost_own_route: bool,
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
        !self.has_lost_own_route
    }
}

pub(super) fn rig_port(port: PortId) -> u32 {
    port.index() as u32 + 1
}

impl Situation {
    pub(super) fn random(random: &mut Rng, rules: &RouterRules, links: &[PortId]) -> Self {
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

    pub(super) fn set_ports(&self, rig: &Rig, links: &[PortId]) {
        links.iter().for_each(|&port| rig.set_live(rig_port(port), self.is_live(port)).unwrap());
        self.suspect.iter().for_each(|&port| rig.set_suspect(rig_port(port)).unwrap());
    }

    pub(super) fn set_advice(&self, rig: &mut Rig, destination: IpAddr, is_on: bool) {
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
