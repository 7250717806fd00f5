//! The hops that are timed, and the rules of the router that makes them.
//!
//! That is P2 of the six-router network, with a host: ports 1 to 4 lead to P1, P4, P5 and
//! that host.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net};
use sidestep_agent::rig::ProtectedRig;
use sidestep_dataplane_ebpf::router::SEQUENCE_MASK;
use sidestep_planner::Planner;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::read::lsdb::isis_levels;
use sidestep_planner::topology::{Node, Topology};

use super::course::{Change, Course, REMOTE_HOST, TO_EITHER, frame};
use crate::database;
use crate::networks::{SIX, load, parse};

const ROUTER: usize = 1;
pub(super) const LOCAL_HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 2, 2));
const TO_P4: &[(u32, &str)] = &[(2, "lap")];
const TO_HOST: &[(u32, &str)] = &[(4, "lap")];

/// The calls to the kernel that a hop cannot do without.
#[derive(Clone, Copy)]
pub(super) enum Floor {
    Redirect,
    Resize,
    /// A change of length and a broadcast to the ends of a veth, and a redirect of each copy.
    Fork,
    /// One copy is dropped, and the other changes its length.
    TwoArrivals,
}

impl Floor {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Redirect => "a redirect",
            Self::Resize => "a change of length",
            Self::Fork => "a broadcast through a veth",
            Self::TwoArrivals => "a drop and a change of length",
        }
    }

    pub(super) fn least_percent(self) -> f64 {
        if matches!(self, Self::Redirect | Self::Resize) { 90.0 } else { 85.0 }
    }
}

pub(super) struct Hop {
    pub name: &'static str,
    pub floor: Floor,
    pub course: Course,
    pub dead_port: Option<u32>,
}

/// Rules, and the hops that are timed under them.
pub(super) type Group = (RouterRules, Vec<Hop>);

impl Hop {
    fn new(
        name: &'static str,
        entry: u32,
        labels: &[u32],
        to: IpAddr,
        exits: &'static [(u32, &'static str)],
    ) -> Result<Self> {
        let course = Course::new(entry, labels, to, exits)?;
        Ok(Self { name, floor: Floor::Redirect, course, dead_port: None })
    }

    fn over(self, floor: Floor) -> Self {
        Self { floor, ..self }
    }

    fn with(self, change: Change) -> Self {
        Self { course: Course { change, ..self.course }, ..self }
    }
}

fn six() -> Result<Topology> {
    parse(&SIX.replace("host = [", r#"host = [{ name = "h2", router = "P2" },"#))
}

fn rules(topology: &Topology) -> Result<RouterRules> {
    Ok(Planner::new(topology).plan()?.routers.swap_remove(ROUTER))
}

fn transit_push_and_pop() -> Result<[Hop; 3]> {
    Ok([
        Hop::new("Transit", 1, &[104], REMOTE_HOST, TO_P4)?,
        Hop::new("Push, IPv4", 4, &[], REMOTE_HOST, TO_P4)?.over(Floor::Resize),
        Hop::new("Pop and deliver", 1, &[102], LOCAL_HOST, TO_HOST)?.over(Floor::Resize),
    ])
}

/// The first three are the plain transit, push and pop.
pub(super) fn usual() -> Result<Group> {
    const UDP_PORTS: u32 = 14 + 4 + 20;
    let six = six()?;
    let remote_v6 =
        six.prefixes_of(Node::Router(3)).into_iter().map(|it| it.addr()).find(IpAddr::is_ipv6);
    let repair = Hop::new("Repair with two labels", 1, &[104], REMOTE_HOST, &[(3, "lap")])?
        .over(Floor::Resize);
    let more = [
        Hop::new("Push, IPv6", 4, &[], remote_v6.context("P4 has no IPv6")?, TO_P4)?
            .over(Floor::Resize),
        Hop::new("Equal-cost transit, many flows", 1, &[106], REMOTE_HOST, TO_EITHER)?
            .with(Change::Scatter(UDP_PORTS, 0xffff_0000)),
        Hop::new(
            "Equal-cost transit with three labels",
            1,
            &[106, 105, 103],
            REMOTE_HOST,
            TO_EITHER,
        )?
        .with(Change::Scatter(UDP_PORTS + 2 * 4, 0xffff_0000)),
        Hop { dead_port: Some(2), ..repair },
        Hop::new("Transit with five labels", 1, &[104, 106, 105, 103, 101], REMOTE_HOST, TO_P4)?,
    ];
    Ok((rules(&six)?, transit_push_and_pop()?.into_iter().chain(more).collect()))
}

/// Prefixes of 22 to 24 bits, scattered over a /4 that P4 has. P4 and P5 take turns with them.
pub(super) fn many_prefixes() -> Result<Group> {
    const FIRST: u32 = 16 << 24;
    let (mut six, mut random) = (six()?, fastrand::Rng::with_seed(1));
    let net =
        |address: u32, length| IpNet::from(Ipv4Net::new_assert(address.into(), length).trunc());
    let mut prefixes = std::collections::BTreeSet::from([net(FIRST, 4)]);
    while prefixes.len() < 100_000 {
        prefixes.insert(net(FIRST + random.u32(..1 << 28), random.u8(22..=24)));
    }
    for (index, prefix) in prefixes.into_iter().enumerate() {
        six.routers[3 + index % 2].prefixes.push(prefix);
    }
    let hop = Hop::new(
        "Push among 100,000 prefixes, at random",
        4,
        &[],
        Ipv4Addr::from(FIRST).into(),
        TO_EITHER,
    )?;
    Ok((rules(&six)?, vec![hop.with(Change::Destination((1 << 28) - 1)).over(Floor::Resize)]))
}

/// The second router of a line of four, beside FRR.
pub(super) fn accelerated(folder: &Path) -> Result<(ProtectedRig, Vec<Hop>)> {
    let line = load("line:4")?;
    let levels = isis_levels("bench", &database::text(&line, ROUTER, &[]))?;
    let rig = ProtectedRig::new(folder, levels, &database::neighbours(&line, ROUTER), true)?;
    let loopback = |router| Topology::loopbacks(router)[0];
    let label = |router| {
        let rule = rig.rules.prefix_rule(loopback(router).into());
        anyhow::Ok(rule.context("a router has no label")?.push[0].get())
    };
    let hops = vec![
        Hop::new("Transit with a swap", 1, &[label(3)?], REMOTE_HOST, &[(2, "lap")])?,
        Hop::new("Transit with a penultimate pop", 2, &[label(0)?], REMOTE_HOST, &[(1, "lap")])?
            .over(Floor::Resize),
    ];
    Ok((rig, hops))
}

/// The plain transit, push and pop, and then the ingress and the egress of a policy.
pub(super) fn hitless() -> Result<Group> {
    const CONTROL_WORD: u32 = 14 + 2 * 4;
    let mut six = six()?;
    six.make_hitless(ROUTER, Node::Router(5));
    six.make_hitless(5, Node::Router(ROUTER));
    let rules = rules(&six)?;
    let ending =
        rules.hitless.iter().find(|it| it.copies.is_none()).context("no policy ends here")?;
    let ingress =
        Hop::new("Hitless ingress", 4, &[], [10, 0, 6, 2].into(), &[(2, "lap"), (3, "sink")])?;
    let mut egress = Hop::new("Hitless egress", 1, &[], LOCAL_HOST, &[(4, "lap_twice")])?;
    egress.course.frame = frame(1, &[102, ending.services[0].get()], &[0; 4], LOCAL_HOST)?;
    let ends = [
        ingress.over(Floor::Fork),
        egress.with(Change::Count(CONTROL_WORD, SEQUENCE_MASK)).over(Floor::TwoArrivals),
    ];
    Ok((rules, transit_push_and_pop()?.into_iter().chain(ends).collect()))
}
