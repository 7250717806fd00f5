//! Asks bgpd what its policy gives a peer's paths. Its BMP has no weight, and for an external peer
//! no local preference.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};
use ipnet::IpNet;
use serde_json::Value;
use sidestep_routing::bgp::Preference;

use super::Vty;

/// The preference of a peer's path to one prefix. It is `None` if the peer no longer has such a
/// path.
pub(crate) fn preference(folder: &Path, prefix: IpNet, peer: IpAddr) -> Result<Option<Preference>> {
    let family = if prefix.addr().is_ipv4() { "ipv4" } else { "ipv6" };
    let command = format!("show bgp {family} unicast {prefix} json");
    read_preference(&Vty::connect(folder, "bgpd")?.ask(&command)?, peer)
}

fn read_preference(json: &str, peer: IpAddr) -> Result<Option<Preference>> {
    let route: Value = serde_json::from_str(json).context("bgpd's paths cannot be read")?;
    let is_peers = |path: &&Value| {
        path["peer"]["peerId"].as_str().and_then(|it| it.parse().ok()) == Some(peer)
    };
    let path = route["paths"].as_array().and_then(|paths| paths.iter().find(is_peers));
    Ok(path.map(|path| {
        let number = |name: &str, usual| {
            path[name].as_u64().and_then(|it| it.try_into().ok()).unwrap_or(usual)
        };
        let usual = Preference::default();
        Preference { weight: number("weight", usual.weight), local: number("locPrf", usual.local) }
    }))
}
