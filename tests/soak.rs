//! Seeded mishaps strike a ring that is built by the manual. It must recover from each by itself.
//!
//! `SIDESTEP_SOAK_STEPS` makes it longer, and `SIDESTEP_SOAK_SEED` different.

use std::collections::HashSet;
use std::fmt::Write;
use std::net::UdpSocket;

use fastrand::Rng;
use nix::sys::signal::Signal;

use crate::support::disk::SmallDisk;
use crate::support::{Site, eventually, needs};

const ROUTERS: [&str; 4] = ["a", "b", "c", "d"];
const FILES: [&str; 4] = ["state.json", "slot0.json", "slot1.json", "interfaces.json"];
const REMOVALS: [&str; 7] = [
    "route flush table 7470",
    "rule delete priority 32701",
    "rule delete priority 32700",
    "link delete sidestep0",
    "link set sidestep1 down",
    "link set next xdp off",
    "link set last xdp off",
];

/// Link `n` joins `next` of router `n` to `last` of the one after it.
fn topology(metrics: [u32; 4]) -> String {
    let mut text = String::new();
    for (index, (router, metric)) in ROUTERS.into_iter().zip(metrics).enumerate() {
        let (sid, next) = (101 + index, ROUTERS[(index + 1) % 4]);
        writeln!(
            text,
            "[[router]]\nname = '{router}'\nagent = 'unix:{router}/agent.sock'\nsid = {sid}
            prefixes = ['10.{sid}.0.0/24']\ninterfaces = ['lan']
            [[link]]\na = '{router}'\nb = '{next}'\na_interface = 'next'\nb_interface = 'last'\nmetric = {metric}"
        )
        .unwrap();
    }
    text
}

struct Ring {
    site: Site,
    disks: Vec<SmallDisk>,
    random: Rng,
    metrics: [u32; 4],
    cut: Option<usize>,
    /// Each host's.
    sockets: Vec<UdpSocket>,
    sent: u64,
    arrived: HashSet<u64>,
}

impl Ring {
    /// Half of its host ports are in driver mode.
    fn build(seed: u64) -> Self {
        let (site, mut sockets) = (Site::new(&topology([1; 4])), Vec::new());
        site.run("routers a b c d ops; hosts ha hb hc hd");
        for (index, router) in ROUTERS.into_iter().enumerate() {
            let (next, net) = (ROUTERS[(index + 1) % 4], 101 + index);
            let offloads = if index < 2 { "tx off gro on" } else { "gro off" };
            site.run(&format!(
                "veth {router} next {next} last; veth {router} lan h{router} eth0
                up {router} next 1564 10.1.{index}.0/31; up {next} last 1564 10.1.{index}.1/31
                on h{router} ethtool -K eth0 {offloads}
                up {router} lan 1500 10.{net}.0.1/24; up h{router} eth0 1500 10.{net}.0.2/24
                gateways h{router} 10.{net}.0.1"
            ));
            let bind = || UdpSocket::bind(format!("10.{net}.0.2:9000")).unwrap();
            sockets.push(site.inside(&format!("h{router}"), bind));
            sockets[index].set_nonblocking(true).unwrap();
        }
        let disks = ROUTERS.map(|router| SmallDisk::mount(site.path(router))).into();
        let (random, arrived) = (Rng::with_seed(seed), HashSet::new());
        let mut ring =
            Self { site, disks, random, metrics: [1; 4], cut: None, sockets, sent: 0, arrived };
        ROUTERS.into_iter().for_each(|router| ring.start_agent(router));
        ring.start_controller();
        ring
    }

    /// As the units do, for a daemon that has died or frozen.
    fn start_agent(&mut self, router: &'static str) {
        self.site.start(router, &format!("agent --state-dir {router}"));
    }

    fn start_controller(&mut self) {
        self.site.start("ops", "controller net.toml --drain 20ms --listen unix:controller.sock");
        eventually("the controller listens", || {
            self.site
                .shell("sidestep show plan --controller unix:controller.sock")
                .stdout
                .contains("active")
        });
    }

    fn expect_pairs_to_talk(&mut self, when: &str) {
        let mut missing: HashSet<_> = (0..16).filter(|pair| pair / 4 != pair % 4).collect();
        let first = self.sent;
        eventually(&format!("every pair is connected {when}"), || {
            for &pair in &missing {
                let (number, to) =
                    (self.sent << 4 | pair, self.sockets[pair as usize % 4].local_addr());
                // An error is the answer to some earlier datagram.
                _ = self.sockets[pair as usize / 4].send_to(&number.to_be_bytes(), to.unwrap());
                self.sent += 1;
            }
            let mut bytes = [0; 8];
            while self.sockets.iter().any(|socket| socket.recv(&mut bytes).is_ok()) {
                let number = u64::from_be_bytes(bytes);
                assert!(self.arrived.insert(number), "a datagram arrived twice {when}");
                missing.retain(|&pair| number >> 4 < first || pair != number & 15);
            }
            missing.is_empty()
        });
    }

    /// Every agent is at work again, on every link that is not cut.
    fn expect_recovery(&mut self, when: &str) {
        eventually(&format!("the ports are up {when}"), || {
            let ports = ROUTERS.iter().flat_map(|router| self.site.ports(router));
            ports.filter(|port| port["live"] == true).count() == 12 - 2 * self.cut.iter().count()
        });
        self.expect_pairs_to_talk(when);
    }

    /// Returns what it did.
    fn strike(&mut self) -> String {
        let index = self.random.usize(..4);
        let router = ROUTERS[index];
        match self.random.u8(..12) {
            0 | 1 => self.damage_file(router),
            2 => {
                self.start_agent(router);
                format!("a restart of {router}")
            }
            3 if self.disks[index].is_full() => {
                self.disks[index].free();
                format!("room on the disk of {router}")
            }
            3 => {
                self.disks[index].fill();
                format!("a full disk on {router}")
            }
            4 => self.freeze(router),
            5 => self.rename(router),
            6..=8 => {
                let removal = self.random.choice(REMOVALS).unwrap();
                // What an earlier step removed may not be back yet.
                eventually(removal, || {
                    self.site.shell(&format!("ip_on {router} {removal}")).status == Some(0)
                });
                format!("`ip {removal}` on {router}")
            }
            9 => {
                let (link, state) = self.cut.map_or((index, "down"), |link| (link, "up"));
                self.cut = self.cut.xor(Some(link));
                self.site.run(&format!("ip_on {} link set next {state}", ROUTERS[link]));
                format!("link {link} went {state}")
            }
            10 => {
                self.metrics[index] = self.random.u32(1..9);
                std::fs::write(self.site.path("new.toml"), topology(self.metrics)).unwrap();
                self.site.run("mv new.toml net.toml");
                self.site.signal("ops", Signal::SIGHUP);
                format!("a new metric on link {index}")
            }
            _ => {
                self.start_controller();
                "a restart of the controller".into()
            }
        }
    }

    fn damage_file(&mut self, router: &'static str) -> String {
        self.site.kill(router);
        let name = self.random.choice(FILES).unwrap();
        let path = self.site.path(&format!("{router}/{name}"));
        let mut bytes = std::fs::read(&path).unwrap_or_default();
        bytes.truncate(self.random.usize(..=bytes.len()));
        // These fail for a file that is not there, and on a full disk.
        _ = if self.random.bool() {
            std::fs::write(path, bytes)
        } else {
            std::fs::remove_file(path)
        };
        self.start_agent(router);
        format!("damage to {name} of {router}")
    }

    fn freeze(&mut self, router: &'static str) -> String {
        self.site.signal(router, Signal::SIGSTOP);
        self.expect_pairs_to_talk(&format!("while {router} is frozen"));
        std::thread::sleep(std::time::Duration::from_millis(self.random.u64(..300)));
        if self.random.bool() {
            self.site.signal(router, Signal::SIGCONT)
        } else {
            self.start_agent(router)
        }
        format!("a freeze of {router}")
    }

    fn rename(&mut self, router: &'static str) -> String {
        let name = self.random.choice(["lan", "next", "last"]).unwrap();
        let rename = |site: &Site, old, new| {
            site.run(&format!(
                "if ! ip_on {router} link set {old} name {new}; then
                    ip_on {router} link set {old} down; ip_on {router} link set {old} name {new} up
                fi"
            ));
        };
        rename(&self.site, name, "renamed");
        self.expect_recovery(&format!("while {name} of {router} is renamed"));
        rename(&self.site, "renamed", name);
        format!("a renaming of {name} of {router}")
    }
}

#[test]
fn after_every_mishap_all_pairs_are_connected_with_no_duplicate_and_no_help() {
    let Some(_turn) = needs(&["ip", "sysctl", "ethtool"]) else { return };
    let setting = |name, usual| std::env::var(name).map_or(usual, |it: String| it.parse().unwrap());
    let mut ring = Ring::build(setting("SIDESTEP_SOAK_SEED", 1));
    ring.expect_recovery("at the start");
    for step in 1..=setting("SIDESTEP_SOAK_STEPS", 80) {
        let what = ring.strike();
        // The harness shows this if the test fails.
        println!("step {step}: {what}");
        ring.expect_recovery(&format!("after step {step}, {what}"));
    }
}
