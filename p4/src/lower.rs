//! Lowers a router's rules to the entries of one slot.

use std::collections::{BTreeSet, HashSet};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use sidestep_planner::Label;
use sidestep_planner::ir::{Failover, LabelAction, MAX_ALTERNATIVES, PortId, RouterRules, Wire};

use crate::entries::{Bytes, Entries, Key, number};
use crate::fields::{self, widen};
use crate::{CONTROL_PORT, Error};

/// The failover table's `choice` is a backup tag plus one, or a 16-bit hash plus this.
const HASHES: u32 = 1 << 16;
/// The priority of a tag's or a hash's choice. Alternatives in order count down from below it.
const FIRST_CHOICE: i32 = MAX_ALTERNATIVES as i32 + 1;

pub(crate) fn lower(rules: &RouterRules, slot: bool) -> Result<Entries, Error> {
    rules.check().map_err(Error::from_ir)?;
    if let Some(lack) = unsupported(rules) {
        return Err(Error::Rules(format!("router {:?}: BMv2 does not support {lack}", rules.name)));
    }
    let mut lowering = Lowering { rules, slot, entries: Entries::default() };
    lowering.settings();
    lowering.ports();
    lowering.exits();
    lowering.prefixes();
    lowering.labels();
    lowering.failover();
    Ok(lowering.entries)
}

fn unsupported(rules: &RouterRules) -> Option<String> {
    if let Some(hitless) = rules.hitless.first() {
        return Some(format!("an end of the hitless policy {:?}", hitless.policy));
    }
    if rules.wire != Wire::Own {
        return Some("the standard wire".into());
    }
    let mut seen = HashSet::new();
    rules.ports.iter().find_map(|port| match port.switch_port {
        high @ CONTROL_PORT.. => Some(format!("port {high}: the last is {}", CONTROL_PORT - 1)),
        taken if !seen.insert(taken) => Some(format!("two interfaces on port {taken}")),
        _ => None,
    })
}

/// The rules have been checked, so each port that they name exists.
struct Lowering<'a> {
    rules: &'a RouterRules,
    slot: bool,
    entries: Entries,
}

impl Lowering<'_> {
    fn key(&self, table: &'static str) -> Key {
        Key::of(table).exact("slot", self.slot)
    }

    fn add(&mut self, key: Key, action: &str, params: &[(&str, Bytes)]) {
        self.entries.insert(key.runs(action, params));
    }

    fn switch_port(&self, port: PortId) -> u16 {
        self.rules.ports[port.index()].switch_port
    }

    fn port_set(&self, ports: &[PortId]) -> Bytes {
        fields::port_set(ports.iter().map(|&port| self.switch_port(port)))
    }

    fn settings(&mut self) {
        self.add(self.key("salt"), "hash_flow", &[("sid", number(self.rules.sid.get()))]);
        let ladder = self.rules.ladder;
        let rungs = [
            ("igp", number(ladder.igp)),
            ("failure_messages", number(ladder.failure_messages)),
            ("cut_u_turns", number(ladder.cut_u_turns)),
        ];
        self.add(self.key("ladder"), "set_rungs", &rungs);
    }

    fn ports(&mut self) {
        for port in &self.rules.ports {
            // On a LAN, each neighbour has a port of its own, and all share the physical one.
            let physical_port = port.lan().map_or(port.switch_port, |lan| lan.switch_port);
            let key = self.key("ports").exact("port", physical_port);
            self.add(key, "face", &[("faces_router", number(port.peer.is_some()))]);
            if let Some(peer) = &port.peer {
                let key = self.key("depth_limits").exact("port", port.switch_port);
                self.add(
                    key,
                    "limit_depth",
                    &[("depth", number(peer.max_depth.get())), ("wire", number(physical_port))],
                );
            }
            for &address in port.host.iter().flat_map(|host| &host.addresses) {
                let (version, bits) = widen(address);
                let key = self.key("hosts").exact("version", version).exact("destination", bits);
                self.add(key, "deliver", &[("port", number(port.switch_port))]);
            }
        }
    }

    /// A switch cannot see the kernel's routes. So a declared host is behind its own port, and any
    /// other address behind the `interfaces`, or if there are none, behind any host's port.
    fn exits(&mut self) {
        let rules = self.rules;
        if rules.labels.iter().all(|rule| rule.fallback.is_none()) {
            return;
        }
        let (hosts, others): (Vec<_>, Vec<_>) = rules
            .port_ids()
            .filter(|(_, port)| port.peer.is_none())
            .partition(|(_, port)| port.host.is_some());
        let usual = if others.is_empty() { &hosts } else { &others };
        let usual: Vec<_> = usual.iter().map(|(id, _)| *id).collect();
        let everything = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let mut exits: Vec<_> = everything.map(|all| (all, usual.clone())).into();
        for (id, port) in hosts {
            let addresses = port.host.iter().flat_map(|host| &host.addresses);
            exits.extend(addresses.map(|&address| (address.into(), vec![id])));
        }
        for (prefix, ports) in exits.into_iter().filter(|(_, ports)| !ports.is_empty()) {
            let key = self.prefix_key("exits", prefix);
            self.add(key, "leads_out_by", &[("ports", self.port_set(&ports))]);
        }
    }

    fn prefix_key(&self, table: &'static str, prefix: IpNet) -> Key {
        let (version, bits) = widen(prefix.addr());
        self.key(table).exact("version", version).prefix("destination", bits, prefix.prefix_len())
    }

    fn prefixes(&mut self) {
        let rules = self.rules;
        for rule in &rules.prefixes {
            self.push(rule.prefix, &rule.push, rule.keep_waypoints);
        }
        // The kernel answers for the router's addresses, even inside another router's prefix.
        for own in rules.addresses.iter().map(|&address| IpNet::from(address)) {
            if rules.prefix_rule(own).is_some_and(|rule| !rule.push.is_empty()) {
                self.push(own, &[], false);
            }
        }
    }

    fn push(&mut self, prefix: IpNet, labels: &[Label], keep_waypoints: bool) {
        let [labels, depth] = stack(labels);
        let params = [labels, depth, ("keep_waypoints", number(keep_waypoints))];
        self.add(self.prefix_key("prefixes", prefix), "push", &params);
    }

    fn labels(&mut self) {
        for rule in &self.rules.labels {
            let key = self.key("label_rules").exact("label", rule.label.get());
            let other_exit = ("other_exit", number(rule.fallback.map_or(0, Label::get)));
            match &rule.action {
                LabelAction::Continue(ports) => {
                    let packed =
                        ports.iter().rev().flat_map(|&p| self.switch_port(p).to_be_bytes());
                    let params = [
                        ("ports", packed.collect()),
                        ("count", number(ports.len() as u8)),
                        ("members", self.port_set(ports)),
                        other_exit,
                    ];
                    self.add(key, "continue_on", &params);
                }
                LabelAction::Pop => self.add(key, "pop", &[other_exit]),
                LabelAction::Adjacency { port, backup } => {
                    let tag = number(backup.map_or(0, |tag| tag + 1));
                    let params = [("port", number(self.switch_port(*port))), ("tag", tag)];
                    self.add(key, "adjacency", &params);
                }
                LabelAction::Binding(labels) => self.add(key, "binding", &stack(labels)),
            }
        }
    }

    fn failover(&mut self) {
        let tag_of = |action: &LabelAction| match *action {
            LabelAction::Adjacency { port, backup } => Some((port, usize::from(backup?))),
            _ => None,
        };
        let tags: BTreeSet<_> =
            self.rules.labels.iter().filter_map(|r| tag_of(&r.action)).collect();
        for entry in &self.rules.failover {
            for (index, hashes) in hash_ranges(entry).enumerate() {
                self.alternative(entry, index, None);
                // The first alternative is tried first anyway.
                if index > 0 && !hashes.is_empty() {
                    self.alternative(entry, index, Some(hashes));
                }
                if index > 0 && tags.contains(&(entry.port, index)) {
                    let tag = index as u32 + 1;
                    self.alternative(entry, index, Some(tag..=tag));
                }
            }
        }
    }

    /// Adds an entry that matches while the alternative is usable: in its turn, or if `chosen`.
    fn alternative(&mut self, entry: &Failover, index: usize, chosen: Option<RangeInclusive<u32>>) {
        let alternative = &entry.alternatives[index];
        let mut key = self
            .key("failover")
            .exact("dead_port", self.switch_port(entry.port))
            .exact("label", entry.label.get())
            .has_bits("live_ports", self.port_set(&[alternative.port]));
        if !alternative.labels.is_empty() {
            let peer = self.rules.ports[alternative.port.index()].peer.as_ref();
            let limit = peer.map_or(0, |peer| u32::from(peer.max_depth.get()));
            match (limit + 1).saturating_sub(alternative.labels.len() as u32) {
                0 => return,
                deepest => key = key.within("depth", 1..=deepest),
            }
        }
        let key = match chosen {
            Some(choices) => key.within("choice", choices).priority(FIRST_CHOICE),
            None => key.priority(FIRST_CHOICE - 1 - index as i32),
        };
        let port = ("port", number(self.switch_port(alternative.port)));
        let folds = alternative.labels.last().is_some_and(|last| *last != entry.label);
        let [labels, depth] = stack(&alternative.labels);
        let by_flow = entry.alternatives.iter().filter(|it| it.weight > 0).count() > 1;
        let (folds, by_flow) = (("folds_egress", number(folds)), ("by_flow", number(by_flow)));
        self.add(key, "take", &[port, labels, depth, folds, by_flow]);
    }
}

/// For each alternative, the choices whose `hash * total >> 16` falls within its weight.
fn hash_ranges(entry: &Failover) -> impl Iterator<Item = RangeInclusive<u32>> {
    let weights = entry.alternatives.iter().map(|alternative| u32::from(alternative.weight));
    let total = weights.clone().sum::<u32>().max(1);
    let first_hash = move |point: u32| HASHES + (point * HASHES).div_ceil(total);
    weights.scan(0, move |reached, weight| {
        let start = first_hash(*reached);
        *reached += weight;
        let empty = RangeInclusive::new(1, 0);
        Some(if weight == 0 { empty } else { start..=first_hash(*reached) - 1 })
    })
}

fn stack(labels: &[Label]) -> [(&'static str, Bytes); 2] {
    [("labels", fields::label_words(labels)), ("depth", number(labels.len() as u8))]
}

#[cfg(test)]
mod tests;
