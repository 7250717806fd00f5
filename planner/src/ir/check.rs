//! The form that rules from a file or a socket must have before anything runs them.

use std::collections::HashSet;

use serde::Deserialize;

use super::{
    Alternative, Exit, ExitSet, FORMAT, LabelAction, LabelRule, MAX_ALTERNATIVES, MAX_BACKUPS,
    MAX_NEXT_HOPS, MAX_PORTS, Plan, PortId, Risk, RouterRules, Stack, Wire,
};
use crate::topology::Probes;
use crate::{Depth, Label};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum IrError {
    #[error(transparent)]
    Syntax(#[from] serde_json::Error),
    #[error("this plan has format {0}, and this Sidestep reads up to {FORMAT}; upgrade it")]
    Format(u32),
    #[error("router {router:?}: {fault}")]
    Router { router: String, fault: String },
    #[error("link {0} and the ports at its ends do not agree")]
    Link(usize),
    #[error("the exit set with SID {0} is empty, or names a missing router")]
    ExitSet(Label),
}

#[derive(Deserialize)]
struct Header {
    format: u32,
}

impl Plan {
    /// Whether a text is a saved plan rather than a topology.
    pub fn is_saved_plan(text: &str) -> bool {
        let has_key = |key| text.contains(&format!("\"{key}\""));
        text.trim_start().starts_with('{') && has_key("format") && has_key("protect")
    }

    pub fn from_json(text: &str) -> Result<Self, IrError> {
        let Header { format } = serde_json::from_str(text)?;
        if format > FORMAT {
            return Err(IrError::Format(format));
        }
        let mut plan: Self = serde_json::from_str(text)?;
        for router in &mut plan.routers {
            router.sort();
            router.check()?;
        }
        plan.check_links()?;
        let is_missing = |exit: &Exit| exit.router >= plan.routers.len();
        let is_unsound = |set: &&ExitSet| set.exits.is_empty() || set.exits.iter().any(is_missing);
        if let Some(set) = plan.exit_sets.iter().find(is_unsound) {
            return Err(IrError::ExitSet(set.sid));
        }
        let is_missing = |risk: &Risk| match *risk {
            Risk::Link(link) => link >= plan.links.len(),
            Risk::Router(router) => router >= plan.routers.len(),
            Risk::Srlg(_) | Risk::Lan(_) => false,
        };
        for rules in &plan.routers {
            let fault = if rules.wire != Wire::Own {
                "its rules are for the standard wire, which no plan has"
            } else if rules.hitless.iter().flat_map(|it| &it.shared).any(is_missing) {
                "a hitless policy names a missing link or router"
            } else {
                continue;
            };
            return Err(IrError::Router { router: rules.name.clone(), fault: fault.into() });
        }
        Ok(plan)
    }

    fn check_links(&self) -> Result<(), IrError> {
        for (id, link) in self.links.iter().enumerate() {
            let link_at = |end: usize| {
                let port =
                    self.routers.get(link.routers[end])?.ports.get(link.ports[end].index())?;
                Some(port.peer.as_ref()?.link)
            };
            if link.routers[0] == link.routers[1] || [link_at(0), link_at(1)] != [Some(id); 2] {
                return Err(IrError::Link(id));
            }
        }
        for (index, router) in self.routers.iter().enumerate() {
            for (id, port) in router.port_ids() {
                let Some(peer) = &port.peer else { continue };
                let ends_here = self.links.get(peer.link).is_some_and(|link| {
                    (0..2).any(|end| (link.routers[end], link.ports[end]) == (index, id))
                });
                if !ends_here {
                    return Err(IrError::Link(peer.link));
                }
            }
        }
        Ok(())
    }
}

impl RouterRules {
    /// Checks the form of the rules. Whether they forward well is for the verifier.
    pub fn check(&self) -> Result<(), IrError> {
        match self.first_fault().or_else(|| self.hitless_fault()) {
            Some(fault) => Err(IrError::Router { router: self.name.clone(), fault }),
            None => Ok(()),
        }
    }

    fn first_fault(&self) -> Option<String> {
        if self.ports.len() > MAX_PORTS {
            return Some(format!("it has more than {MAX_PORTS} ports"));
        }
        let mut names = HashSet::new();
        let on_lans = self.ports.iter().filter(|port| port.lan().is_some());
        names.extend(on_lans.map(|port| port.interface.clone()));
        if let Some(port) = self.ports.iter().find(|port| !names.insert(port.name())) {
            return Some(format!("interface {:?} is on two ports", port.interface));
        }
        if let Err(error) =
            Probes::new(self.probes.interval_us.into(), self.probes.multiplier.into())
        {
            return Some(error.to_string());
        }
        let ordered = self.prefixes.is_sorted_by(|a, b| a.prefix < b.prefix)
            && self.labels.is_sorted_by(|a, b| a.label < b.label)
            && self.failover.is_sorted_by(|a, b| (a.port, a.label) < (b.port, b.label))
            && self.groups.is_sorted_by(|a, b| a.id < b.id);
        if !ordered {
            return Some("two rules of one table have the same key, or are out of order".into());
        }

        let fits = |stack: &Stack| stack.len() <= usize::from(Depth::MAX.get());
        let core = |port: &PortId| self.ports.get(port.index()).is_some_and(|p| p.peer.is_some());
        if let Some(rule) =
            self.prefixes.iter().find(|r| !fits(&r.push) || r.prefix != r.prefix.trunc())
        {
            return Some(format!("prefix {} has host bits or too many labels", rule.prefix));
        }
        let sound = |action: &LabelAction| match action {
            LabelAction::Continue(ports) => {
                (1..=MAX_NEXT_HOPS).contains(&ports.len()) && ports.iter().all(core)
            }
            LabelAction::Pop => true,
            LabelAction::Adjacency { port, backup } => {
                core(port) && backup.is_none_or(|tag| usize::from(tag) < MAX_BACKUPS)
            }
            LabelAction::Binding(labels) => !labels.is_empty() && fits(labels),
        };
        if let Some(rule) = self.labels.iter().find(|rule| !sound(&rule.action)) {
            return Some(format!("label {} names a missing port or passes a limit", rule.label));
        }
        let can_send = |way: &Alternative| {
            let is_standard = way.needs_last_label || way.labels.iter().any(|it| it.is_null());
            core(&way.port) && fits(&way.labels) && (self.wire == Wire::Standard || !is_standard)
        };
        let suits_wire = |rule: &LabelRule| match (&rule.action, &rule.swaps, self.wire) {
            (LabelAction::Continue(ports), Some(swaps), Wire::Standard) => {
                ports.iter().eq(swaps.iter().map(|swap| &swap.port)) && swaps.iter().all(can_send)
            }
            (LabelAction::Continue(_), None, Wire::Standard) | (_, Some(_), _) => false,
            _ => true,
        };
        if let Some(rule) = self.labels.iter().find(|rule| !suits_wire(rule)) {
            return Some(format!("the swaps of label {} do not suit its next hops", rule.label));
        }
        if let Some(fault) = self.group_fault(can_send) {
            return Some(fault);
        }
        let entry = self.failover.iter().find(|entry| {
            !core(&entry.port)
                || !(1..=MAX_ALTERNATIVES).contains(&entry.alternatives.len())
                || !entry.alternatives.iter().all(can_send)
        })?;
        Some(format!(
            "the failover for label {} names a missing port or passes a limit",
            entry.label
        ))
    }
}
