//! Any set of failures, with the controller dead.

use serde_json::Value;
use sidestep_planner::read;
use sidestep_planner::topology::Topology;

use crate::support::{Lab, SIX, eventually, list, needs, needs_alone, sidestep};

impl Lab {
    fn topology(&self) -> Topology {
        read::load(self.file("topology.toml").to_str().unwrap(), &Default::default())
            .unwrap()
            .topology
    }

    /// Fails links and routers, waits until every two hosts that still have a path talk, and
    /// restores them.
    pub(crate) fn survive(&self, links: &[usize], routers: &[usize], how: &str) {
        let topology = self.topology();
        let named =
            routers.iter().map(|&router| format!("--router {} ", topology.routers[router].name));
        let parts: String =
            links.iter().map(|link| format!("--link-id {link} ")).chain(named).collect();
        self.lab("fail", &format!("{parts} {how}"));

        let mut island: Vec<_> = (0..topology.routers.len()).collect();
        for (id, link) in topology.links.iter().enumerate() {
            if !links.contains(&id) && !link.routers().iter().any(|end| routers.contains(end)) {
                let [kept, merged] = link.routers().map(|end| island[end]);
                island
                    .iter_mut()
                    .filter(|island| **island == merged)
                    .for_each(|island| *island = kept);
            }
        }
        for (index, host) in topology.hosts.iter().enumerate() {
            let joined = topology.hosts[index + 1..]
                .iter()
                .filter(|other| island[other.router] == island[host.router]);
            let joined: Vec<_> = joined.map(|other| &*other.name).collect();
            eventually(&format!("{} reaches {joined:?} with {parts}", host.name), || {
                self.reaches(&host.name, &joined)
            });
        }
        self.lab("restore", &parts);
        self.wait_for_ports_down(0);
    }

    /// In XDP, or in any router's kernel.
    pub(crate) fn deaths_by_ttl(&self) -> u64 {
        let script = "awk '/^Ip: [0-9]/ {print $5}' /proc/net/snmp; awk '/Ip6InHdrErrors/ {print $2}' /proc/net/snmp6";
        let in_kernel = |name: &str| {
            self.shell(name, script)
                .ok()
                .lines()
                .map(|count| count.parse::<u64>().unwrap())
                .sum::<u64>()
        };
        self.total("ttl_expired")
            + self.topology().routers.iter().map(|router| in_kernel(&router.name)).sum::<u64>()
    }

    /// What each router has heard from its neighbours, of one kind.
    pub(crate) fn heard(&self, kind: &str) -> Vec<(String, Value)> {
        let of = |router: &Value| {
            let heard = list(&router["advice"])
                .iter()
                .filter(|advice| advice["sent"] == false && advice["kind"] == kind);
            heard
                .map(|advice| (router["router"].as_str().unwrap().to_owned(), advice.clone()))
                .collect::<Vec<_>>()
        };
        self.show("repairs").iter().flat_map(of).collect()
    }

    pub(crate) fn is_refused_by(&self, router: &str, from: &str, to: &str) -> bool {
        let reply = self.shell(from, &format!("ping -4 -c1 -W0.1 {to}")).stdout;
        reply.contains(&format!("From {router} ")) && reply.contains("Host Unreachable")
    }

    /// Fails R3, and restores it once every ingress refuses its traffic.
    pub(crate) fn expect_ring_to_refuse_lost_router(&self, size: usize) {
        self.lab("fail", "--router R3");
        for number in (1..=size).filter(|&number| number != 3) {
            let (router, host) = (format!("R{number}"), format!("h{number}"));
            eventually("the ingress refuses it", || self.is_refused_by(&router, &host, "h3"));
        }
        self.lab("restore", "--router R3");
        eventually("it flows again", || {
            self.reaches("h3", &["h1", "h2", "h4", "h5"]) && self.heard("blocked").is_empty()
        });
    }
}

#[test]
fn every_pair_of_link_failures_on_six_routers() {
    let Some(_turn) = needs(&["ping", "bird"]) else { return };
    let lab = Lab::headless(SIX, "--wait-for-igp");
    for first in 0..7 {
        (first + 1..7).for_each(|second| lab.survive(&[first, second], &[], ""));
    }
    assert_eq!(lab.deaths_by_ttl(), 0);
}

#[test]
fn seeded_sets_of_up_to_five_failures_on_a_grid() {
    let Some(_turn) = needs(&["ping", "bird"]) else { return };
    let (lab, mut random) =
        (Lab::headless("grid:4x4", "--wait-for-igp"), fastrand::Rng::with_seed(6));
    for (round, size) in [2, 3, 4, 5, 5, 5].into_iter().enumerate() {
        let (links, routers): (Vec<_>, Vec<_>) =
            random.choose_multiple(0..40, size).into_iter().partition(|&part| part < 24);
        let routers: Vec<_> = routers.iter().map(|part| part - 24).collect();
        lab.survive(&links, &routers, ["", "--silent"][round % 2]);
    }
    assert!(lab.total("to_igp") > 0);
    assert_eq!(lab.deaths_by_ttl(), 0);
}

#[test]
fn without_an_igp_two_repairs_still_make_no_loop() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let lab = Lab::headless("ring:5", "--no-igp --no-failure-messages --no-cut-u-turns");
    lab.lab("fail", "--router R3");
    lab.wait_for_ports_down(5);
    assert!(!lab.reaches("h1", &["h3"]));
    assert_eq!((lab.total("no_path"), lab.deaths_by_ttl()), (2, 0));
}

#[test]
fn the_igp_alone_hears_of_a_silent_failure_and_keeps_dscp() {
    let Some(_turn) = needs(&["ping", "bird", "tshark"]) else { return };
    let lab = Lab::headless("ring:4", "--protect igp");
    lab.lab("fail", "--link R1 R2 --silent");
    // Its dead interval is 40 s, in which it would keep the neighbour.
    let neighbours =
        format!("birdc -s {} show ospf neighbors ospf1", lab.file("r0/bird.sock").display());
    lab.wait_for_ports_down(2);
    eventually("BIRD was told", || {
        std::fs::read_to_string(lab.file("r0/silent.conf")).unwrap().contains("eth1")
    });
    assert!((0..100).any(|_| !lab.shell("R1", &neighbours).ok().contains("eth1")));
    eventually("traffic is back", || lab.reaches("h1", &["h2"]));
    let ping = || drop(lab.shell("h1", "ping -4 -c1 -Q 0xb8 h2").ok());
    assert_eq!(
        lab.capture("R3 R2", "icmp.type == 8", &["mpls.label", "ip.dsfield"], ping),
        ["\t0xb8"]
    );

    lab.lab("restore", "--link R1 R2");
    eventually("the link carries labels again", || {
        lab.routers_on_the_way_back("h1", "h2") == Some(2)
    });
    eventually("OSPF has the link again", || lab.shell("R1", &neighbours).ok().contains("eth1"));
}

#[test]
fn traffic_for_a_stub_that_is_cut_off_leaves_the_core_and_comes_back() {
    let Some(_turn) = needs_alone(&["ping", "bird", "tshark"]) else { return };
    let stub = SIX
        .replace("router = [", r#"router = [{ name = "S" },"#)
        .replace("link = [", r#"link = [{ a = "P6", b = "S" },"#);
    let stub = stub.replace("host = [", r#"host = [{ name = "hs", router = "S" },"#);
    for flags in ["--no-igp", "--wait-for-igp"] {
        let lab = Lab::headless(&stub, flags);
        assert!(lab.reaches("h1", &["hs", "h6"]));
        let (doomed, other) =
            (lab.start_traffic("h1", "hs", 2000), lab.start_traffic("h1", "h6", 2000));
        lab.lab("fail", "--link P6 S");
        eventually("the ingress refuses it", || lab.is_refused_by("P1", "h1", "hs"));
        let in_core = |link| {
            lab.capture(link, "ip.src == 10.0.2.2", &["ip.dst"], || {
                std::thread::sleep(std::time::Duration::from_millis(200))
            })
        };
        let mut destinations = [in_core("P1 P2"), in_core("P1 P3")].concat();
        destinations.sort();
        destinations.dedup();
        assert_eq!(destinations, ["10.0.7.2"], "{flags}");

        lab.lab("restore", "--link P6 S");
        eventually("it flows again", || {
            lab.reaches("h1", &["hs"]) && lab.heard("blocked").is_empty()
        });
        assert!(doomed.sent_and_lost().1 > 0);
        assert_eq!(other.sent_and_lost().1, 0, "{flags}");
    }
}

#[test]
fn messages_reach_every_ingress_where_repairs_run_into_each_other() {
    let Some(_turn) = needs(&["ping"]) else { return };
    for size in [5, 6] {
        Lab::headless(&format!("ring:{size}"), "--no-igp").expect_ring_to_refuse_lost_router(size);
    }
}

#[test]
fn in_a_full_mesh_only_the_routers_that_send_such_traffic_are_told() {
    let Some(_turn) = needs(&["ping", "bird"]) else { return };
    let mesh =
        sidestep("convert mesh:6").ok() + "\n[[router]]\nname = 'S'\n[[link]]\na = 'R1'\nb = 'S'\n";
    for flags in ["--protect igp", "--no-igp"] {
        let lab = Lab::headless(&mesh, flags);
        lab.lab("fail", "--link R1 S");
        for (host, router) in [("h2", "R2"), ("h3", "R3")] {
            eventually("the ingress refuses it", || lab.is_refused_by(router, host, "h7"));
        }
        // With repairs, a router that is told tries another way first, and that router sends it too.
        let senders: Vec<_> = lab
            .ports()
            .into_iter()
            .filter(|(_, port)| port["tx_packets"] != 0)
            .map(|(router, _)| router)
            .collect();
        let mut told: Vec<_> = lab.heard("blocked").into_iter().map(|(router, _)| router).collect();
        told.dedup();
        assert!(told.iter().all(|router| senders.contains(router)), "{told:?}, {senders:?}");
        assert_eq!(told, ["R2", "R3"], "{flags}");
    }
}

#[test]
fn a_host_that_is_cut_off_splits_its_routers_prefix() {
    let Some(_turn) = needs(&["ping"]) else { return };
    let hosts = "host = [{ name = 'h1', router = 'A' }, { name = 'lost', router = 'C' }, { name = 'kept', router = 'C' }]";
    let line = "router = [{ name = 'A' }, { name = 'B' }, { name = 'C' }]\nlink = [{ a = 'A', b = 'B' }, { a = 'B', b = 'C' }]";
    let lab = Lab::headless(&format!("{line}\n{hosts}"), "--no-igp");
    lab.lab("fail", "--link lost C");
    eventually("the ingress refuses it", || lab.is_refused_by("A", "h1", "lost"));
    assert!(
        lab.heard("blocked")
            .iter()
            .all(|(_, advice)| advice["prefix"] == "10.0.3.2/32" && advice["origin"] == 16003)
    );
    assert!(lab.reaches("h1", &["kept"]));
    lab.lab("restore", "--link lost C");
    eventually("it is back", || lab.reaches("h1", &["lost"]));
}

#[test]
fn u_turns_are_cut_until_the_link_returns() {
    let Some(_turn) = needs(&["ping"]) else { return };
    for (flags, routers) in [("--no-cut-u-turns", 9), ("", 5)] {
        let lab = Lab::headless("ring:7", &format!("--no-igp {flags}"));
        lab.lab("fail", "--link R3 R4");
        lab.wait_for_ports_down(2);
        lab.shell("h4", "ping -4 -c5 -i0.05 h1").ok();
        eventually("the path has settled", || {
            lab.routers_on_the_way_back("h4", "h1") == Some(routers)
        });
        lab.lab("restore", "--link R3 R4");
        eventually("the short path is back", || {
            lab.routers_on_the_way_back("h4", "h1") == Some(4) && lab.heard("detour").is_empty()
        });
    }
}
