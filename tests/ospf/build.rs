//! Runs a generated network in namespaces, with FRR or with BIRD.

use std::fmt::{Result, Write};

use sidestep_agent::RoutingDaemon;

use super::network::{
    AreaKind, HOST, Network, Suite, VERSIONS, Version, borrowed_address, name, router_id,
};
use crate::support::Site;

impl Suite {
    pub(super) fn daemon(self, site: &Site, router: usize) -> RoutingDaemon {
        match self {
            Self::Frr => RoutingDaemon::Frr(site.path(&format!("{}-frr", name(router)))),
            Self::Bird => RoutingDaemon::Bird(site.bird_socket(&name(router))),
        }
    }

    pub(super) fn start(self, network: &Network) -> Site {
        let (mut site, mut script) = (Site::new(""), String::new());
        wire(&mut script, network, self).unwrap();
        site.run(&script);
        for router in 0..network.routers.len() {
            let (machine, mut texts) = (name(router), [const { String::new() }; 3]);
            let write = |file: &str, text: &str| {
                let path = site.path(&format!("{machine}-{file}.conf"));
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, text).unwrap();
            };
            if self == Self::Bird {
                bird(&mut texts[0], network, router).unwrap();
                write("bird/bird", &texts[0]);
                site.start_bird(&machine);
                continue;
            }
            frr(&mut texts[1], network, router, Version::V2).unwrap();
            frr(&mut texts[2], network, router, Version::V3).unwrap();
            let daemons = ["zebra", "ospfd", "ospf6d"];
            daemons.iter().zip(&texts).for_each(|(it, text)| write(&format!("frr/{it}"), text));
            daemons.iter().for_each(|daemon| site.start_frr(&machine, daemon));
        }
        site
    }
}

fn wire(script: &mut String, network: &Network, suite: Suite) -> Result {
    let names: Vec<_> = (0..network.routers.len()).map(name).collect();
    writeln!(script, "routers {}; hosts switch", names.join(" "))?;
    for (id, link) in network.links.iter().enumerate() {
        if link.is_lan() {
            writeln!(script, "ip_on switch link add lan{id} up type bridge mcast_snooping 0")?;
            for (router, _) in &link.ends {
                writeln!(script, "veth r{router} e{id} switch p{id}-{router}")?;
                writeln!(script, "ip_on switch link set p{id}-{router} master lan{id} up")?;
            }
        } else {
            writeln!(script, "veth r{} e{id} r{} e{id}", link.ends[0].0, link.ends[1].0)?;
        }
    }
    for (router, it) in network.routers.iter().enumerate() {
        writeln!(script, "ip_on r{router} -batch - <<END")?;
        for version in VERSIONS {
            let anycast = it.has_anycast.then(|| version.anycast());
            for address in [version.loopback(router)].into_iter().chain(anycast) {
                writeln!(script, "address add {address} dev lo")?;
            }
        }
        for (id, link) in network.links_of(router) {
            writeln!(script, "link set e{id} addrgenmode none\nlink set e{id} up")?;
            writeln!(script, "address add fe80::{id}:{}/64 dev e{id}", router + 1)?;
            let (own, far) = (borrowed_address(router), link.ends[0].0 + link.ends[1].0);
            match (link.is_unnumbered, suite) {
                (true, Suite::Frr) => writeln!(script, "address add {own}/32 dev e{id}")?,
                (true, Suite::Bird) => {
                    let peer = borrowed_address(far - router);
                    writeln!(script, "address add {own} peer {peer} dev e{id}")?;
                }
                (false, _) => VERSIONS.into_iter().try_for_each(|version| {
                    writeln!(
                        script,
                        "address add {} dev e{id}",
                        network.address(version, id, router)
                    )
                })?,
            }
        }
        for external in it.externals.iter().filter(|_| suite == Suite::Frr) {
            for version in VERSIONS {
                let net = version.external(external.number);
                match external.lan.map(|lan| network.address(version, lan, HOST).addr()) {
                    Some(host) => writeln!(script, "route add {net} via {host} metric 1")?,
                    None => writeln!(script, "route add blackhole {net} metric 1")?,
                }
            }
        }
        writeln!(script, "END")?;
    }
    Ok(())
}

/// FRR waits a whole dead interval before it elects a LAN's designated router.
fn dead_interval(is_lan: bool) -> u32 {
    if is_lan { 8 } else { 120 }
}

fn frr(text: &mut String, network: &Network, router: usize, version: Version) -> Result {
    let (it, is_v2) = (&network.routers[router], version == Version::V2);
    let (ospf, protocol) = if is_v2 { ("ip ospf", "ospf") } else { ("ipv6 ospf6", "ospf6") };
    writeln!(text, "router {protocol}\n {protocol} router-id {}", router_id(router))?;
    writeln!(text, " timers throttle spf 50 100 500\n timers lsa min-arrival 0")?;
    for (number, area) in network.areas_of(router) {
        match area.kind {
            AreaKind::Normal => {}
            AreaKind::Stub => writeln!(text, " area {number} stub")?,
            AreaKind::TotallyStubby => writeln!(text, " area {number} stub no-summary")?,
            AreaKind::Nssa if !is_v2 && area.abrs.contains(&router) => {
                writeln!(text, " area {number} nssa default-information-originate")?
            }
            AreaKind::Nssa => writeln!(text, " area {number} nssa")?,
        }
        if network.has_range(version, number, router) {
            writeln!(text, " area {number} range {}", version.range(number))?;
        }
    }
    if it.is_stub_router {
        let how = if is_v2 { "max-metric router-lsa" } else { "stub-router" };
        writeln!(text, " {how} administrative")?;
    }
    let metric =
        format!("metric {} metric-type {}", it.external_metric, 1 + u8::from(it.is_type_2));
    if !it.externals.is_empty() {
        writeln!(text, " redistribute kernel {metric}")?;
    }
    if it.externals.iter().any(|external| external.number == 0) {
        writeln!(text, " default-information originate always {metric}")?;
    }
    writeln!(text, "exit\ninterface lo\n {ospf} area {}\nexit", it.area)?;
    for (id, link) in network.links_of(router) {
        writeln!(text, "interface e{id}\n {ospf} cost {}", link.cost_of(router).unwrap())?;
        if !link.is_lan() {
            writeln!(text, " {ospf} network point-to-point")?;
        }
        writeln!(text, " {ospf} hello-interval 1\n {ospf} retransmit-interval 2")?;
        writeln!(text, " {ospf} dead-interval {}", dead_interval(link.is_lan()))?;
        writeln!(text, " {ospf} area {}\nexit", link.area)?;
    }
    if network.has_sr && is_v2 {
        let (first, flag) =
            (20_000 + 1000 * router, ["", "no-php-flag", "explicit-null"][router % 3]);
        writeln!(text, "router ospf\n capability opaque\n router-info area\n segment-routing on")?;
        writeln!(text, " segment-routing global-block {first} {}", first + 999)?;
        writeln!(
            text,
            " segment-routing prefix {} index {router} {flag}",
            version.loopback(router)
        )?;
    }
    Ok(())
}

fn bird(text: &mut String, network: &Network, router: usize) -> Result {
    let it = &network.routers[router];
    writeln!(text, "router id {};\nlog stderr {{ error, fatal }};", router_id(router))?;
    writeln!(text, "protocol device {{ }}\nprotocol direct {{ ipv4; ipv6; }}")?;
    for (version, family, keyword) in [(Version::V2, "ipv4", "v2"), (Version::V3, "ipv6", "v3")] {
        writeln!(text, "protocol kernel {{ {family} {{ export where source != RTS_DEVICE; }}; }}")?;
        writeln!(text, "protocol static {{ {family};")?;
        for external in &it.externals {
            let host = external.lan.map(|lan| network.address(version, lan, HOST).addr());
            let way = host.map_or("blackhole".into(), |host| format!("via {host}"));
            writeln!(text, "  route {} {way};", version.external(external.number))?;
        }
        let metric = format!("ospf_metric{} = {}", 1 + u8::from(it.is_type_2), it.external_metric);
        let export = match it.externals.is_empty() {
            true => "none".into(),
            false => format!("filter {{ if source != RTS_STATIC then reject; {metric}; accept; }}"),
        };
        writeln!(
            text,
            "}}\nprotocol ospf {keyword} {keyword}_igp {{ {family} {{ export {export}; }};"
        )?;
        writeln!(text, "  stub router {};", if it.is_stub_router { "yes" } else { "no" })?;
        for (number, area) in network.areas_of(router) {
            let is_abr = area.abrs.contains(&router);
            let kind = match area.kind {
                AreaKind::Normal => "",
                AreaKind::Stub => "stub; summary yes;",
                AreaKind::TotallyStubby => "stub; summary no;",
                AreaKind::Nssa if is_abr => "nssa; summary yes; default nssa yes; default cost 10;",
                AreaKind::Nssa => "nssa;",
            };
            writeln!(text, "  area {number} {{ {kind}")?;
            if network.has_range(version, number, router) {
                writeln!(text, "    networks {{ {}; }};", version.range(number))?;
            }
            if number == it.area {
                writeln!(text, "    interface \"lo\" {{ stub yes; }};")?;
            }
            for (id, link) in network.links_of(router).filter(|(_, link)| link.area == number) {
                let (cost, dead) = (link.cost_of(router).unwrap(), dead_interval(link.is_lan()));
                let kind = if link.is_lan() { "broadcast" } else { "ptp" };
                let timers = format!("hello 1; retransmit 2; wait 2; dead {dead};");
                writeln!(
                    text,
                    "    interface \"e{id}\" {{ type {kind}; cost {cost}; {timers} }};"
                )?;
            }
            writeln!(text, "  }};")?;
        }
        writeln!(text, "}}")?;
    }
    Ok(())
}
