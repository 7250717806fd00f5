//! Plain IP by a table of routes: `--accelerate` beside xdp-forward and Linux, in one circuit.

use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use sidestep_agent::rig::{PlainRoute, ProtectedRig, Rig};
use sidestep_lab::internet::{address_in, table};
use sidestep_linux::{Netlink, TableRoute, Target, sysctl};
use sidestep_planner::interpret::PortState;

use super::circuit::Circuit;
use super::course::{Change, Course, TO_EITHER};
use super::{ONE_CORE, ROUNDS, Rounds, in_namespace, percent, show, xdp_forward};
use crate::Bench;
use crate::sheet::{Cell, Sheet, cell, median};

/// Each forwarder has a port of its own for frames to enter by, and all share the two exits.
const OURS: u32 = 1;
const EXITS: [u32; 2] = [2, 3];
const XDP_FORWARD: [(&str, u32); 2] = [("full", 4), ("direct", 7)];
const LINUX: u32 = 8;

/// For one family.
#[derive(Default)]
struct Timed {
    bare: Rounds,
    ours: Rounds,
    repairing: Rounds,
    xdp_forward: [Rounds; 2],
    /// What random destinations add to Linux's time for one destination.
    linux_extra: Rounds,
}

fn gateway(port: u32, prefix: IpNet) -> IpAddr {
    match prefix {
        IpNet::V4(_) => [10, 9, port as u8, 1].into(),
        IpNet::V6(_) => Ipv6Addr::new(0xfd09, port as u16, 0, 0, 0, 0, 0, 1).into(),
    }
}

/// The exit of a prefix, and its backup. Prefixes choose at random, so few neighbours are alike.
fn exits(position: usize) -> [u32; 2] {
    let first = usize::from(fastrand::Rng::with_seed(position as u64).bool());
    [EXITS[first], EXITS[1 - first]]
}

fn set_up_kernel(netlink: &Netlink, prefixes: &[IpNet]) -> Result<()> {
    for family in [prefixes[0], prefixes[prefixes.len() - 1]] {
        for port in EXITS {
            netlink.add_neighbour(
                Rig::ifindex(port),
                gateway(port, family),
                Rig::peer_mac(port),
            )?;
        }
    }
    let route = |(position, &prefix)| {
        let [port, _] = exits(position);
        let gateway = Some(gateway(port, prefix));
        (prefix, Some(Target::Out { ifindex: Rig::ifindex(port), gateway, source: None }))
    };
    let routes: Vec<_> = prefixes.iter().enumerate().map(route).collect();
    Ok(netlink.change_routes(TableRoute::MAIN, &routes)?)
}

fn start_sidestep(folder: &Path, prefixes: &[IpNet]) -> Result<ProtectedRig> {
    let route =
        |prefix, port, metric| PlainRoute { prefix, port, gateway: gateway(port, prefix), metric };
    let routes = prefixes.iter().enumerate().flat_map(|(position, &prefix)| {
        (1..).zip(exits(position)).map(move |(metric, port)| route(prefix, port, metric))
    });
    let to_source = route("10.0.1.0/24".parse()?, OURS, 1);
    ProtectedRig::with_routes(folder, routes.chain([to_source]), true)
}

fn time_family(circuit: &mut Circuit, rig: &ProtectedRig, prefixes: &[IpNet]) -> Result<Timed> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut draw = || address_in(prefixes[random.usize(..prefixes.len())], &mut random);
    let first = draw();
    circuit.set_destinations(std::iter::repeat_with(draw));
    let course =
        |entry, change| anyhow::Ok(Course { change, ..Course::new(entry, &[], first, TO_EITHER)? });
    let (ours, mut timed) = (course(OURS, Change::Listed)?, Timed::default());
    for _ in 0..ROUNDS {
        let lap = circuit.time_stand_in("lap")?;
        timed.bare.push(circuit.time_stand_in("bare")? - lap);
        let mut time = |course| anyhow::Ok(circuit.time(&course, ONE_CORE)? - lap);
        timed.ours.push(time(ours)?);
        rig.set_state(EXITS[0], PortState::Dead);
        timed.repairing.push(time(ours)?);
        rig.set_state(EXITS[0], PortState::Up);
        for ((_, entry), rounds) in XDP_FORWARD.into_iter().zip(&mut timed.xdp_forward) {
            rounds.push(time(course(entry, Change::Listed)?)?);
        }
        let scattered = time(course(LINUX, Change::Listed)?)?;
        timed.linux_extra.push(scattered - time(course(LINUX, Change::None)?)?);
    }
    Ok(timed)
}

/// For IPv4, and for IPv6.
fn time(bench: &Bench, [ipv4, ipv6]: [usize; 2]) -> Result<Vec<Timed>> {
    in_namespace(|folder| {
        let (netlink, prefixes) = (Netlink::open()?, table(ipv4, ipv6));
        ["all", "default"]
            .iter()
            .try_for_each(|it| sysctl(&format!("ipv4/conf/{it}/rp_filter"), "0"))?;
        Rig::add_veths(&netlink, LINUX)?;
        netlink.set_offload(&format!("eth{LINUX}"), sidestep_linux::Offload::Gro, true)?;
        set_up_kernel(&netlink, &prefixes)?;
        let program = bench.xdp_forward.as_ref().context("this part needs xdp-forward")?;
        for (mode, entry) in XDP_FORWARD {
            xdp_forward::load(program, mode, entry, EXITS)?;
        }
        let (mut circuit, rig) = (Circuit::new()?, start_sidestep(folder, &prefixes)?);
        let families = prefixes.chunk_by(|a, b| a.addr().is_ipv4() == b.addr().is_ipv4());
        let timed = families.map(|family| time_family(&mut circuit, &rig, family)).collect();
        let [repaired, accelerated] = rig.repaired_and_accelerated()?;
        ensure!(repaired > 0 && accelerated > repaired, "XDP has not forwarded, or not repaired");
        timed
    })
}

fn times(rounds: &Rounds, peer: &Rounds) -> (Cell, f64) {
    let ratio = percent(rounds, peer) / 100.0;
    (show(rounds).and(cell!("{times:.2} times", times = ratio)), ratio)
}

/// `linux` is Linux's time for one destination, in each family.
pub(super) fn run(bench: &Bench, sheet: &mut Sheet, linux: [f64; 2]) -> Result<()> {
    for (name, size, least) in
        [("10 routes", [10, 10], 1.3), ("a full table", crate::bgp::FULL, 2.0)]
    {
        for ((family, linux), timed) in ["IPv4", "IPv6"].iter().zip(linux).zip(time(bench, size)?) {
            let measure = format!("`--accelerate`, {family}, {name}");
            let modes = XDP_FORWARD.iter().zip(&timed.xdp_forward);
            let faster = modes.min_by(|a, b| median(a.1).total_cmp(&median(b.1)));
            let ((mode, _), peer) = faster.context("xdp-forward has no mode")?;
            let (figure, ratio) = times(&timed.ours, peer);
            let share = cell!(
                "{of_bare:.0}% of a bare redirect",
                of_bare = percent(&timed.ours, &timed.bare)
            );
            let peer = show(peer).of(&format!("xdp-forward, {mode}"));
            sheet.target(
                &measure,
                figure.and(share),
                peer,
                &format!("{least} times"),
                ratio >= least,
            );

            let linux = timed.linux_extra.iter().map(|extra| linux + extra).collect();
            let (figure, ratio) = times(&timed.ours, &linux);
            match size == crate::bgp::FULL {
                true => sheet.target(
                    &measure,
                    figure,
                    show(&linux).of("Linux"),
                    "5 times",
                    ratio >= 5.0,
                ),
                false => sheet.figure(&measure, figure, show(&linux).of("Linux")),
            }
            let (figure, ratio) = times(&timed.repairing, &timed.ours);
            let measure = format!("{measure}, with one of two exits dead");
            sheet.target(
                &measure,
                figure,
                show(&timed.ours).of("healthy"),
                "0.9 times",
                ratio >= 0.9,
            );
        }
    }
    Ok(())
}
