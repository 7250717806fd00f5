//! The router's status in Prometheus's text format, over HTTP.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::api::{Port, Status};
use crate::daemon::Shared;

const MAX_REQUEST: u64 = 8192;
const MAX_CLIENTS: usize = 16;
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) async fn serve(listener: TcpListener, router: Shared) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = clients.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else { continue };
        let router = router.clone();
        tokio::spawn(async move {
            _ = tokio::time::timeout(PATIENCE, answer(stream, router)).await;
            drop(permit);
        });
    }
}

async fn answer(mut stream: TcpStream, router: Shared) -> anyhow::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics"] => ("200 OK", render(&router.lock().status()?)),
        _ => ("404 Not Found", "Try /metrics\n".into()),
    };
    let head = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    let response =
        format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    Ok(stream.write_all(response.as_bytes()).await?)
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

fn render(status: &Status) -> String {
    let mut text = String::new();
    let mut family = |name: &str, help: &str, samples: Vec<(String, f64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(text, "# HELP sidestep_{name} {help}\n# TYPE sidestep_{name} {kind}");
        for (labels, value) in samples {
            _ = writeln!(
                text,
                "sidestep_{name}{{router={}{labels}}} {value}",
                quoted(&status.router)
            );
        }
    };
    let ports = |read: fn(&Port) -> f64| {
        let labels = |port: &Port| {
            format!(",interface={},peer={}", quoted(&port.interface), quoted(&port.peer))
        };
        status.ports.iter().map(|port| (labels(port), read(port))).collect()
    };
    family("port_up", "Whether the port is live.", ports(|port| u8::from(port.live).into()));
    family(
        "port_failures_total",
        "Times that the port went down.",
        ports(|port| port.failures as f64),
    );
    family("port_receive_packets_total", "Frames received.", ports(|port| port.rx_packets as f64));
    family("port_receive_bytes_total", "Bytes received.", ports(|port| port.rx_bytes as f64));
    family(
        "port_transmit_packets_total",
        "Frames forwarded.",
        ports(|port| port.tx_packets as f64),
    );
    family("port_transmit_bytes_total", "Bytes forwarded.", ports(|port| port.tx_bytes as f64));
    family(
        "port_repaired_packets_total",
        "Packets sent around the port.",
        ports(|port| port.repaired as f64),
    );
    family(
        "port_suspect",
        "Whether traffic avoids the port.",
        ports(|port| u8::from(port.suspect).into()),
    );
    family(
        "port_alarms_total",
        "Times that traffic left the port.",
        ports(|port| port.alarms as f64),
    );
    family(
        "port_false_alarms_total",
        "Alarms for probes that were only late.",
        ports(|port| port.false_alarms as f64),
    );
    family(
        "port_round_trip_seconds",
        "The mean round trip of probes.",
        ports(|port| f64::from(port.round_trip_us) / 1e6),
    );
    family(
        "port_jitter_seconds",
        "The mean deviation of that round trip.",
        ports(|port| f64::from(port.jitter_us) / 1e6),
    );
    family(
        "port_loss_ratio",
        "The share of recent probes that were lost.",
        ports(|port| port.loss),
    );
    family(
        "port_detection_seconds",
        "How long a silent failure would take to find.",
        ports(|port| f64::from(port.detection_time_us) / 1e6),
    );
    let states = status.ports.iter().map(|port| {
        (format!(",interface={},state={}", quoted(&port.interface), quoted(&port.state)), 1.0)
    });
    family("port_state", "Up, or why the port is not.", states.collect());
    for (name, help, label, counters) in [
        ("dropped_packets_total", "Frames dropped.", "reason", &status.drops),
        (
            "handled_packets_total",
            "Frames handled other than by plain transit.",
            "action",
            &status.counters,
        ),
    ] {
        family(
            name,
            help,
            counters
                .iter()
                .map(|c| (format!(",{label}={}", quoted(&c.name)), c.packets as f64))
                .collect(),
        );
    }
    family(
        "rules_version",
        "Rule sets staged so far.",
        vec![(String::new(), status.version as f64)],
    );
    family(
        "advice",
        "Failure messages and detours in force.",
        vec![(String::new(), status.advice.len() as f64)],
    );
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_break_out_of_its_label() {
        let status = Status { router: "a\"} 1\n\\".into(), version: 7, ..Status::default() };
        assert!(render(&status).contains(r#"sidestep_rules_version{router="a\"} 1\n\\"} 7"#));
    }
}
