//! This build beside the binary of the first release.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::deployment::{
    ROUTERS, agent_arguments, expect_hosts_to_talk, show_plan, start_agent, start_pings, triangle,
};
use crate::standby::{has_taken_over, start_standby};
use crate::support::{Site, eventually, needs_alone, needs_first_release};

const TOOLS: [&str; 4] = ["ip", "ping", "sysctl", "ethtool"];
const CONTROLLER: &str = "controller net.toml --tls certs/controller";

/// The network as the first release's manual had it made, with that release's agents.
fn old_network(old: &str) -> Site {
    let mut site = triangle();
    site.run("for host in ha hb; do on $host ethtool -K eth0 tx off tso off gso off gro on; done");
    for router in ROUTERS {
        site.start_program(router, old, &agent_arguments(router));
    }
    site
}

fn wait_for_links(site: &Site) {
    for (router, interface) in
        [("a", "to-b"), ("a", "to-c"), ("b", "to-a"), ("b", "to-c"), ("c", "to-a"), ("c", "to-b")]
    {
        site.wait_for(router, interface, "up");
    }
}

#[test]
fn each_router_and_then_the_controller_upgrades_in_place_with_no_loss() {
    let (Some(_turn), Some(old)) = (needs_alone(&TOOLS), needs_first_release()) else { return };
    let mut site = old_network(&old);
    site.start_program("ops", &old, CONTROLLER);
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
fn old_and_new_agents_work_together_and_an_old_one_is_named_if_it_cannot_run_the_plan() {
    let (Some(_turn), Some(old)) = (needs_alone(&TOOLS), needs_first_release()) else { return };
    let mut site = old_network(&old);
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

    site.run(r#"sed -i '0,/^b_interface = "to-a"/s//&\ndelay = "5ms"\njitter = "3ms"/' net.toml"#);
    site.signal("ops", Signal::SIGHUP);
    let refusal = || show_plan(&site, "ops.sock")["refusal"].as_str().unwrap().to_owned();
    eventually("it is refused", || refusal().contains(r#"router "b": its agent is too old"#));
    expect_hosts_to_talk(&site);
}
