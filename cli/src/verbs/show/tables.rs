//! The tables of `show`.

use sidestep_api::agent::{Advice, AdviceKind, Event, EventKind};
use sidestep_planner::ir::{
    Alternative, Failover, Group, GroupFailover, LabelAction, PortId, RouterRules, Wire,
};

use super::Answer;
use crate::output::{Table, row};
use crate::paths::labels;
use crate::units::{count, microseconds};

impl Answer {
    /// The failover entries of the ports that are down.
    pub(super) fn active_failover(&self) -> impl Iterator<Item = &Failover> {
        self.rules.iter().flat_map(|rules| {
            rules.failover.iter().filter(|entry| !self.is_live(rules, entry.port))
        })
    }

    /// The groups that have a backup for a port that is down.
    pub(super) fn active_groups(&self) -> impl Iterator<Item = &Group> {
        let groups = self.rules.iter().flat_map(|rules| &rules.groups);
        groups.filter(|group| self.active_entries(group).next().is_some())
    }

    fn active_entries<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = &'a GroupFailover> {
        self.rules.iter().flat_map(move |rules| {
            group.failover.iter().filter(move |entry| !self.is_live(rules, entry.port))
        })
    }

    fn is_live(&self, rules: &RouterRules, port: PortId) -> bool {
        self.status.ports.iter().any(|live| live.live && live.is(&rules.ports[port.index()]))
    }
}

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
        way(rules, alternative) + &weight
    });
    alternatives.collect::<Vec<_>>().join("; ")
}

fn send_on(rules: &RouterRules, next_hops: &[Alternative]) -> String {
    let ways: Vec<_> = next_hops.iter().map(|hop| way(rules, hop)).collect();
    if ways.is_empty() {
        "leave to the kernel".into()
    } else {
        format!("send on {}", ways.join(" or "))
    }
}

fn group_name(id: u32) -> String {
    format!("group {id}")
}

fn way(rules: &RouterRules, way: &Alternative) -> String {
    let port = port_name(rules, way.port);
    match (&way.labels[..], rules.wire) {
        ([], Wire::Standard) => format!("{port} with no label"),
        ([], _) => port,
        (stack, _) => format!("{port} with {}", labels(stack)),
    }
}

pub(super) fn hitless(answers: &[Answer]) -> Table {
    let ends =
        answers.iter().flat_map(|it| it.status.hitless.iter().map(|end| (&it.status.router, end)));
    let rows = ends.flat_map(|(router, end)| {
        let protection = match (end.whole, end.shared) {
            // It cannot see a failure further on.
            (true, _) if end.ingress => "both first links work".into(),
            (true, _) => "whole".into(),
            (false, shared @ 1..) if end.paths.iter().all(|path| path.live) => {
                format!("the paths share {}", count(shared, "risk"))
            }
            (false, _) => "a path is dead".to_owned(),
        };
        end.paths.iter().zip(1..).map(move |(path, number): (_, u8)| {
            let (role, state) = (
                if end.ingress { "ingress" } else { "egress" },
                if path.live { "up" } else { "dead" },
            );
            row![
                router,
                end.policy,
                role,
                number,
                path.port,
                state,
                path.packets,
                path.saved,
                protection
            ]
        })
    });
    let headings = [
        "Router",
        "Policy",
        "End",
        "Path",
        "Port",
        "State",
        "Packets",
        "Saved by the other",
        "Protection",
    ];
    Table::new(&headings, rows)
}

pub(super) fn ports(answers: &[Answer]) -> Table {
    let rows = answers.iter().flat_map(|Answer { status, .. }| {
        status.ports.iter().map(|port| {
            let peer = if port.peer.is_empty() { "hosts" } else { &port.peer };
            // A switch's agent has counters only if it can reach the switch's P4Runtime server.
            let is_counted =
                !port.mode.is_empty() || status.ports.iter().any(|it| it.rx_packets > 0);
            let counted =
                |packets: u64| if is_counted { packets.to_string() } else { String::new() };
            let state =
                if port.suspect { format!("suspect: {}", port.state) } else { port.state.clone() };
            // Only a link that has answered has figures.
            let measured =
                |figure: String| if port.round_trip_us > 0 { figure } else { String::new() };
            let time = |us: u32| measured(microseconds(us.into()));
            row![
                status.router,
                port.interface,
                peer,
                state,
                port.mode,
                match port.probe_interval_us {
                    0 => port.probe.clone(),
                    us => format!("{}, {}", port.probe, microseconds(us.into())),
                },
                time(port.round_trip_us),
                time(port.jitter_us),
                measured(format!("{:.2}%", 100.0 * port.loss)),
                time(port.detection_time_us),
                port.failures,
                counted(port.rx_packets),
                counted(port.tx_packets),
                counted(port.repaired),
                port.note
            ]
        })
    });
    Table::new(
        &[
            "Router",
            "Interface",
            "To",
            "State",
            "XDP",
            "Probe",
            "Round trip",
            "Jitter",
            "Loss",
            "Detection",
            "Failures",
            "Received",
            "Forwarded",
            "Repaired",
            "Note",
        ],
        rows,
    )
}

pub(super) fn counters(answers: &[Answer]) -> Table {
    let rows = answers.iter().flat_map(|Answer { status, .. }| {
        let drops = status
            .drops
            .iter()
            .map(|counter| (format!("dropped: {}", counter.name), counter.packets));
        let all = status
            .counters
            .iter()
            .map(|counter| (counter.name.clone(), counter.packets))
            .chain(drops);
        let routes = status
            .coverage
            .iter()
            .flat_map(|it| [("routes", it.routes), ("protected routes", it.protected)]);
        let bmp = status.bmp.iter().flat_map(|it| {
            [
                ("BMP feeds", it.feeds.into()),
                ("BMP peers", it.peers.into()),
                ("BMP updates", it.updates),
            ]
        });
        all.filter(|(_, packets)| *packets > 0)
            .chain(routes.chain(bmp).map(|(name, count)| (name.into(), count)))
            .map(|(name, packets)| row![status.router, name, packets])
    });
    Table::new(&["Router", "Counter", "Packets"], rows)
}

pub(super) fn rules(answers: &[Answer]) -> Table {
    let rows = answers.iter().filter_map(|answer| answer.rules.as_ref()).flat_map(|rules| {
        let prefixes = rules.prefixes.iter().map(|rule| {
            let action = if let Some(copies) = rules.copies(rule) {
                let ways = copies.iter().filter_map(|copy| {
                    Some(format!(
                        "{} with {}",
                        port_name(rules, rules.port_of(copy)?),
                        labels(&copy.labels)
                    ))
                });
                format!("send on {}", ways.collect::<Vec<_>>().join(" and on "))
            } else if let Some(id) = rule.group {
                format!("use {}", group_name(id))
            } else if rule.push.is_empty() {
                "deliver".into()
            } else {
                format!("push {}", labels(&rule.push))
            };
            row![rules.name, "prefix", rule.prefix, action]
        });
        let label_rules = rules.labels.iter().map(|rule| {
            let action = match &rule.action {
                LabelAction::Continue(_) if let Some(swaps) = &rule.swaps => send_on(rules, swaps),
                LabelAction::Continue(ports) => {
                    format!(
                        "continue on {}",
                        ports
                            .iter()
                            .map(|&port| port_name(rules, port))
                            .collect::<Vec<_>>()
                            .join(" or ")
                    )
                }
                LabelAction::Pop => "pop".into(),
                LabelAction::Adjacency { port, backup } => {
                    let tag = backup.map(|tag| format!(", backup {tag}")).unwrap_or_default();
                    format!("pop and send on {}{tag}", port_name(rules, *port))
                }
                LabelAction::Binding(stack) => format!("swap for {}", labels(stack)),
            };
            row![rules.name, "label", rule.label, action]
        });
        let failover = rules.failover.iter().map(|entry| {
            row![
                rules.name,
                format!("failover of {}", port_name(rules, entry.port)),
                entry.label,
                alternatives(rules, &entry.alternatives)
            ]
        });
        let groups = rules.groups.iter().flat_map(move |group| {
            let failover = group.failover.iter().map(move |entry| {
                row![
                    rules.name,
                    format!("failover of {}", port_name(rules, entry.port)),
                    group_name(group.id),
                    alternatives(rules, &entry.alternatives)
                ]
            });
            let next_hops = send_on(rules, &group.next_hops);
            [row![rules.name, "group", group.id, next_hops]].into_iter().chain(failover)
        });
        prefixes.chain(label_rules).chain(failover).chain(groups)
    });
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
    let rows = answers.iter().filter_map(|answer| Some((answer, answer.rules.as_ref()?))).flat_map(
        |(answer, rules)| {
            let failover = answer.active_failover().map(|entry| {
                row![
                    rules.name,
                    port_name(rules, entry.port),
                    "is down",
                    entry.label,
                    alternatives(rules, &entry.alternatives)
                ]
            });
            let groups = rules.groups.iter().flat_map(move |group| {
                answer.active_entries(group).map(move |entry| {
                    row![
                        rules.name,
                        port_name(rules, entry.port),
                        "is down",
                        group_name(group.id),
                        alternatives(rules, &entry.alternatives)
                    ]
                })
            });
            let advice = answer.status.advice.iter().map(|advice| {
                let port = rules.port_ids().find(|(_, port)| port.name() == advice.interface);
                row![
                    rules.name,
                    port.map_or(advice.interface.clone(), |(id, _)| port_name(rules, id)),
                    if advice.sent { "message sent" } else { "message received" },
                    advice.egress,
                    advised(advice)
                ]
            });
            failover.chain(groups).chain(advice)
        },
    );
    Table::new(&["Router", "Port", "Why", "Label", "Instead"], rows)
}

pub(super) fn time_of_day(unix_us: u64) -> String {
    let (seconds, micros) = (unix_us / 1_000_000, unix_us % 1_000_000);
    format!("{:02}:{:02}:{:02}.{micros:06}Z", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

pub(super) fn event_line(event: &Event) -> String {
    let time = time_of_day(event.unix_us);
    let detail = match (event.what(), &event.failed[..]) {
        (EventKind::Ports, []) => "none failed".into(),
        (EventKind::Ports, failed) => format!("failed: {}", failed.join(" ")),
        _ => event.detail.clone(),
    };
    let parts = [&time, &event.router, &event.kind, &event.interface, &detail];
    let parts: Vec<_> = parts
        .into_iter()
        .filter(|part| !part.is_empty())
        .map(|part| part.replace(char::is_control, "?"))
        .collect();
    parts.join("  ")
}
