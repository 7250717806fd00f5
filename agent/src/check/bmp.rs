//! Checks that the BGP daemon is set up to send its paths, and gives the lines that it lacks.

use std::net::SocketAddr;
use std::path::Path;

use super::finding::{Finding, finding};
use crate::frr::Vty;
use crate::{Protecting, RoutingDaemon, sysctls};

fn lines_for_frr(address: SocketAddr) -> [String; 4] {
    let host = address.ip();
    let port = address.port();
    [
        "bmp targets sidestep".into(),
        "bmp monitor ipv4 unicast post-policy".into(),
        "bmp monitor ipv6 unicast post-policy".into(),
        format!("bmp connect {host} port {port} min-retry 100 max-retry 1000"),
    ]
}

fn running_config(folder: &Path) -> anyhow::Result<String> {
    let mut bgpd = Vty::connect(folder, "bgpd")?;
    bgpd.ask("enable")?;
    bgpd.ask("show running-config")
}

pub(super) fn check(protecting: &Protecting) -> Option<Finding> {
    let mut address = protecting.bmp?;
    if address.ip().is_unspecified() {
        address.set_ip([127, 0, 0, 1].into());
    }
    let host = address.ip();
    let port = address.port();
    let for_frr = format!(
        "add `-M bmp` to bgpd_options in /etc/frr/daemons, and these lines under `router bgp`:\n{}",
        lines_for_frr(address).join("\n ")
    );
    let sends_paths = |config: &str| {
        config.contains(&format!("bmp connect {host} port {port} "))
            && config.contains("unicast post-policy")
    };
    let mut faults = Vec::new();
    let mut warnings = Vec::new();
    match &protecting.daemon {
        Some(RoutingDaemon::Frr(folder)) => match running_config(folder) {
            Ok(config) if sends_paths(&config) => {}
            Ok(_) => faults.push(format!("FRR sends no paths here: {for_frr}")),
            Err(error) => faults.push(format!("{error:#}; {for_frr}")),
        },
        Some(RoutingDaemon::Bird(_)) => warnings.push(format!(
            "BIRD must be built with BMP, and have: protocol bmp {{ station address ip {host} port {port}; monitoring rib in post_policy; }}"
        )),
        None => warnings.push(format!("if the daemon is FRR, {for_frr}")),
    }
    for family in ["ipv4", "ipv6"] {
        if sysctls::is_on(&format!("{family}/conf/all/ignore_routes_with_linkdown")) {
            warnings.push(format!(
                "a lost carrier is repaired only toward one external peer in a large table: sysctl -w net.{family}.conf.all.ignore_routes_with_linkdown=0"
            ));
        }
    }
    Some(finding("BMP", faults, warnings))
}
