//! The tables of `show hitless`, `show ports` and `show counters`.

use super::answer::Answer;
use crate::output::{Table, row};
use crate::units::{count, microseconds};

pub(super) fn hitless(answers: &[Answer]) -> Table {
    let ends =
        answers.iter().flat_map(|it| it.status.hitless.iter().map(|end| (&it.status.router, end)));
    let rows = ends.flat_map(|(router, end)| {
        let protection = match (end.whole, end.shared) {
            // An ingress cannot see a failure beyond its own links.
            (true, _) if end.ingress => "both first links work".into(),
            (true, _) => "whole".into(),
            (false, shared @ 1..) if end.paths.iter().all(|path| path.live) => {
                format!("the paths share {}", count(shared, "risk"))
            }
            (false, _) => "a path is dead".to_owned(),
        };
        end.paths.iter().zip(1..).map(move |(path, number): (_, u8)| {
            let role = if end.ingress { "ingress" } else { "egress" };
            let state = if path.live { "up" } else { "dead" };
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
    let mut rows = Vec::new();
    for Answer { status, .. } in answers {
        let mut add = |name: &str, value: u64| rows.push(row![status.router, name, value]);
        for counter in status.counters.iter().filter(|counter| counter.packets > 0) {
            add(&counter.name, counter.packets);
        }
        for counter in status.drops.iter().filter(|counter| counter.packets > 0) {
            add(&format!("dropped: {}", counter.name), counter.packets);
        }
        if let Some(coverage) = &status.coverage {
            add("routes", coverage.routes);
            add("protected routes", coverage.protected);
        }
        if let Some(bmp) = &status.bmp {
            add("BMP feeds", bmp.feeds.into());
            add("BMP peers", bmp.peers.into());
            add("BMP updates", bmp.updates);
        }
    }
    Table::new(&["Router", "Counter", "Packets"], rows)
}
