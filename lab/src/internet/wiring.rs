//! The edge router's namespaces and links, and the cuts of its first uplink.

use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sidestep_linux::{Namespace, Netlink, make_real_time};

use crate::Fault;

/// The kernel is slow to announce a lost carrier if both ends have the same index.
const NEIGHBOURS_INDEX: u32 = 200;
const ABOVE_THE_AGENT: i32 = 60;
const SILENCE: &str = "add table netdev cut { \
    chain in { type filter hook ingress device wan priority 0; policy drop; }; \
    chain out { type filter hook egress device wan priority 0; policy drop; }; }";

pub(super) struct Wiring {
    pub host: Namespace,
    pub router: Namespace,
    /// Each takes any address as its own.
    pub upstreams: [Namespace; 2],
}

/// Returns what it prints.
pub(super) fn shell(namespace: &Namespace, script: &str) -> Result<String> {
    let ran =
        namespace.run(|| Command::new("sh").args(["-ec", script]).output().context("no shell"))?;
    ensure!(ran.status.success(), "{script}: {}", String::from_utf8_lossy(&ran.stderr));
    Ok(String::from_utf8_lossy(&ran.stdout).into())
}

fn path(namespace: &Namespace) -> String {
    format!("/proc/{}/fd/{}", std::process::id(), namespace.as_fd().as_raw_fd())
}

impl Wiring {
    pub(super) fn build() -> Result<Self> {
        let new = || {
            let namespace = Namespace::unnamed()?;
            let settings = "net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 \
                net.ipv6.conf.default.accept_dad=0 net.ipv6.conf.all.keep_addr_on_down=1 \
                net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0";
            shell(&namespace, &format!("sysctl -qw {settings}; ip link set lo up"))
                .map(|_| namespace)
        };
        let wiring = Self { host: new()?, router: new()?, upstreams: [new()?, new()?] };
        let links = [
            ("lan", &wiring.host, 9),
            ("up1", &wiring.upstreams[0], 1),
            ("up2", &wiring.upstreams[1], 2),
        ];
        for (name, neighbour, net) in links {
            let address = |host, on| {
                format!(
                    "ip address add 10.0.{net}.{host}/24 dev {on}; ip address add fd00:{net}::{host}/64 dev {on}"
                )
            };
            let veth = format!(
                "ip link add {name} index 10{net} up type veth peer name wan index {NEIGHBOURS_INDEX} netns {}",
                path(neighbour)
            );
            shell(&wiring.router, &format!("{veth}; {}", address(2, name)))?;
            shell(
                neighbour,
                &format!(
                    "ip link set wan addrgenmode none up; ip address add fe80::1/64 dev wan; {}",
                    address(1, "wan")
                ),
            )?;
        }
        shell(
            &wiring.host,
            "ip route add default via 10.0.9.2; ip route add default via fd00:9::2",
        )?;
        for upstream in &wiring.upstreams {
            shell(
                upstream,
                "sysctl -qw net.ipv4.conf.all.accept_local=1; ip route add local 0/0 dev lo table main; ip -6 route add local ::/0 dev lo table main",
            )?;
        }
        Ok(wiring)
    }

    pub(super) fn cut(&self, fault: Fault) -> Result<()> {
        if fault != Fault::Carrier {
            return shell(&self.upstreams[0], &format!("nft '{SILENCE}'")).map(drop);
        }
        self.upstreams[0].run(|| {
            let netlink = Netlink::open()?;
            // The kernel announces the loss only once this call is over.
            _ = make_real_time(ABOVE_THE_AGENT);
            Ok(netlink.set_up(NEIGHBOURS_INDEX, false)?)
        })
    }

    pub(super) fn restore(&self, fault: Fault) -> Result<()> {
        let script = match fault {
            Fault::Carrier => "ip link set wan up; ip address replace fe80::1/64 dev wan",
            _ => "nft delete table netdev cut",
        };
        shell(&self.upstreams[0], script).map(drop)
    }
}
