//! The tables of `show rules` and `show repairs`.

use sidestep_api::agent::{Advice, AdviceKind};
use sidestep_planner::ir::{
    Alternative, LabelAction, LabelRule, PortId, PrefixRule, RouterRules, Wire,
};

use super::answer::Answer;
use crate::output::{Table, row};
use crate::paths::labels;

fn port_name(rules: &RouterRules, port: PortId) -> String {
    let port = &rules.ports[port.index()];
    port.peer
        .as_ref()
        .map_or(port.interface.clone(), |peer| format!("{} ({})", port.interface, peer.router))
}

fn alternatives(rules: &RouterRules, all: &[Alternative]) -> String {
    let is_weighted = all.iter().filter(|alternative| alternative.weight > 0).count() > 1;
    let alternatives = all.iter().map(|alternative| {
        let weight =
            if is_weighted { format!(", weight {}", alternative.weight) } else { String::new() };
        next_hop(rules, alternative) + &weight
    });
    alternatives.collect::<Vec<_>>().join("; ")
}

fn send_on(rules: &RouterRules, next_hops: &[Alternative]) -> String {
    let next_hops: Vec<_> = next_hops.iter().map(|hop| next_hop(rules, hop)).collect();
    if next_hops.is_empty() {
        "leave to the kernel".into()
    } else {
        format!("send on {}", next_hops.join(" or "))
    }
}

fn group_name(id: u32) -> String {
    format!("group {id}")
}

fn next_hop(rules: &RouterRules, next_hop: &Alternative) -> String {
    let port = port_name(rules, next_hop.port);
    match (&next_hop.labels[..], rules.wire) {
        ([], Wire::Standard) => format!("{port} with no label"),
        ([], _) => port,
        (stack, _) => format!("{port} with {}", labels(stack)),
    }
}

fn prefix_action(rules: &RouterRules, rule: &PrefixRule) -> String {
    if let Some(copies) = rules.copies(rule) {
        let next_hops = copies.iter().filter_map(|copy| {
            let port = port_name(rules, rules.port_of(copy)?);
            Some(format!("{port} with {}", labels(&copy.labels)))
        });
        format!("send on {}", next_hops.collect::<Vec<_>>().join(" and on "))
    } else if let Some(id) = rule.group {
        format!("use {}", group_name(id))
    } else if rule.push.is_empty() {
        "deliver".into()
    } else {
        format!("push {}", labels(&rule.push))
    }
}

fn label_action(rules: &RouterRules, rule: &LabelRule) -> String {
    match &rule.action {
        LabelAction::Continue(_) if let Some(swaps) = &rule.swaps => send_on(rules, swaps),
        LabelAction::Continue(ports) => {
            let names: Vec<_> = ports.iter().map(|&port| port_name(rules, port)).collect();
            format!("continue on {}", names.join(" or "))
        }
        LabelAction::Pop => "pop".into(),
        LabelAction::Adjacency { port, backup } => {
            let tag = backup.map(|tag| format!(", backup {tag}")).unwrap_or_default();
            format!("pop and send on {}{tag}", port_name(rules, *port))
        }
        LabelAction::Binding(stack) => format!("swap for {}", labels(stack)),
    }
}

pub(super) fn rules(answers: &[Answer]) -> Table {
    let mut rows = Vec::new();
    for rules in answers.iter().filter_map(|answer| answer.rules.as_ref()) {
        let failover_row = |port, matched: String, backups: &[Alternative]| {
            let table = format!("failover of {}", port_name(rules, port));
            row![rules.name, table, matched, alternatives(rules, backups)]
        };
        for rule in &rules.prefixes {
            rows.push(row![rules.name, "prefix", rule.prefix, prefix_action(rules, rule)]);
        }
        for rule in &rules.labels {
            rows.push(row![rules.name, "label", rule.label, label_action(rules, rule)]);
        }
        for entry in &rules.failover {
            rows.push(failover_row(entry.port, entry.label.to_string(), &entry.alternatives));
        }
        for group in &rules.groups {
            rows.push(row![rules.name, "group", group.id, send_on(rules, &group.next_hops)]);
            for entry in &group.failover {
                rows.push(failover_row(entry.port, group_name(group.id), &entry.alternatives));
            }
        }
    }
    Table::new(&["Router", "Table", "Match", "Action"], rows)
}

fn advised(advice: &Advice) -> String {
    let traffic = match &*advice.prefix {
        "0.0.0.0/0" => "IPv4",
        "::/0" => "IPv6",
        prefix => prefix,
    };
    let stack: Vec<_> = advice.labels.iter().map(u32::to_string).collect();
    match AdviceKind::named(&advice.kind) {
        AdviceKind::Blocked => format!("keep {traffic} off this link"),
        AdviceKind::Detour => format!("send {traffic} with {}", stack.join(" ")),
        AdviceKind::UseIgp => format!("leave {traffic} to the IGP"),
        AdviceKind::Unspecified => format!("{} for {traffic}", advice.kind),
    }
}

pub(super) fn repairs(answers: &[Answer]) -> Table {
    let mut rows = Vec::new();
    for answer in answers {
        let Some(rules) = &answer.rules else { continue };
        let down_row = |port, matched: String, backups: &[Alternative]| {
            let backups = alternatives(rules, backups);
            row![rules.name, port_name(rules, port), "is down", matched, backups]
        };
        for entry in answer.active_failover() {
            rows.push(down_row(entry.port, entry.label.to_string(), &entry.alternatives));
        }
        for group in &rules.groups {
            for entry in answer.active_entries(group) {
                rows.push(down_row(entry.port, group_name(group.id), &entry.alternatives));
            }
        }
        for advice in &answer.status.advice {
            let port = rules.port_ids().find(|(_, port)| port.name() == advice.interface);
            let port = port.map_or(advice.interface.clone(), |(id, _)| port_name(rules, id));
            let why = if advice.sent { "message sent" } else { "message received" };
            rows.push(row![rules.name, port, why, advice.egress, advised(advice)]);
        }
    }
    Table::new(&["Router", "Port", "Why", "Label", "Instead"], rows)
}
