//! Standby controllers, on the deployment page's network.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::deployment::{
    ROUTERS, expect_hosts_to_talk, show_plan, start_agent, start_all, start_pings, triangle,
};
use crate::support::{Background, Site, eventually, needs};

/// Longer than a lease, and than a standby's wait after it.
const LONG_ENOUGH: Duration = Duration::from_secs(3);

pub(crate) fn start_standby(site: &Site, socket: &str) -> Background {
    let controller = format!(
        "sidestep controller net.toml --tls certs/controller --standby --listen unix:{socket}"
    );
    let standby = Background::start(
        &mut site.command(&format!("exec ip netns exec ${{P}}ops {controller} 2>{socket}.log")),
    );
    eventually("the standby answers", || !show_plan(site, socket).is_null());
    standby
}

pub(crate) fn has_taken_over(site: &Site, socket: &str) -> bool {
    let status = show_plan(site, socket);
    status["role"] == "active" && status["plan"]["number"].as_u64() > Some(0)
}

#[test]
fn one_of_two_standbys_takes_over_with_no_loss_and_then_the_other() {
    let Some(_turn) = needs(&["ip", "ping", "sysctl"]) else { return };
    let mut site = triangle();
    start_all(&mut site, &ROUTERS);
    expect_hosts_to_talk(&site);
    let mut standbys =
        Vec::from(["one", "two"].map(|socket| (socket, start_standby(&site, socket))));
    start_agent(&mut site, "c", "");
    std::thread::sleep(LONG_ENOUGH);
    assert!(standbys.iter().all(|(socket, _)| show_plan(&site, socket)["role"] == "standby"));

    // Only the active controller is told of this change, and it must outlive that one.
    site.run(r#"sed -i 's,"10.20.0.0/24",&\, "10.30.0.0/24",' net.toml"#);
    site.signal("ops", Signal::SIGHUP);
    let has_the_change = |site: &Site| site.show("a", "rules").to_string().contains("10.30.0.0/24");
    eventually("the change is in force", || has_the_change(&site));

    let pings = start_pings(&site);
    site.kill("ops");
    eventually("one takes over", || {
        standbys.iter().any(|(socket, _)| has_taken_over(&site, socket))
    });
    assert_eq!(pings.unanswered_pings(), [0; 0]);
    assert!(has_the_change(&site));
    standbys.retain(|(socket, _)| !has_taken_over(&site, socket));
    let [(last, _)] = standbys[..] else { panic!("both took over") };

    eventually("the other takes over", || has_taken_over(&site, last));
    assert_eq!(show_plan(&site, last)["plan"]["written"], 0);
    site.run("ip_on b link set to-a down");
    let cut = json!([{"id": 0, "a": "a", "b": "b"}]);
    eventually("it follows a cut", || show_plan(&site, last)["plan"]["links_down"] == cut);
}

#[test]
fn a_standby_needs_a_majority_of_the_routers() {
    let Some(_turn) = needs(&["ip", "sysctl"]) else { return };
    let mut site = triangle();
    start_agent(&mut site, "a", "");
    let _standby = start_standby(&site, "one");
    std::thread::sleep(LONG_ENOUGH);
    assert_eq!(show_plan(&site, "one")["role"], "standby");
    assert_eq!(site.show("a", "rules")["version"], 0);

    start_agent(&mut site, "b", "");
    eventually("it takes over", || has_taken_over(&site, "one"));
    site.kill("b");
    eventually("it stands down", || show_plan(&site, "one")["role"] == "standby");
}
