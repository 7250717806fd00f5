//! A topology as FRR would print its IS-IS database, for tests and benchmarks.
//!
//! Routers differ in their label blocks and their SIDs' flags. Links' subnets have no SID.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use sidestep_planner::standard::Neighbour;
use sidestep_planner::topology::{LinkId, RouterId, Topology};

const FLAGS: [&str; 4] = ["PHP", "PHP", "NO-PHP", "NO-PHP EXPLICIT-NULL"];

fn system_id(router: RouterId) -> String {
    format!("0000.0000.{router:04x}")
}

/// Each of a router's links, with its own end and the router at the other.
pub(crate) fn links_of(topology: &Topology, router: RouterId) -> Vec<(LinkId, usize, RouterId)> {
    let ends = topology.links.iter().enumerate().filter_map(|(id, link)| {
        let own_end = link.routers().iter().position(|&end| end == router)?;
        Some((id, own_end, link.ends[1 - own_end].router))
    });
    ends.collect()
}

fn address(link: LinkId, end: usize) -> IpAddr {
    Ipv4Addr::from_bits(0x0afc_0000 + (2 * link + end) as u32).into()
}

fn link_local(router: RouterId) -> IpAddr {
    Ipv6Addr::from_bits((0xfe80 << 112) + 1 + router as u128).into()
}

/// One for each of [`links_of`], on `eth1` and up.
pub(crate) fn neighbours(topology: &Topology, router: RouterId) -> Vec<Neighbour> {
    let neighbour = |(port, (link, own_end, peer)): (u32, (LinkId, usize, RouterId))| Neighbour {
        name: topology.routers[peer].name.clone(),
        system_id: system_id(peer),
        interface: format!("eth{}", port + 1),
        is_on_lan: topology.links[link].lan.is_some(),
        addresses: vec![address(link, 1 - own_end), link_local(peer)],
        labels: vec![15_000 + 2 * port],
    };
    (0..).zip(links_of(topology, router)).map(neighbour).collect()
}

pub(crate) fn text(topology: &Topology, own: RouterId, without_sr: &[RouterId]) -> String {
    let mut text = "Area 1:\nIS-IS Level-2 link-state database:\n".to_owned();
    for router in 0..topology.routers.len() {
        write_router(&mut text, topology, router, [router == own, !without_sr.contains(&router)])
            .unwrap();
    }
    for (router, entry) in topology.routers.iter().enumerate() {
        writeln!(text, "2      {} {}", system_id(router), entry.name).unwrap();
    }
    text
}

fn write_router(
    text: &mut String,
    topology: &Topology,
    router: RouterId,
    [is_own, has_sr]: [bool; 2],
) -> std::fmt::Result {
    let entry = &topology.routers[router];
    let (name, mark, overload) =
        (&entry.name, if is_own { "*" } else { "" }, u8::from(entry.no_transit));
    writeln!(
        text,
        "{name}.00-00 {mark} 99 0x00000002 0xb79e 1051 0/0/{overload}\n  Hostname: {name}"
    )?;
    if has_sr {
        writeln!(
            text,
            "    Segment Routing: I:1 V:1, Global Block Base: {} Range: 8000",
            16_000 + 1000 * (router % 5)
        )?;
    }
    write_adjacencies(text, topology, router, has_sr)?;

    let own = Topology::loopbacks(router)
        .into_iter()
        .zip(2 * router..)
        .map(|(it, index)| (IpNet::from(it), Some(index)));
    // Of the prefixes that routers share, a default route has no SID, and any other an anycast SID.
    let shared = entry.prefixes.iter().map(|&it| (it, (it.prefix_len() > 0).then_some(7999)));
    for (prefix, index) in own.chain(shared) {
        let metric = entry.prefix_metrics.get(&prefix).map_or(0, |metric| metric.get());
        let kind = if prefix.addr().is_ipv4() { "Extended IP" } else { "IPv6" };
        writeln!(text, "  {kind} Reachability: {prefix} (Metric: {metric})")?;
        if let Some(index) = index.filter(|_| has_sr) {
            let node = if index == 7999 { "" } else { "NODE " };
            writeln!(
                text,
                "      SR Prefix-SID Index: {index}, Algorithm: 0, Flags: {node}{}",
                FLAGS[router % 4]
            )?;
        }
    }
    for lan in (0..topology.lans.len()).filter(|&lan| topology.members_of(lan)[0].router == router)
    {
        writeln!(text, "{name}.{:02x}-00 {mark} 99 0x00000001 0xb79e 1051 0/0/0", lan + 1)?;
        for member in topology.members_of(lan) {
            writeln!(text, "  Extended Reachability: {}.00 (Metric: 0)", system_id(member.router))?;
        }
    }
    Ok(())
}

fn write_adjacencies(
    text: &mut String,
    topology: &Topology,
    router: RouterId,
    has_sr: bool,
) -> std::fmt::Result {
    let mut last_lan = None;
    for (label, (id, own_end, peer)) in (15_000..).step_by(2).zip(links_of(topology, router)) {
        let (link, subnet) = (&topology.links[id], IpNet::new_assert(address(id, 0), 31));
        let metric = link.ends[own_end].metric;
        match link.lan {
            None => {
                writeln!(text, "  Extended IP Reachability: {subnet} (Metric: {metric})")?;
                writeln!(
                    text,
                    "  Extended Reachability: {}.00 (Metric: {metric})",
                    system_id(peer)
                )?;
                writeln!(
                    text,
                    "    Remote Interface IP Address(es): {}",
                    address(id, 1 - own_end)
                )?;
            }
            Some(lan) if last_lan.replace(lan) != Some(lan) => {
                let speaker = system_id(topology.members_of(lan)[0].router);
                writeln!(
                    text,
                    "  Extended Reachability: {speaker}.{:02x} (Metric: {metric})",
                    lan + 1
                )?;
            }
            Some(_) => {}
        }
        for is_protected in [0, 1].into_iter().filter(|_| has_sr) {
            let (kind, label) =
                (if link.lan.is_some() { "Lan-" } else { "" }, label + is_protected);
            writeln!(
                text,
                "    {kind}Adjacency-SID: {label}, Weight: 0, Flags: F:0 B:{is_protected}, V:1, L:1, S:0, P:0"
            )?;
            if link.lan.is_some() {
                writeln!(text, "    Neighbor-ID: {}", system_id(peer))?;
            }
        }
    }
    Ok(())
}
