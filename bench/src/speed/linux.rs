//! Linux's own forwarding, with as many packets in flight as XDP gets.
//!
//! Two namespaces whose routes point at each other pass each packet back and forth until its TTL
//! runs out.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::EbpfLoader;
use nix::sys::socket::{setsockopt, sockopt};
use sidestep_agent::rig::{PlainRoute, ProtectedRig, Rig};
use sidestep_lab::Namespace;
use sidestep_lab::wire::load;
use sidestep_linux::{End, Hook, Netlink, Route, sysctl};

use super::circuit::{FRAMES, keep_to_cpu};
use super::{ROUNDS, Rounds};

/// For a frame of 64 bytes, in IPv4 and in IPv6.
const PAYLOADS: [usize; 2] = [22, 2];
/// The rig's ports that the two ends are.
const PORTS: [u32; 2] = [1, 2];
/// The packets go to the address of this port, which neither end has.
const NOWHERE: u32 = 9;

/// The address of a port's end in each family.
fn addresses(port: u32) -> [IpAddr; 2] {
    [[10, 9, 9, port as u8].into(), Ipv6Addr::new(0xfd09, 0, 0, 0, 0, 0, 0, port as u16).into()]
}

/// What runs on the tc hooks of both ends.
#[derive(Clone, Copy, PartialEq)]
enum Hooks {
    None,
    /// Programs that only return.
    Bare,
    Ours,
}

/// For one family.
#[derive(Default)]
pub(super) struct Timed {
    pub alone: Rounds,
    pub with_bare_hooks: Rounds,
    pub with_ours: Rounds,
}

struct Pair {
    namespaces: [Namespace; 2],
    _agents: Vec<ProtectedRig>,
}

impl Pair {
    fn new(hooks: Hooks) -> Result<Self> {
        let namespaces = [Namespace::unnamed()?, Namespace::unnamed()?];
        let end = |port, namespace| End {
            name: "a",
            index: Rig::ifindex(port),
            mac: Rig::own_mac(port),
            namespace,
        };
        let ends = [end(PORTS[0], None), end(PORTS[1], Some(namespaces[1].as_fd()))];
        namespaces[0].run(|| Ok(Netlink::open()?.add_veth(ends, Rig::MTU, 1)?))?;
        let mut agents = Vec::new();
        for (namespace, [own, other]) in namespaces.iter().zip([PORTS, [PORTS[1], PORTS[0]]]) {
            agents.extend(namespace.run(|| Self::set_up(own, other, hooks))?);
        }
        Ok(Self { namespaces, _agents: agents })
    }

    fn set_up(own: u32, other: u32, hooks: Hooks) -> Result<Option<ProtectedRig>> {
        for (name, value) in [
            ("ipv4/ip_forward", "1"),
            ("ipv4/conf/all/accept_local", "1"),
            ("ipv4/conf/all/send_redirects", "0"),
            ("ipv4/conf/a/send_redirects", "0"),
            ("ipv6/conf/all/forwarding", "1"),
        ] {
            sysctl(name, value)?;
        }
        let (netlink, ifindex, mut routes) = (Netlink::open()?, Rig::ifindex(own), Vec::new());
        netlink.set_offloads("a", true)?;
        netlink.set_up(ifindex, true)?;
        for family in [0, 1] {
            let [address, gateway, target] = [own, other, NOWHERE].map(|it| addresses(it)[family]);
            netlink.add_address(ifindex, address.into(), true)?;
            netlink.add_neighbour(ifindex, gateway, Rig::own_mac(other))?;
            netlink.add_route(Route { to: target.into(), ifindex, gateway: Some(gateway) })?;
            // Only a route with a backup is protected.
            let gateways = (1..).zip([gateway, addresses(NOWHERE + 1)[family]]);
            routes.extend(gateways.map(|(metric, gateway)| PlainRoute {
                prefix: target.into(),
                port: own,
                gateway,
                metric,
            }));
        }
        let folder = tempfile::tempdir()?;
        let start = || ProtectedRig::with_routes(folder.path(), routes.into_iter(), false);
        let rig = (hooks == Hooks::Ours).then(start).transpose()?;
        for hook in Hook::BOTH {
            if hooks == Hooks::Bare {
                let object = load(&mut EbpfLoader::new())?;
                let program = object.program("bare_hook").context("a program is missing")?;
                netlink.set_hook(ifindex, hook, program.fd()?.as_fd())?;
            }
            ensure!(
                netlink.hooked(ifindex, hook)?.len() == usize::from(hooks != Hooks::None),
                "{hook:?} is not as meant"
            );
        }
        Ok(rig)
    }

    /// The nanoseconds of a hop.
    fn time(&self, family: usize) -> Result<f64> {
        self.namespaces[0].run(|| {
            let socket = UdpSocket::bind((addresses(PORTS[0])[family], 9))?;
            match family {
                0 => socket.set_ttl(255)?,
                _ => setsockopt(&socket, sockopt::Ipv6Ttl, &255)?,
            }
            // One call starts them all, before the first is forwarded.
            setsockopt(&socket, sockopt::UdpGsoSegment, &(PAYLOADS[family] as i32))?;
            keep_to_cpu(1)?;
            let (before, started) = (frames_seen()?, Instant::now());
            let sent = socket
                .send_to(&vec![0; FRAMES * PAYLOADS[family]], (addresses(NOWHERE)[family], 9));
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
        })
    }
}

/// For IPv4, and for IPv6.
pub(super) fn rounds() -> Result<[Timed; 2]> {
    let [alone, bare, ours] = [Hooks::None, Hooks::Bare, Hooks::Ours].map(Pair::new);
    let (alone, bare, ours) = (alone?, bare?, ours?);
    let mut all = <[Timed; 2]>::default();
    for _ in 0..ROUNDS {
        for (family, timed) in all.iter_mut().enumerate() {
            timed.alone.push(alone.time(family)?);
            timed.with_bare_hooks.push(bare.time(family)?);
            timed.with_ours.push(ours.time(family)?);
        }
    }
    Ok(all)
}

/// Frames received and sent by interface `a`.
fn frames_seen() -> Result<u64> {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
    let row = table.lines().find_map(|line| line.trim().strip_prefix("a:")).unwrap_or_default();
    // The line has eight fields for each direction, and the second of those counts packets.
    let packets = row.split_whitespace().skip(1).step_by(8).take(2);
    Ok(packets.filter_map(|count| count.parse::<u64>().ok()).sum())
}
