//! The network of these tests. Each varies the host link of `a`, or the primary link.
//!
//! ```text
//! ha eth0 --- lan a to-b ------- to-a b lan --- eth0 hb
//!                to-c               to-c
//!                  \-- to-a c to-b --/
//! ```

use std::ops::{Deref, DerefMut};

use super::traffic::{self, Endpoint};
use crate::support::guest::probe_flags;
use crate::support::{Site, Turn, eventually, needs};

pub(super) const HOST_A: Endpoint = Endpoint::new("ha", ["10.10.0.2", "fd00:10::2"]);
pub(super) const HOST_B: Endpoint = Endpoint::new("hb", ["10.20.0.2", "fd00:20::2"]);
pub(super) const ROUTER_A: Endpoint = Endpoint::new("a", ["10.10.0.1", "fd00:10::1"]);

pub(super) const PLAIN_LAN: &str = "veth a lan ha eth0";
/// A host that takes redirected frames and finishes its checksums, as a real wire would.
pub(super) const NATIVE_LAN: &str = "veth a lan ha eth0; on ha ethtool -K eth0 tx off gro on";
pub(super) const PLAIN_PRIMARY: &str = "veth a to-b b to-a";

pub(super) const ROUTERS: [&str; 3] = ["a", "b", "c"];
const ROOM_FOR_LABELS: usize = 64;

pub(super) fn needs_tools() -> Option<Turn> {
    needs(&["ip", "sysctl", "ping", "traceroute", "ethtool", "nft", "unshare"])
}

pub(super) struct Triangle {
    site: Site,
    /// The hosts' MTU.
    mtu: usize,
}

impl Deref for Triangle {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl DerefMut for Triangle {
    fn deref_mut(&mut self) -> &mut Site {
        &mut self.site
    }
}

impl Triangle {
    /// `lan` is a script that makes `lan` on `a` and `eth0` on `ha`.
    pub(super) fn with_lan(lan: &str) -> Self {
        Self::wired(lan, PLAIN_PRIMARY)
    }

    /// `primary` is a script that makes `to-b` on `a` and `to-a` on `b`.
    pub(super) fn with_primary(primary: &str) -> Self {
        Self::wired(PLAIN_LAN, primary)
    }

    pub(super) fn wired(lan: &str, primary: &str) -> Self {
        let triangle = Self::machines();
        triangle.wire(lan, primary);
        triangle
    }

    pub(super) fn machines() -> Self {
        let site = Site::new(include_str!("triangle.toml"));
        site.run("routers a b c; hosts ha hb");
        Self { site, mtu: 1500 }
    }

    pub(super) fn wire(&self, lan: &str, primary: &str) {
        self.run(&format!(
            "{lan}
            {primary}
            veth a to-c c to-a; veth b to-c c to-b; veth b lan hb eth0
            up a to-b 1564 10.1.0.0/31 fd00:1::10/127; up b to-a 1564 10.1.0.1/31 fd00:1::11/127
            up a to-c 1564 10.1.0.2/31 fd00:1::12/127; up c to-a 1564 10.1.0.3/31 fd00:1::13/127
            up b to-c 1564 10.1.0.4/31 fd00:1::14/127; up c to-b 1564 10.1.0.5/31 fd00:1::15/127
            up a lan 1500 10.10.0.1/24 fd00:10::1/64; up ha eth0 1500 10.10.0.2/24 fd00:10::2/64
            up b lan 1500 10.20.0.1/24 fd00:20::1/64; up hb eth0 1500 10.20.0.2/24 fd00:20::2/64
            gateways ha 10.10.0.1 fd00:10::1; gateways hb 10.20.0.1 fd00:20::1"
        ));
    }

    /// Sets the hosts' MTU, and gives the links between routers room for labels on top.
    pub(super) fn set_mtu(&mut self, mtu: usize) {
        let core = mtu + ROOM_FOR_LABELS;
        self.run(&format!(
            "up a to-b {core}; up a to-c {core}; up b to-a {core}; up b to-c {core}
            up c to-a {core}; up c to-b {core}
            up a lan {mtu}; up b lan {mtu}; up ha eth0 {mtu}; up hb eth0 {mtu}"
        ));
        self.mtu = mtu;
    }

    /// Starts the agents, and gives them their rules by a controller that then exits.
    pub(super) fn start_routers(&mut self, agent_flags: &str) {
        for router in ROUTERS {
            self.start(router, &format!("agent --state-dir {router} {agent_flags}"));
        }
        for router in ROUTERS {
            eventually("the agent listens", || self.log(router).contains("listening"));
        }
        let controller =
            format!("sidestep controller net.toml --once --no-reconverge {}", probe_flags());
        // It gives an agent two seconds, which an emulated one may need to set up its interfaces.
        eventually("every agent answers the controller", || {
            let ran = self.shell(&controller);
            let has_plan = ran.status == Some(0);
            assert!(has_plan || ran.stderr.contains("no answer within"), "{ran:?}");
            has_plan
        });
        for router in ROUTERS {
            eventually(&format!("every port of {router} is up"), || {
                let ports = self.ports(router);
                !ports.is_empty() && ports.iter().all(|port| port["state"] == "up")
            });
        }
    }

    /// The modes of `to-b`, `to-c` and `lan` on `a`.
    #[track_caller]
    pub(super) fn expect_modes(&self, modes: [&str; 3]) {
        let ports = self.ports("a");
        let actual: Vec<_> = ports.iter().map(|port| port["mode"].as_str().unwrap()).collect();
        assert_eq!(actual, modes, "{ports:#?}");
    }

    pub(super) fn cut_primary(&self) {
        self.run("ip_on b link set to-a down");
        for (router, interface) in [("a", "to-b"), ("b", "to-a")] {
            eventually("the cut is seen", || self.port(router, interface)["live"] == false);
        }
    }

    pub(super) fn expect_hosts_to_talk_across_a_cut(&self) {
        self.expect_traffic_across_a_cut(HOST_A, 2);
    }

    /// Between `near` and `hb`, with this many routers between them until the cut.
    pub(super) fn expect_traffic_across_a_cut(&self, near: Endpoint, routers: u8) {
        traffic::expect_all_kinds(self, [near, HOST_B], self.mtu, routers);
        let repaired = || self.port("a", "to-b")["repaired"].as_u64().unwrap();
        let before = repaired();

        self.cut_primary();
        traffic::expect_all_kinds(self, [near, HOST_B], self.mtu, routers + 1);
        assert!(repaired() > before, "something other than the repair carried the traffic");
        // TCP survives the loss of merged segments, at a crawl.
        for router in ["a", "b"] {
            assert_eq!(self.counter(router, "too_big"), 0, "{router} dropped packets that fit");
        }
    }
}
