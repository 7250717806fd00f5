//! This build beside the binaries of the first release and of the latest.

use std::collections::BTreeSet;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::deployment::{
    ROUTERS, agent_arguments, expect_hosts_to_talk, show_plan, start_agent, start_pings, triangle,
};
use crate::standby::{has_taken_over, start_standby};
use crate::support::frr_ring::{self, Ring, loopbacks};
use crate::support::guest::has_kernel_mpls;
use crate::support::{
    Background, Site, eventually, needs_alone, needs_first_release, needs_last_release,
};

const TOOLS: [&str; 4] = ["ip", "ping", "sysctl", "ethtool"];
const FRR_TOOLS: [&str; 4] = ["ip", "ping", "sysctl", "vtysh"];
const CONTROLLER: &str = "controller net.toml --tls certs/controller";

/// The network as the first release's manual had it made.
fn first_triangle() -> Site {
    let site = triangle();
    site.run("for host in ha hb; do on $host ethtool -K eth0 tx off tso off gso off gro on; done");
    site
}

fn start_old_agents(site: &mut Site, old: &str) {
    for router in ROUTERS {
        site.start_program(router, old, &agent_arguments(router));
    }
}

fn wait_for_links(site: &Site) {
    for (router, interface) in
        [("a", "to-b"), ("a", "to-c"), ("b", "to-a"), ("b", "to-c"), ("c", "to-a"), ("c", "to-b")]
    {
        site.wait_for(router, interface, "up");
    }
}

fn upgrade_each_router_and_then_the_controller(mut site: Site, old: &str) {
    start_old_agents(&mut site, old);
    site.start_program("ops", old, CONTROLLER);
    wait_for_links(&site);
    expect_hosts_to_talk(&site);
    for router in ROUTERS {
        let mut pings = start_pings(&site);
        start_agent(&mut site, router, "");
        wait_for_links(&site);
        assert!(pings.is_running());
        assert_eq!(pings.unanswered_pings(), [0; 0], "{router}");
    }

    let _standby = start_standby(&site, "new");
    std::thread::sleep(Duration::from_secs(3));
    assert_eq!(show_plan(&site, "new")["role"], "standby");
    let pings = start_pings(&site);
    site.kill("ops");
    eventually("the new controller takes over", || has_taken_over(&site, "new"));
    assert_eq!(pings.unanswered_pings(), [0; 0]);
}

#[test]
fn a_network_of_the_first_release_upgrades_in_place_with_no_loss() {
    let (Some(_turn), Some(old)) = (needs_alone(&TOOLS), needs_first_release()) else { return };
    upgrade_each_router_and_then_the_controller(first_triangle(), &old);
}

#[test]
fn a_network_of_the_last_release_upgrades_in_place_with_no_loss() {
    let (Some(_turn), Some(old)) = (needs_alone(&TOOLS), needs_last_release()) else { return };
    upgrade_each_router_and_then_the_controller(triangle(), &old);
}

/// Only `a` and the controller are of this build.
fn follow_a_cut_with_mixed_agents(mut site: Site, old: &str) -> Site {
    start_old_agents(&mut site, old);
    start_agent(&mut site, "a", "");
    site.start("ops", &format!("{CONTROLLER} --listen unix:ops.sock"));
    wait_for_links(&site);
    expect_hosts_to_talk(&site);
    site.run("ip_on b link set to-a down");
    let cut = json!([{"id": 0, "a": "a", "b": "b"}]);
    eventually("the plan follows the cut", || {
        show_plan(&site, "ops.sock")["plan"]["links_down"] == cut
    });
    expect_hosts_to_talk(&site);
    site
}

#[test]
fn agents_of_the_last_release_work_with_new_ones() {
    let (Some(_turn), Some(old)) = (needs_alone(&TOOLS), needs_last_release()) else { return };
    follow_a_cut_with_mixed_agents(triangle(), &old);
}

#[test]
fn agents_of_the_first_release_work_with_new_ones_and_are_named_if_they_cannot_run_the_plan() {
    let (Some(_turn), Some(old)) = (needs_alone(&TOOLS), needs_first_release()) else { return };
    let site = follow_a_cut_with_mixed_agents(first_triangle(), &old);
    site.run(r#"sed -i '0,/^b_interface = "to-a"/s//&\ndelay = "5ms"\njitter = "3ms"/' net.toml"#);
    site.signal("ops", Signal::SIGHUP);
    let refusal = || show_plan(&site, "ops.sock")["refusal"].as_str().unwrap().to_owned();
    eventually("it is refused", || refusal().contains(r#"router "b": its agent is too old"#));
    expect_hosts_to_talk(&site);
}

/// Pings from one loopback of the ring to another, 250 a second, for as long as this is kept.
struct Flow {
    file: String,
    _ping: Background,
}

impl Flow {
    fn start(site: &Site, from: &str, to: &str, family: usize) -> Self {
        let (source, target) = (&loopbacks(from)[family], &loopbacks(to)[family]);
        eventually(&format!("{from} reaches {target}"), || site.pings(from, target));
        let file = format!("{from}-to-{target}.pings");
        let ping = format!("ping -n -i 0.004 -I {source} {target} >{file} 2>&1");
        let line = format!("exec ip netns exec ${{P}}{from} {ping}");
        let flow = Self { file, _ping: Background::start(&mut site.command(&line)) };
        eventually("the pings have begun", || flow.latest(site) > 0);
        flow
    }

    fn answered(&self, site: &Site) -> BTreeSet<u32> {
        let replies = std::fs::read_to_string(site.path(&self.file)).unwrap_or_default();
        let number =
            |line: &str| line.split_once("icmp_seq=")?.1.split_once(" ttl=")?.0.parse().ok();
        replies.lines().filter_map(number).collect()
    }

    fn latest(&self, site: &Site) -> u32 {
        self.answered(site).last().copied().unwrap_or(0)
    }

    /// Those of the pings so far that got no answer, even after some later ones did.
    fn lost(&self, site: &Site) -> Vec<u32> {
        let latest = self.latest(site);
        eventually(&format!("{} goes on", self.file), || self.latest(site) > latest + 25);
        let answered = self.answered(site);
        (1..=latest).filter(|number| !answered.contains(number)).collect()
    }
}

/// Returns the ring with an agent of this build on every router.
fn upgrade_each_router_beside_frr(old: &str, has_sr: bool) {
    // So a reaches c through b, and b reaches d through a.
    let mut site = Ring { bottom_metric: 30, has_sr, ..Ring::default() }.build();
    if has_sr && !has_kernel_mpls() {
        let route = site.shell(&format!("ip_on a route get {}", loopbacks("c")[0]));
        assert_ne!(route.status, Some(0), "the kernel would carry the traffic without agents");
    }
    frr_ring::ROUTERS.into_iter().for_each(|router| site.start_program_beside_frr(router, old));
    frr_ring::ROUTERS.into_iter().for_each(|router| site.wait_for_neighbours(router));
    let flows = [("a", "c", 0), ("b", "d", 0), ("c", "a", 1), ("d", "b", 1)]
        .map(|(from, to, family)| Flow::start(&site, from, to, family));
    for router in frr_ring::ROUTERS {
        eventually(&format!("the old agent of {router} carries its router's pings"), || {
            site.counter(router, "pushed") > 50
        });
    }

    for router in frr_ring::ROUTERS {
        site.start_beside_frr(router);
        site.wait_for_neighbours(router);
        // The new agent may go on to replace what the old one left.
        std::thread::sleep(Duration::from_secs(1));
        for flow in &flows {
            assert_eq!(flow.lost(&site), [0; 0], "{}, as {router} upgraded", flow.file);
        }
        eventually(&format!("the old agent's routes, rules and veths have left {router}"), || {
            let all = site.run(&format!(
                "for it in '-4 rule' '-6 rule' 'route show table all' link; do ip_on {router} $it; done"
            ));
            !["lookup 7470", "table 7470", " sidestep0"].iter().any(|it| all.contains(it))
        });
    }
    for flow in &flows {
        assert_eq!(flow.lost(&site), [0; 0], "{}", flow.file);
    }
}

#[test]
fn routers_beside_frr_upgrade_in_place_with_no_loss() {
    let (Some(_turn), Some(old)) = (needs_alone(&FRR_TOOLS), needs_last_release()) else { return };
    upgrade_each_router_beside_frr(&old, false);
}

/// On a kernel without MPLS, the agents alone carry this traffic.
#[test]
fn routers_that_carry_labelled_routes_upgrade_in_place_with_no_loss() {
    let (Some(_turn), Some(old)) = (needs_alone(&FRR_TOOLS), needs_last_release()) else { return };
    upgrade_each_router_beside_frr(&old, true);
}
