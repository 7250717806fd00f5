//! `doctor --topology FILE --router NAME` finds what the agent leaves to the user.

use serde_json::Value;

use super::triangle::{PLAIN_LAN, Triangle, needs_tools};
use crate::support::list;

const CHECKS: [&str; 5] = ["forwarding", "rp_filter", "interfaces", "MTU", "addresses"];

/// The checks of router `a` that are not "ok". The exit status must agree with them.
fn faults(triangle: &Triangle) -> Vec<Value> {
    let ran = triangle.shell("on a sidestep doctor --topology net.toml --router a --format json");
    let report: Value = serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"));
    let checks = list(&report["checks"]);
    let is_unfit = checks.iter().any(|check| check["result"] == "missing");
    assert_eq!(ran.status, Some(i32::from(is_unfit)), "{report:#}");

    let named = |name| checks.iter().find(|check| check["name"] == name).unwrap().clone();
    CHECKS.into_iter().map(named).filter(|check| check["result"] != "ok").collect()
}

#[track_caller]
fn expect_fault(faults: &[Value], name: &str, result: &str, advice: &str) {
    let fault = faults.iter().find(|fault| fault["name"] == name);
    let fault = fault.unwrap_or_else(|| panic!("{name} is not among {faults:#?}"));
    assert_eq!(fault["result"], result, "{fault}");
    assert!(fault["detail"].as_str().unwrap().contains(advice), "{fault}");
}

#[test]
fn doctor_names_each_fault_of_a_router_and_its_cure() {
    let Some(_turn) = needs_tools() else { return };
    let triangle = Triangle::with_lan(PLAIN_LAN);
    triangle.run(
        "on a sh -c 'for file in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $file; done'",
    );
    assert_eq!(faults(&triangle), [Value::Null; 0]);

    triangle.run("on a sysctl -qw net.ipv4.conf.all.rp_filter=1; up a to-b 1500");
    let warnings = faults(&triangle);
    expect_fault(&warnings, "rp_filter", "optional", "sysctl -w net.ipv4.conf.");
    expect_fault(&warnings, "MTU", "optional", "ip link set to-b mtu");
    assert_eq!(warnings.len(), 2, "{warnings:#?}");

    // The larger value counts, so loose interfaces outweigh a strict `all`.
    triangle.run(
        "on a sysctl -qw net.ipv4.conf.to-b.rp_filter=2 net.ipv4.conf.to-c.rp_filter=2
        on a sysctl -qw net.ipv4.ip_forward=0
        up a to-b 1564
        ip_on a address delete 10.10.0.1/24 dev lan
        ip_on a link delete to-c",
    );
    let errors = faults(&triangle);
    expect_fault(&errors, "forwarding", "missing", "sysctl -w net.ipv4.ip_forward=1");
    expect_fault(&errors, "interfaces", "missing", "to-c");
    expect_fault(&errors, "addresses", "missing", "10.10.0.0/24");
    assert_eq!(errors.len(), 3, "{errors:#?}");
}
