//! The router's status, as metrics.

use sidestep_api::agent::{Counter, Hitless, HitlessPath, Port, Status};
use sidestep_api::metrics::Value::{self, Count, Level, Measure};
use sidestep_api::metrics::{Labels, Metrics};
use sidestep_api::operator::{Coverage, Reason, Share};

/// A name, its help, and how to read it.
type PortMetric = (&'static str, &'static str, fn(&Port) -> Value);

const OF_PORTS: [PortMetric; 14] = [
    ("up", "Whether the port is live.", |port| Level(port.live.into())),
    ("failures", "Times that the port went down.", |port| Count(port.failures)),
    ("receive_packets", "Frames received.", |port| Count(port.rx_packets)),
    ("receive_bytes", "Bytes received.", |port| Count(port.rx_bytes)),
    ("transmit_packets", "Frames forwarded.", |port| Count(port.tx_packets)),
    ("transmit_bytes", "Bytes forwarded.", |port| Count(port.tx_bytes)),
    ("repaired_packets", "Packets sent around the port.", |port| Count(port.repaired)),
    ("suspect", "Whether traffic avoids the port.", |port| Level(port.suspect.into())),
    ("alarms", "Times that traffic left the port.", |port| Count(port.alarms)),
    ("false_alarms", "Alarms for probes that were only late.", |port| Count(port.false_alarms)),
    ("round_trip_seconds", "The mean round trip of probes.", |port| seconds(port.round_trip_us)),
    ("jitter_seconds", "The mean deviation of that round trip.", |port| seconds(port.jitter_us)),
    ("loss_ratio", "The share of recent probes that were lost.", |port| Measure(port.loss)),
    ("detection_seconds", "How long a silent failure would take to find.", |port| {
        seconds(port.detection_time_us)
    }),
];

fn seconds(microseconds: u32) -> Value {
    Measure(f64::from(microseconds) / 1e6)
}

pub(crate) fn of(status: &Status) -> Metrics {
    let labels = |more: &[(&'static str, &String)]| -> Labels {
        let router = [("router", &status.router)];
        router.iter().chain(more).map(|&(key, value)| (key, value.clone())).collect()
    };
    let mut metrics = Metrics::default();
    for (name, help, read) in OF_PORTS {
        let sample = |port: &Port| {
            (labels(&[("interface", &port.interface), ("peer", &port.peer)]), read(port))
        };
        metrics.add(&format!("port_{name}"), help, status.ports.iter().map(sample));
    }
    let state = |port: &Port| {
        (
            labels(&[("interface", &port.interface), ("peer", &port.peer), ("state", &port.state)]),
            Level(1),
        )
    };
    metrics.add("port_state", "Up, or why the port is not.", status.ports.iter().map(state));

    let by =
        |key| move |counter: &Counter| (labels(&[(key, &counter.name)]), Count(counter.packets));
    metrics.add("dropped_packets", "Frames dropped.", status.drops.iter().map(by("reason")));
    let handled = status.counters.iter().map(by("action"));
    metrics.add("handled_packets", "Frames handled other than by plain transit.", handled);

    add_hitless(&mut metrics, status);

    let one = |level: i64| [(labels(&[]), Level(level))];
    metrics.add("rules_version", "Rule sets staged so far.", one(status.version as i64));
    metrics.add(
        "advice",
        "Failure messages and detours in force.",
        one(status.advice.len() as i64),
    );
    if let Some(bmp) = &status.bmp {
        metrics.add("bmp_feeds", "Daemons that send BGP's paths.", one(bmp.feeds.into()));
        metrics.add("bmp_peers", "Their BGP sessions that are up.", one(bmp.peers.into()));
        metrics.add("bmp_updates", "Paths and withdrawals.", [(labels(&[]), Count(bmp.updates))]);
    }
    metrics
}

pub(crate) fn add_coverage(metrics: &mut Metrics, coverage: &Coverage) {
    const ROUTES: &str = "Prefixes that lead to a neighbour.";
    const PROTECTED: &str = "Prefixes that have a backup.";
    let router = ("router", coverage.router.clone());
    let sample = |label: Option<(&'static str, &String)>, routes: u64| -> (Labels, Value) {
        let label = label.map(|(key, value)| (key, value.clone()));
        ([router.clone()].into_iter().chain(label).collect(), Level(routes as i64))
    };
    metrics.add("routes", ROUTES, [sample(None, coverage.routes)]);
    metrics.add("protected_routes", PROTECTED, [sample(None, coverage.protected)]);
    let Coverage { sources, families, ports, reasons, .. } = coverage;
    for (name, key, shares) in [
        ("source", "source", sources),
        ("family", "family", families),
        ("port", "interface", ports),
    ] {
        let samples = |count: fn(&Share) -> u64| {
            shares.iter().map(move |share| sample(Some((key, &share.name)), count(share)))
        };
        metrics.add(&format!("{name}_routes"), ROUTES, samples(|it| it.routes));
        metrics.add(&format!("{name}_protected_routes"), PROTECTED, samples(|it| it.protected));
    }
    let by_reason = |it: &Reason| sample(Some(("reason", &it.reason)), it.routes);
    metrics.add(
        "unprotected_routes",
        "Prefixes that have no backup.",
        reasons.iter().map(by_reason),
    );
}

fn add_hitless(metrics: &mut Metrics, status: &Status) {
    let labels = |hitless: &Hitless| -> Labels {
        let end = if hitless.ingress { "ingress" } else { "egress" };
        let values = [("router", &*status.router), ("policy", &hitless.policy), ("end", end)];
        values.into_iter().map(|(key, value)| (key, value.to_owned())).collect()
    };
    let of_policies =
        |read: fn(&Hitless) -> Value| status.hitless.iter().map(move |it| (labels(it), read(it)));
    metrics.add(
        "hitless_packets",
        "Packets replicated, or delivered.",
        of_policies(|it| Count(it.packets)),
    );
    metrics.add(
        "hitless_whole",
        "Whether both paths work and share nothing. An ingress sees only their first links.",
        of_policies(|it| Level(it.whole.into())),
    );

    let of_paths = |read: fn(&HitlessPath) -> Value| {
        status.hitless.iter().flat_map(move |hitless| {
            hitless.paths.iter().zip(1..).map(move |(path, number): (_, u8)| {
                let labels = labels(hitless).into_iter().chain([("path", number.to_string())]);
                (labels.collect::<Labels>(), read(path))
            })
        })
    };
    metrics.add(
        "hitless_path_packets",
        "Copies sent, or received.",
        of_paths(|it| Count(it.packets)),
    );
    // This number goes down again as the slower copies arrive, so it is a gauge and not a counter.
    metrics.add(
        "hitless_path_saved_packets",
        "Packets that only the other path carried.",
        of_paths(|it| Level(it.saved as i64)),
    );
    metrics.add("hitless_path_up", "Whether the path works.", of_paths(|it| Level(it.live.into())));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        let status = Status { router: "a\"} 1\n\\".into(), version: 7, ..Status::default() };
        let text = of(&status).render().unwrap();
        assert!(text.contains(r#"sidestep_rules_version{router="a\"} 1\n\\"} 7"#), "{text}");
    }

    #[test]
    fn a_dead_hitless_path_shows() {
        let path =
            |packets, saved, live| HitlessPath { packets, saved, live, ..Default::default() };
        let paths = vec![path(9, 0, true), path(5, 4, false)];
        let hitless = vec![Hitless { policy: "voice".into(), paths, ..Hitless::default() }];
        let text = of(&Status { hitless, ..Status::default() }).render().unwrap();
        for (name, path, value) in [
            ("whole", "", 0),
            ("path_up", r#",path="1""#, 1),
            ("path_up", r#",path="2""#, 0),
            ("path_packets_total", r#",path="2""#, 5),
            ("path_saved_packets", r#",path="2""#, 4),
        ] {
            let labels = format!(r#"router="",policy="voice",end="egress"{path}"#);
            assert!(text.contains(&format!("hitless_{name}{{{labels}}} {value}\n")), "{text}");
        }
    }

    #[test]
    fn a_counter_keeps_its_released_name() {
        let drops = vec![Counter { name: "no_path".into(), packets: 3 }];
        let text = of(&Status { drops, ..Status::default() }).render().unwrap();
        assert!(
            text.contains(r#"sidestep_dropped_packets_total{router="",reason="no_path"} 3"#),
            "{text}"
        );
    }
}
