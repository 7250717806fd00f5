//! Linux's own forwarding, with as many packets in flight as XDP gets.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use sidestep_agent::rig::Rig;
use sidestep_lab::Namespace;
use sidestep_linux::{End, Netlink, Route, sysctl};

use super::ROUNDS;
use super::circuit::{FRAMES, keep_to_cpu};

const FAR: Ipv4Addr = Ipv4Addr::new(10, 0, 4, 2);
/// For a frame of 64 bytes.
const PAYLOAD: usize = 22;

/// Two namespaces whose routes point at each other pass each packet back and forth until its TTL
/// runs out. Returns the nanoseconds a hop, for each round.
pub(super) fn rounds() -> Result<Vec<f64>> {
    let (near, far) = (Namespace::unnamed()?, Namespace::unnamed()?);
    let end = |name, index, mac, namespace| End { name, index, mac, namespace };
    let ends =
        [end("a", 2, Rig::peer_mac(1), None), end("b", 3, Rig::own_mac(1), Some(far.as_fd()))];
    near.run(|| Ok(Netlink::open()?.add_veth(ends, 1500, 1)?))?;
    for (namespace, own, other) in [(&near, ends[0], ends[1]), (&far, ends[1], ends[0])] {
        namespace.run(|| {
            for (name, value) in [
                ("ip_forward", "1"),
                ("conf/all/accept_local", "1"),
                ("conf/all/send_redirects", "0"),
                (&format!("conf/{}/send_redirects", own.name), "0"),
            ] {
                sysctl(&format!("ipv4/{name}"), value)?;
            }
            let (netlink, gateway) =
                (Netlink::open()?, IpAddr::from([10, 9, 9, other.index as u8]));
            netlink.set_offloads(own.name, true)?;
            netlink.set_up(own.index, true)?;
            netlink.add_address(own.index, format!("10.9.9.{}/24", own.index).parse()?, true)?;
            netlink.add_neighbour(own.index, gateway, other.mac)?;
            Ok(netlink.add_route(Route {
                to: IpAddr::from(FAR).into(),
                ifindex: own.index,
                gateway: Some(gateway),
            })?)
        })?;
    }
    near.run(|| {
        let socket = UdpSocket::bind("10.9.9.2:9")?;
        socket.set_ttl(255)?;
        // One call starts them all, before the first is forwarded.
        setsockopt(&socket, sockopt::UdpGsoSegment, &(PAYLOAD as i32))?;
        let round = |_| {
            let (before, started) = (frames_seen()?, Instant::now());
            keep_to_cpu(1)?;
            let sent = socket.send_to(&[0; FRAMES * PAYLOAD], (FAR, 9));
            keep_to_cpu(0)?;
            sent.context("sending so many packets at once takes Linux 6.11")?;
            let mut hops = 0;
            while hops < 250 * FRAMES as u64 {
                ensure!(started.elapsed().as_secs() < 5, "Linux forwarded only {hops} frames");
                std::thread::sleep(Duration::from_micros(100));
                hops = frames_seen()? - before;
            }
            let elapsed = started.elapsed();
            std::thread::sleep(elapsed / 8);
            Ok(elapsed.as_nanos() as f64 / hops as f64)
        };
        (0..ROUNDS).map(round).collect()
    })
}

/// Frames received and sent by interface `a`.
fn frames_seen() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix("a:")).unwrap_or_default();
    Ok(row
        .split_whitespace()
        .skip(1)
        .step_by(8)
        .take(2)
        .filter_map(|count| count.parse::<u64>().ok())
        .sum())
}
