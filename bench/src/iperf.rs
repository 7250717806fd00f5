//! TCP's rate between two hosts, by iperf3.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use serde_json::Value;

/// Takes the commands that run iperf3 on each host, and returns Gbit/s as received.
pub(crate) fn tcp_rate(
    [mut client, mut server]: [Command; 2],
    to: &str,
    streams: u32,
    seconds: u64,
) -> Result<f64> {
    server.args(["--server", "--one-off", "--forceflush", "--interval=0", "--idle-timeout=10"]);
    let mut server = server.stdout(Stdio::piped()).spawn()?;
    let mut said = BufReader::new(server.stdout.take().context("no pipe")?).lines();
    said.find(|line| line.as_ref().is_ok_and(|line| line.contains("listening")));
    client.args(["--json", "--client", to, "--connect-timeout=5000"]);
    let report =
        client.args([format!("--parallel={streams}"), format!("--time={seconds}")]).output();
    server.kill().and_then(|()| server.wait())?;
    let report: Value = serde_json::from_slice(&report?.stdout)?;
    let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(rate.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e9)
}
