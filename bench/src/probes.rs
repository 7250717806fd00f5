//! The CPU that an agent's probes take, beside a bare sender of the same frames.
//!
//! A probe's whole trip over a veth is charged to its sender, so the links are direct veths to a
//! plain Linux router, and not a lab's wires.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::time::ClockId;
use nix::unistd::Pid;
use serde_json::Value;
use sidestep_dataplane_ebpf::frame::BFD_ECHO_PORT;
use sidestep_linux::{PacketSocket, make_real_time};

use crate::Bench;
use crate::sheet::{Sheet, cell, median};
use crate::triangle::{OFFLOADS, Triangle};
use crate::usage::percent_of_core;

/// The agent gets no flag for it, and must then be found probing at this interval.
const DEFAULT_INTERVAL: Duration = Duration::from_millis(10);
const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(2);
/// For the agent to start, or to trust its ports again.
const SETTLING: Duration = Duration::from_secs(3);

/// `$LINKS` links, each with a gateway of IPv4 and one of IPv6. The index of each link's end in `b`
/// is 100 more than that in `a`.
const WIRING: &str = "for n in $(seq $LINKS); do
        ip -n ${P}a link add many$n index $((1000 + n)) up type veth \
            peer name many$n index $((1100 + n)) netns ${P}b
        ip -n ${P}b link set many$n up
        for end in a:1 b:2; do
            ip -n $P${end%:*} address add 10.2.$n.${end#*:}/24 dev many$n
            ip -n $P${end%:*} address add fd00:$n::${end#*:}/64 dev many$n nodad
        done
        ip -n ${P}a route add 192.0.2.$(((n - 1) / 8)) via 10.2.$n.2 metric $n
        ip -n ${P}a route add 2001:db8::$(((n - 1) / 8)) via fd00:$n::2 metric $n
    done
    ip netns exec ${P}b sysctl -qw net.ipv6.conf.all.forwarding=1";

/// A probe to each next hop, and its interface.
type Frames = Vec<(u32, Vec<u8>)>;

fn count_answering(bench: &Bench, triangle: &Triangle, interval: Duration) -> Result<usize> {
    let show = ["show", "ports", "--agent=unix:a/agent.sock", "--format=json"];
    let shown = triangle.command("a", &bench.sidestep).args(show).output()?;
    let shown: Value = serde_json::from_slice(&shown.stdout).context("the agent has ended")?;
    let ports = shown["routers"][0]["ports"].as_array().into_iter().flatten();
    let microseconds = interval.as_micros() as u64;
    Ok(ports.filter(|it| it["live"] == true && it["probe_interval_us"] == microseconds).count())
}

/// Captures the probes at the neighbour, because the agent's socket bypasses the taps at its end.
fn capture(count: usize) -> Result<Frames> {
    let (socket, started) = (PacketSocket::open(libc::ETH_P_ALL as u16)?, Instant::now());
    let (mut frames, mut buffer) = (BTreeMap::new(), [0; 128]);
    while frames.len() < count {
        ensure!(started.elapsed() < SETTLING, "only {} next hops get probes", frames.len());
        let Some((ifindex, frame)) = socket.receive(&mut buffer) else { continue };
        // Where each family has its TTL and its destination port.
        let is_probe = match frame.len() {
            66 => frame[22] == 255 && frame[36..38] == BFD_ECHO_PORT.to_be_bytes(),
            86 => frame[21] == 255 && frame[56..58] == BFD_ECHO_PORT.to_be_bytes(),
            _ => false,
        };
        frames.extend(is_probe.then(|| ((ifindex, frame.len()), frame.to_vec())));
    }
    Ok(frames.into_iter().map(|((ifindex, _), frame)| (ifindex - 100, frame)).collect())
}

/// Returns its percentage of a core.
fn send_bare(frames: &Frames, interval: Duration) -> Result<f64> {
    make_real_time(50)?;
    let socket = PacketSocket::open(0)?;
    let spent = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
    let (started, before) = (Instant::now(), spent()?);
    for turn in 1..=ROUND.div_duration_f64(interval) as u32 {
        frames.iter().try_for_each(|(ifindex, frame)| socket.send(*ifindex, frame))?;
        std::thread::sleep((turn * interval).saturating_sub(started.elapsed()));
    }
    Ok(100.0 * (spent()? - before).div_duration_f64(started.elapsed()))
}

/// The percentages of a core that the agent and the bare sender take, in turns.
fn measure(bench: &Bench, next_hops: usize, interval: Duration) -> Result<[f64; 2]> {
    let mut triangle = Triangle::wire(bench, OFFLOADS)?;
    triangle.run(&format!("LINKS={}; {WIRING}", next_hops / 2))?;
    let mut command = triangle.command("a", &bench.sidestep);
    command.args(["agent", "--kernel", "--state-dir", "a"]);
    if interval != DEFAULT_INTERVAL {
        command.arg(format!("--probe-interval={interval:?}"));
    }
    let agent = command.stderr(Stdio::null()).spawn()?;
    let (pid, router) = (agent.id().cast_signed(), triangle.namespace("a")?);
    triangle.keep(agent);
    let mut shares = [Vec::new(), Vec::new()];
    for _ in 0..ROUNDS {
        std::thread::sleep(SETTLING);
        let answering = count_answering(bench, &triangle, interval)?;
        ensure!(answering == next_hops, "{answering} of {next_hops} next hops return echoes");
        shares[0].push(percent_of_core(pid, || {
            std::thread::sleep(ROUND);
            Ok(())
        })?);
        let frames = triangle.namespace("b")?.run(|| capture(next_hops))?;
        kill(Pid::from_raw(pid), Signal::SIGSTOP)?;
        let bare = router.run(|| send_bare(&frames, interval));
        kill(Pid::from_raw(pid), Signal::SIGCONT)?;
        shares[1].push(bare?);
    }
    Ok(shares.map(|shares| median(&shares)))
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("The CPU of probes");
    for (next_hops, milliseconds) in [(4, 1), (64, 1), (64, 10)] {
        let [ours, bare] = measure(bench, next_hops, Duration::from_millis(milliseconds))?;
        let figure =
            cell!("{percent:.1}% of a core, {times:.2} times", percent = ours, times = ours / bare);
        let peer = cell!("{percent:.1}%", percent = bare).of("a bare sender");
        let (target, is_met) = match milliseconds {
            1 => ("1.3 times", ours <= 1.3 * bare),
            _ => ("10% of a core", ours <= 10.0),
        };
        let name = format!("{next_hops} next hops, each with an echo every {milliseconds} ms");
        sheet.target(&name, figure, peer, target, is_met);
    }
    Ok(())
}
