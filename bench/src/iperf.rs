//! Rates between two hosts, by iperf3. Each function takes the commands that run it on them.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;

/// In a frame of 64 bytes, with its checksum.
const SMALL_PAYLOAD: f64 = 18.0;

/// Gbit/s as received.
pub(crate) fn tcp_rate(hosts: [Command; 2], to: &str, streams: u32, seconds: u64) -> Result<f64> {
    Ok(bits_per_second(hosts, to, &format!("--parallel={streams} --time={seconds}"))? / 1e9)
}

/// Small datagrams a second, as received.
pub(crate) fn udp_rate(hosts: [Command; 2], to: &str, seconds: u64) -> Result<f64> {
    let flags = format!("--udp --bitrate=0 --length={SMALL_PAYLOAD} --time={seconds}");
    Ok(bits_per_second(hosts, to, &flags)? / 8.0 / SMALL_PAYLOAD)
}

fn bits_per_second([mut client, mut server]: [Command; 2], to: &str, flags: &str) -> Result<f64> {
    server.args(["--server", "--one-off", "--forceflush", "--interval=0", "--idle-timeout=10"]);
    let mut server = server.stdout(Stdio::piped()).spawn()?;
    let mut said = BufReader::new(server.stdout.take().context("no pipe")?).lines();
    said.find(|line| line.as_ref().is_ok_and(|line| line.contains("listening")));
    client.args(["--json", "--client", to, "--connect-timeout=5000"]);
    let report = client.args(flags.split(' ')).output();
    server.kill().and_then(|()| server.wait())?;
    let report: Value = serde_json::from_slice(&report?.stdout)?;
    let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
    rate.with_context(|| format!("iperf3 failed: {}", report["error"]))
}
