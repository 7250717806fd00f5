//! Hops a second on one core: Sidestep, a bare XDP redirect, and Linux's own forwarding.

use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsFd;
use std::time::Instant;

use anyhow::{Result, ensure};
use etherparse::PacketBuilder;
use sidestep_agent::rig::Rig;
use sidestep_dataplane_ebpf::frame::{Entry, IPV4, MPLS};
use sidestep_dataplane_ebpf::wire::CIRCUIT_FRAME;
use sidestep_lab::Namespace;
use sidestep_linux::{End, Netlink, PacketSocket, Route, sysctl};
use sidestep_planner::Planner;

use crate::circuit::{Circuit, keep_to_cpu};
use crate::networks::{SIX, parse};
use crate::sheet::{Sheet, median};

const ROUNDS: usize = 101;
const FAR: Ipv4Addr = Ipv4Addr::new(10, 0, 4, 2);
const NEAR: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);

fn frame(port: u32, label: Option<u32>, to: Ipv4Addr, ttl: u8) -> Result<[u8; CIRCUIT_FRAME]> {
    let ether_type = if label.is_some() { MPLS } else { IPV4 };
    let mut frame =
        [&Rig::own_mac(port)[..], &Rig::peer_mac(port), &ether_type.to_be_bytes()].concat();
    frame.extend(
        label.iter().flat_map(|&label| Entry::new(label, 0, true, ttl.into()).0.to_be_bytes()),
    );
    let payload = vec![0; CIRCUIT_FRAME - frame.len() - 28];
    PacketBuilder::ipv4([10, 0, 1, 2], to.octets(), ttl).udp(9, 9).write(&mut frame, &payload)?;
    Ok(frame[..].try_into()?)
}

/// Nanoseconds a hop, for each round: bare, transit, repair, push and pop.
///
/// The router is P2 of the six-router network, with a host: ports 1 to 4 lead to P1, P4, P5 and it.
fn xdp_rounds() -> Result<[Vec<f64>; 5]> {
    keep_to_cpu(1)?;
    let folder = tempfile::tempdir()?;
    let mut rig = Rig::new(folder.path(), 6)?;
    let topology = parse(&SIX.replace("host = [", r#"host = [{ name = "h2", router = "P2" },"#))?;
    rig.load(&Planner::new(&topology).plan()?.routers[1])?;
    rig.route(NEAR.into(), 4, true)?;
    let mut circuit = Circuit::new()?;

    let mut rounds: [Vec<f64>; 5] = Default::default();
    for _ in 0..ROUNDS {
        let transit = frame(1, Some(104), FAR, 64)?;
        // With the lap program at both stops, each is counted, which gives the cost of one.
        circuit.stand_in("lap", 5, 6)?;
        let lap = circuit.time(&transit, 5, 6)?;
        circuit.stand_in("bare", 5, 6)?;
        let bare = circuit.time(&transit, 5, 6)?;
        let primary = circuit.time(&transit, 1, 2)?;
        rig.set_live(2, false)?;
        let repair = circuit.time(&transit, 1, 3)?;
        rig.set_live(2, true)?;
        let push = circuit.time(&frame(4, None, FAR, 64)?, 4, 2)?;
        let pop = circuit.time(&frame(1, Some(102), NEAR, 64)?, 1, 4)?;
        for (figures, whole_lap) in rounds.iter_mut().zip([bare, primary, repair, push, pop]) {
            figures.push(whole_lap - lap);
        }
    }
    Ok(rounds)
}

/// Two namespaces whose routes point at each other pass each packet back and forth until its TTL
/// runs out. That all happens inside the call that sends it.
fn linux_rounds() -> Result<Vec<f64>> {
    const PACKETS: u32 = 200;
    let (near, far) = (Namespace::unnamed()?, Namespace::unnamed()?);
    let end = |name, index, mac, namespace| End { name, index, mac, namespace };
    let ends =
        [end("a", 2, Rig::peer_mac(1), None), end("b", 3, Rig::own_mac(1), Some(far.as_fd()))];
    near.run(|| Ok(Netlink::open()?.add_veth(ends, 1500, 1)?))?;
    for (namespace, own, other) in [(&near, ends[0], ends[1]), (&far, ends[1], ends[0])] {
        namespace.run(|| {
            for (name, value) in [
                ("ip_forward", "1"),
                ("conf/all/send_redirects", "0"),
                (&format!("conf/{}/send_redirects", own.name), "0"),
            ] {
                sysctl(&format!("ipv4/{name}"), value)?;
            }
            let (netlink, gateway) =
                (Netlink::open()?, IpAddr::from([10, 9, 9, other.index as u8]));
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
        keep_to_cpu(1)?;
        let (socket, packet) = (PacketSocket::open(0)?, frame(1, None, FAR, 255)?);
        let round = |_| {
            let (before, started) = (frames_seen()?, Instant::now());
            (0..PACKETS).try_for_each(|_| socket.send(2, &packet))?;
            let (elapsed, hops) = (started.elapsed(), frames_seen()? - before);
            ensure!(hops > 200 * u64::from(PACKETS), "Linux forwarded only {hops} frames");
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

pub(crate) fn run(sheet: &mut Sheet) -> Result<()> {
    let rounds = Namespace::unnamed()?.run(xdp_rounds)?;
    let [bare, transit, repair, push, pop] = rounds.each_ref().map(|figures| median(figures));
    let linux = median(&linux_rounds()?);
    // A shared machine's speed drifts, so each round is compared within itself.
    let share = |of: usize, peer: usize| {
        median(&rounds[peer].iter().zip(&rounds[of]).map(|(a, b)| a / b).collect::<Vec<_>>())
    };
    let (transit_share, repair_share) = (share(1, 0), share(2, 1));
    let show =
        |nanoseconds: f64| format!("{:.1} M hops/s, {nanoseconds:.0} ns", 1000.0 / nanoseconds);

    sheet.section("Forwarding on one core, 64-byte frames");
    let of_bare = format!("{} ({:.0}%)", show(transit), 100.0 * transit_share);
    sheet.target(
        "Transit",
        &of_bare,
        &format!("bare XDP redirect: {}", show(bare)),
        "80%",
        transit_share >= 0.8,
    );
    let of_linux = format!("{:.1} times", linux / transit);
    sheet.target(
        "Transit",
        &of_linux,
        &format!("Linux IP forwarding: {}", show(linux)),
        "5 times",
        linux / transit >= 5.0,
    );
    let of_primary = format!("{} ({:.0}%)", show(repair), 100.0 * repair_share);
    sheet.target(
        "Repair with two labels",
        &of_primary,
        "our own transit",
        "85%",
        repair_share >= 0.85,
    );
    sheet.figure("Push", &show(push), "");
    sheet.figure("Pop and deliver", &show(pop), "");
    Ok(())
}
