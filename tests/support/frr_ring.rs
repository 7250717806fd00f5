//! Four routers that run IS-IS in FRR, set up by hand. An agent may then join any of them.
//!
//! ```text
//! a --10-- b
//! |15      |10
//! d ------ c
//! ```

use std::fmt::Write;

use sidestep_agent::Vty;

use super::guest::probe_flags;
use super::{Site, eventually};

pub(crate) const ROUTERS: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Copy, Default)]
pub(crate) struct Ring {
    /// The metric of the link from `c` to `d`.
    pub bottom_metric: u32,
    /// It takes a kernel with MPLS.
    pub has_sr: bool,
    pub has_bfd: bool,
}

fn number(router: &str) -> usize {
    ROUTERS.iter().position(|it| *it == router).unwrap() + 1
}

pub(crate) fn loopbacks(router: &str) -> [String; 2] {
    [format!("192.0.2.{}", number(router)), format!("fd00:2::{}", number(router))]
}

/// The label by which one router knows the IPv4 loopback of another.
pub(crate) fn label(at: &str, to: &str) -> u32 {
    (10_000 * (number(at) + 1) + number(to)) as u32
}

impl Ring {
    /// Returns once every router has a route to every other.
    pub(crate) fn build(self) -> Site {
        let mut site = Site::new("");
        site.run("routers a b c d");
        for (link, (near, far)) in ROUTERS.into_iter().zip(["b", "c", "d", "a"]).enumerate() {
            site.run(&format!(
                "veth {near} to-{far} {far} to-{near}
                up {near} to-{far} 1564 10.1.{link}.1/24; up {far} to-{near} 1564 10.1.{link}.2/24"
            ));
        }
        ROUTERS.into_iter().for_each(|router| self.configure(&site, router));
        for daemon in
            ["zebra", "bfdd", "isisd"].into_iter().filter(|it| self.has_bfd || *it != "bfdd")
        {
            ROUTERS.into_iter().for_each(|router| site.start_frr(router, daemon));
            ROUTERS.into_iter().for_each(|router| _ = site.ask_frr(router, daemon, "show version"));
        }
        let mark = if self.has_sr { "encap mpls" } else { "via" };
        for (router, opposite) in ROUTERS.into_iter().zip(["c", "d", "a", "b"]) {
            for address in loopbacks(opposite) {
                eventually(&format!("{router} has a route to {address}"), || {
                    site.shell(&format!("ip_on {router} route get {address}")).stdout.contains(mark)
                });
            }
        }
        site
    }

    fn configure(self, site: &Site, router: &str) {
        const ON: &str = " ip router isis 1\n ipv6 router isis 1";
        let (number, [v4, v6]) = (number(router), loopbacks(router));
        let mut script = format!("up {router} lo 65536 {v4}/32 {v6}/128; mkdir {router}-frr\n");
        let mut isis = format!("hostname {router}\ninterface lo\n{ON}\n isis passive\n");
        if self.has_sr {
            writeln!(script, "on {router} sysctl -qw net.mpls.platform_labels=1048575").unwrap();
        }
        let metrics = [10, 10, self.bottom_metric, 15];
        for (link, peer) in [(number - 1, number % 4), ((number + 2) % 4, (number + 2) % 4)] {
            let (peer, metric) = (ROUTERS[peer], metrics[link]);
            writeln!(isis, "interface to-{peer}\n{ON}\n isis metric {metric}").unwrap();
            isis +=
                " isis network point-to-point\n isis hello-interval 1\n isis hello-multiplier 60\n";
            if self.has_bfd {
                isis += " isis bfd\n";
            }
            if self.has_sr {
                writeln!(script, "on {router} sysctl -qw net.mpls.conf.to-{peer}.input=1").unwrap();
            }
        }
        writeln!(isis, "router isis 1\n is-type level-2-only\n lsp-gen-interval 1").unwrap();
        writeln!(isis, " net 49.0001.0000.0000.000{number}.00").unwrap();
        if self.has_sr {
            let first = label(router, router) - number as u32;
            let flag = ["", "", "explicit-null", "no-php-flag"][number - 1];
            writeln!(
                isis,
                " segment-routing on\n segment-routing global-block {first} {}
                  segment-routing prefix {v4}/32 index {number} {flag}
                  segment-routing prefix {v6}/128 index 1{number} {flag}",
                first + 999
            )
            .unwrap();
        }
        site.run(&script);
        for (daemon, text) in [("zebra", ""), ("bfdd", ""), ("isisd", &isis)] {
            std::fs::write(site.path(&format!("{router}-frr/{daemon}.conf")), text).unwrap();
        }
    }
}

impl Site {
    pub(crate) fn ask_frr(&self, router: &str, daemon: &str, command: &str) -> String {
        let (folder, mut answer) = (self.path(&format!("{router}-frr")), None);
        eventually(&format!("{daemon} of {router} answers"), || {
            answer = Vty::connect(&folder, daemon)
                .and_then(|mut vty| vty.ask("enable").and_then(|_| vty.ask(command)))
                .ok();
            answer.is_some()
        });
        answer.unwrap()
    }

    /// A repair stays for the whole test.
    pub(crate) fn start_beside_frr(&mut self, router: &'static str) {
        let flags = format!("--frr {router}-frr --microloop-delay 10m {}", probe_flags());
        self.start(router, &format!("agent --state-dir {router} {flags}"));
    }

    pub(crate) fn wait_for_neighbours(&self, router: &str) {
        eventually(&format!("{router} has both its neighbours"), || {
            let ports = self.ports(router);
            ports.len() == 2
                && ports.iter().all(|it| it["live"] == true && it["round_trip_us"] != 0)
        });
    }

    /// From a loopback, in the family of the address.
    pub(crate) fn pings(&self, from: &str, to: &str) -> bool {
        let source = &loopbacks(from)[usize::from(to.contains(':'))];
        self.shell(&format!("on {from} ping -n -c1 -W2 -I {source} {to}")).status == Some(0)
    }
}
