//! What this router would do with a packet now, by the reference interpreter.

use std::net::IpAddr;

use sidestep_planner::Label;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{Advice, Conditions, Flow, Packet, PortState, Verdict, Visit};
use sidestep_planner::ir::PortId;

use crate::ports::Ports;
use crate::rules::Rules;
use crate::store::RuleStore;

/// What the interpreter needs to know of a packet.
#[derive(Clone, Debug)]
pub(crate) struct Headers {
    /// With no labels, it is from a host or from the router itself.
    pub packet: Packet,
    pub epoch: Epoch,
    pub hash: u32,
    pub destination: IpAddr,
}

/// What the neighbours have said.
pub(crate) trait Heard {
    fn advice(&self, port: u8, egress: Label, destination: IpAddr) -> Option<&Advice>;
}

#[derive(Clone, Copy)]
pub(crate) struct Forwarding<'a> {
    pub store: &'a RuleStore,
    pub ports: &'a Ports,
}

impl Forwarding<'_> {
    /// `None` before the first plan.
    pub(crate) fn verdict(
        self,
        heard: &dyn Heard,
        from: Option<u8>,
        headers: &Headers,
    ) -> Option<Verdict> {
        let rules = self.store.rules_for(headers.epoch)?;
        let conditions = &PresentConditions {
            ports: self.ports,
            heard,
            rules,
            destination: headers.destination,
        };
        let from = from.and_then(|number| rules.port_numbered(number));
        let visit = Visit { rules: &rules.ir, conditions, flow: Flow::Hashed(headers.hash), from };
        let mut verdict = None;
        let rule = rules.ir.prefix_rule(headers.destination.into());
        if let Some(rule) = rule.filter(|_| headers.packet.stack.is_empty()) {
            // Only the program has sequence numbers, so what the agent sends is not replicated.
            visit.labelled(Packet::pushed(rule), &mut |only| verdict = Some(only));
        } else if headers.packet.stack.is_empty() {
            visit.ingress(headers.destination.into(), &mut |only| verdict = Some(only));
        } else {
            visit.labelled(headers.packet.clone(), &mut |only| verdict = Some(only));
        }
        verdict
    }

    /// The verdict for each flow that a host may send to a destination.
    pub(crate) fn verdicts_of_all_flows(
        self,
        heard: &dyn Heard,
        destination: IpAddr,
    ) -> Vec<Verdict> {
        let mut verdicts = Vec::new();
        if let Some(rules) = self.store.running() {
            let conditions = &PresentConditions { ports: self.ports, heard, rules, destination };
            let visit = Visit { rules: &rules.ir, conditions, flow: Flow::All, from: None };
            visit.ingress(destination.into(), &mut |verdict| verdicts.push(verdict));
        }
        verdicts
    }

    /// The dead ports, as the running rules number them.
    pub(crate) fn dead_ports(self) -> Vec<PortId> {
        let Some(rules) = self.store.running() else { return Vec::new() };
        let is_dead =
            |&port: &PortId| self.ports.states().state_of(rules.number(port)) == PortState::Dead;
        rules.ir.port_ids().map(|(port, _)| port).filter(is_dead).collect()
    }
}

struct PresentConditions<'a> {
    ports: &'a Ports,
    heard: &'a dyn Heard,
    rules: &'a Rules,
    destination: IpAddr,
}

impl PresentConditions<'_> {
    fn state_of(&self, port: PortId) -> PortState {
        self.ports.states().state_of(self.rules.number(port))
    }
}

impl Conditions for PresentConditions<'_> {
    fn is_live(&self, port: PortId) -> bool {
        self.state_of(port) != PortState::Dead
    }

    fn is_suspect(&self, port: PortId) -> bool {
        self.state_of(port) == PortState::Suspect
    }

    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice> {
        self.heard.advice(self.rules.number(port), egress, self.destination)
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        let port = self.rules.port_numbered(self.ports.routed_to(self.destination)?)?;
        self.rules.ir.ports[port.index()].peer.is_some().then_some(port)
    }

    fn can_deliver(&self) -> bool {
        self.ports.can_deliver(self.destination)
    }
}
