//! Four routers that run IS-IS in FRR, set up by hand. An agent may then join any of them.
//!
//! ```text
//! a --10-- b
//! |15      |10
//! d ------ c
//! ```

use std::fmt::Write;

use super::guest::{has_kernel_mpls, probe_flags};
use super::{Site, eventually};

pub(crate) const ROUTERS: [&str; 4] = ["a", "b", "c", "d"];

#[derive(Clone, Copy, Default)]
pub(crate) struct Ring {
    /// The metric of the link from `c` to `d`.
    pub bottom_metric: u32,
    /// On a kernel without MPLS, only agents can then carry traffic beyond a neighbour.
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
    /// Returns once every router has a route to every other: in the kernel, if that can hold it.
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
        }
        for (router, opposite) in ROUTERS.into_iter().zip(["c", "d", "a", "b"]) {
            for address in loopbacks(opposite) {
                eventually(&format!("{router} has a route to {address}"), || {
                    self.has_route(&site, router, &address)
                });
            }
        }
        site
    }

    fn has_route(self, site: &Site, router: &str, address: &str) -> bool {
        if self.has_sr && !has_kernel_mpls() {
            let family = if address.contains(':') { "ipv6" } else { "ip" };
            let command = format!("show {family} route {address} json");
            return site.ask_frr(router, "zebra", &command).contains(r#""labels""#);
        }
        let mark = if self.has_sr { "encap mpls" } else { "via" };
        site.shell(&format!("ip_on {router} route get {address}")).stdout.contains(mark)
    }

    fn configure(self, site: &Site, router: &str) {
        const ON: &str = " ip router isis 1\n ipv6 router isis 1";
        let (number, [v4, v6]) = (number(router), loopbacks(router));
        let mut script = format!("up {router} lo 65536 {v4}/32 {v6}/128; mkdir {router}-frr\n");
        let mut isis = format!("hostname {router}\ninterface lo\n{ON}\n isis passive\n");
        let uses_kernel_mpls = self.has_sr && has_kernel_mpls();
        if uses_kernel_mpls {
            // The kernel reads a label below its own only after a trip through the loopback.
            let settings = "net.mpls.platform_labels=1048575 net.mpls.conf.lo.input=1";
            writeln!(script, "on {router} sysctl -qw {settings}").unwrap();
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
            if uses_kernel_mpls {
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
    /// A repair stays for the whole test.
    pub(crate) fn start_beside_frr(&mut self, router: &'static str) {
        self.start_program_beside_frr(router, "sidestep");
    }

    pub(crate) fn start_program_beside_frr(&mut self, router: &'static str, program: &str) {
        let flags = format!("--frr {router}-frr --microloop-delay 10m {}", probe_flags());
        self.start_program(router, program, &format!("agent --state-dir {router} {flags}"));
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
