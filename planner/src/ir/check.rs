//! The form that rules from a file or a socket must have before anything runs them.

use std::collections::HashSet;

use serde::Deserialize;

use super::{
    Alternative, CopyPath, Exit, ExitSet, FORMAT, Group, GroupFailover, Hitless, LabelAction,
    LabelRule, MAX_ALTERNATIVES, MAX_BACKUPS, MAX_HITLESS, MAX_NEXT_HOPS, MAX_PORTS, Plan, PortId,
    PrefixRule, Risk, RouterRules, Stack, Wire,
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
        let fault = self
            .port_fault()
            .or_else(|| self.probe_fault())
            .or_else(|| self.order_fault())
            .or_else(|| self.prefix_fault())
            .or_else(|| self.label_fault())
            .or_else(|| self.swap_fault())
            .or_else(|| self.group_fault())
            .or_else(|| self.failover_fault())
            .or_else(|| self.hitless_fault());
        match fault {
            Some(fault) => Err(IrError::Router { router: self.name.clone(), fault }),
            None => Ok(()),
        }
    }

    fn port_fault(&self) -> Option<String> {
        if self.ports.len() > MAX_PORTS {
            return Some(format!("it has more than {MAX_PORTS} ports"));
        }
        let mut names = HashSet::new();
        let on_lans = self.ports.iter().filter(|port| port.lan().is_some());
        names.extend(on_lans.map(|port| port.interface.clone()));
        let port = self.ports.iter().find(|port| !names.insert(port.name()))?;
        Some(format!("interface {:?} is on two ports", port.interface))
    }

    fn probe_fault(&self) -> Option<String> {
        let Probes { interval_us, multiplier } = self.probes;
        Probes::new(interval_us.into(), multiplier.into()).err().map(|error| error.to_string())
    }

    fn order_fault(&self) -> Option<String> {
        let is_ordered = self.prefixes.is_sorted_by(|a, b| a.prefix < b.prefix)
            && self.labels.is_sorted_by(|a, b| a.label < b.label)
            && self.failover.is_sorted_by(|a, b| (a.port, a.label) < (b.port, b.label))
            && self.groups.is_sorted_by(|a, b| a.id < b.id);
        (!is_ordered)
            .then(|| "two rules of one table have the same key, or are out of order".into())
    }

    fn prefix_fault(&self) -> Option<String> {
        let is_sound = |rule: &PrefixRule| fits(&rule.push) && rule.prefix == rule.prefix.trunc();
        let rule = self.prefixes.iter().find(|rule| !is_sound(rule))?;
        Some(format!("prefix {} has host bits or too many labels", rule.prefix))
    }

    fn label_fault(&self) -> Option<String> {
        let is_sound = |action: &LabelAction| match action {
            LabelAction::Continue(ports) => {
                (1..=MAX_NEXT_HOPS).contains(&ports.len())
                    && ports.iter().all(|&port| self.faces_router(port))
            }
            LabelAction::Pop => true,
            LabelAction::Adjacency { port, backup } => {
                self.faces_router(*port) && backup.is_none_or(|tag| usize::from(tag) < MAX_BACKUPS)
            }
            LabelAction::Binding(labels) => !labels.is_empty() && fits(labels),
        };
        let rule = self.labels.iter().find(|rule| !is_sound(&rule.action))?;
        Some(format!("label {} names a missing port or passes a limit", rule.label))
    }

    fn swap_fault(&self) -> Option<String> {
        let suits_wire = |rule: &LabelRule| match (&rule.action, &rule.swaps, self.wire) {
            (LabelAction::Continue(ports), Some(swaps), Wire::Standard) => {
                ports.iter().eq(swaps.iter().map(|swap| &swap.port))
                    && swaps.iter().all(|swap| self.can_send(swap))
            }
            (LabelAction::Continue(_), None, Wire::Standard) | (_, Some(_), _) => false,
            _ => true,
        };
        let rule = self.labels.iter().find(|rule| !suits_wire(rule))?;
        Some(format!("the swaps of label {} do not suit its next hops", rule.label))
    }

    fn group_fault(&self) -> Option<String> {
        if self.wire != Wire::Standard && !self.groups.is_empty() {
            return Some("it has next-hop groups, which only the standard wire has".into());
        }
        let is_sound = |group: &&Group| {
            let can_replace = |entry: &GroupFailover| {
                group.next_hops.iter().any(|hop| hop.port == entry.port)
                    && !entry.alternatives.is_empty()
                    && entry.alternatives.iter().all(|hop| self.can_send(hop))
            };
            group.next_hops.iter().all(|hop| self.can_send(hop))
                && group.failover.is_sorted_by(|a, b| a.port < b.port)
                && group.failover.iter().all(can_replace)
        };
        if let Some(group) = self.groups.iter().find(|group| !is_sound(group)) {
            return Some(format!("group {} names a missing port or passes a limit", group.id));
        }
        let mut grouped = self.prefixes.iter().filter(|rule| rule.group.is_some());
        let rule = grouped.find(|rule| self.group_of(rule).is_none() || !rule.push.is_empty())?;
        Some(format!("prefix {} names a missing group, or has labels as well", rule.prefix))
    }

    fn failover_fault(&self) -> Option<String> {
        let entry = self.failover.iter().find(|entry| {
            !self.faces_router(entry.port)
                || !(1..=MAX_ALTERNATIVES).contains(&entry.alternatives.len())
                || !entry.alternatives.iter().all(|hop| self.can_send(hop))
        })?;
        Some(format!(
            "the failover for label {} names a missing port or passes a limit",
            entry.label
        ))
    }

    pub(crate) fn hitless_fault(&self) -> Option<String> {
        if self.hitless.len() > MAX_HITLESS {
            return Some(format!("more than {MAX_HITLESS} hitless policies start or end here"));
        }
        let can_send = |copy: &CopyPath| {
            let peer =
                self.port_of(copy).and_then(|port| self.ports.get(port.index())?.peer.as_ref());
            let most = peer.map_or(0, |peer| peer.max_depth.min(Depth::MAX).get());
            (2..=usize::from(most)).contains(&copy.labels.len())
        };
        let is_sound = |hitless: &&Hitless| match &hitless.copies {
            Some(copies) => copies.iter().all(can_send),
            None => {
                hitless.services.iter().all(|&it| self.label_action(it) == Some(&LabelAction::Pop))
            }
        };
        if let Some(hitless) = self.hitless.iter().find(|hitless| !is_sound(hitless)) {
            return Some(format!(
                "hitless policy {:?} lacks a label, or has too many",
                hitless.policy
            ));
        }
        let rule =
            self.prefixes.iter().find(|it| it.hitless.is_some() && self.copies(it).is_none())?;
        Some(format!("prefix {} names a missing hitless policy", rule.prefix))
    }

    fn faces_router(&self, port: PortId) -> bool {
        self.ports.get(port.index()).is_some_and(|port| port.peer.is_some())
    }

    fn can_send(&self, hop: &Alternative) -> bool {
        let needs_standard_wire = hop.needs_last_label || hop.labels.iter().any(|it| it.is_null());
        self.faces_router(hop.port)
            && fits(&hop.labels)
            && (self.wire == Wire::Standard || !needs_standard_wire)
    }
}

fn fits(stack: &Stack) -> bool {
    stack.len() <= usize::from(Depth::MAX.get())
}
