//! What each of FRR's daemons is told: IS-IS or OSPF, with segment routing for the agents, or BGP.

use std::collections::HashSet;
use std::fmt::Write;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_planner::topology::{End, Protection, RouterId, Topology};

use super::Control;
use super::bird::ospf_cost;
use crate::{Lab, Routing};

/// Each router has two loopbacks and each host two addresses, and each of those has a SID.
pub(super) const BLOCK_SIZE: usize = 8000;
/// One below the metric that takes a link out of use.
const MOST_METRIC: u32 = 0xff_fffe;
/// The first of the private numbers of four bytes (RFC 6996).
const FIRST_AS: usize = 4_200_000_000;

pub(super) fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// A router's end of each of its links and LANs, and whether that is a LAN.
pub(super) fn ports(topology: &Topology, router: RouterId) -> Vec<(&End, bool)> {
    let all = topology.links.iter().flat_map(|link| link.ends.iter().map(|end| (link.lan, end)));
    let (ours, mut lans) = (all.filter(|(_, end)| end.router == router), HashSet::new());
    let once_each = ours.filter(|(lan, _)| lan.is_none_or(|lan| lans.insert(lan)));
    once_each.map(|(lan, end)| (end, lan.is_some())).collect()
}

/// Neighbours mostly get different blocks, as they may in a real network.
fn segment_routing(router: RouterId) -> String {
    let first = 16_000 + 10_000 * (router % 8);
    format!(" segment-routing on\n segment-routing global-block {first} {}", first + BLOCK_SIZE - 1)
}

impl Lab {
    pub(super) fn frr_config(&self, router: RouterId, daemon: &str) -> Result<String> {
        let name = &self.topology.routers[router].name;
        let name = if is_plain(name) { name.clone() } else { format!("router-{router}") };
        let protocol = match (daemon, self.manifest.control) {
            ("bfdd", Control::Alone { bfd_ms }) => {
                return Ok(format!(
                    "bfd\n profile fast\n  transmit-interval {bfd_ms}\n  receive-interval {bfd_ms}\n"
                ));
            }
            // After a short loss of carrier, FRR 8.4 never puts that member back in a kernel's group.
            ("zebra", _)
                if self.manifest.routing == Routing::Bgp && !self.frr_release()?.has_mgmtd() =>
            {
                return Ok("no zebra nexthop kernel enable\n".into());
            }
            ("isisd", _) => self.isis(router)?,
            ("ospfd", _) => self.ospf(router, false)?,
            ("ospf6d", _) => self.ospf(router, true)?,
            ("bgpd", _) => self.bgp(router)?,
            _ => return Ok(String::new()),
        };
        Ok(format!("hostname {name}\n{protocol}"))
    }

    fn isis(&self, router: RouterId) -> Result<String> {
        const ON: &str = " ip router isis lab\n ipv6 router isis lab";
        let (topology, control) = (&self.topology, self.manifest.control);
        let mut text = format!("interface lo\n{ON}\n isis passive\n");
        for (end, is_lan) in ports(topology, router) {
            writeln!(text, "interface {}\n{ON}", end.interface.as_deref().unwrap_or_default())?;
            writeln!(text, " isis metric {}", end.metric.get().min(MOST_METRIC))?;
            text += " isis hello-interval 1\n isis hello-multiplier 30\n no isis hello padding\n";
            if !is_lan {
                text += " isis network point-to-point\n";
            }
            text += match control {
                Control::Protected if topology.settings.protect == Protection::Node => {
                    " isis fast-reroute ti-lfa node-protection link-fallback\n"
                }
                Control::Protected => " isis fast-reroute ti-lfa\n",
                Control::Alone { .. } => {
                    " isis bfd\n isis bfd profile fast\n isis fast-reroute lfa\n"
                }
                Control::Controller => "",
            };
        }
        text += "router isis lab\n is-type level-2-only\n metric-style wide\n lsp-gen-interval 1\n";
        text +=
            " spf-delay-ietf init-delay 0 short-delay 0 long-delay 0 holddown 0 time-to-learn 0\n";
        writeln!(text, " net 49.0001.0000.0000.{:04x}.00", router + 1)?;
        text += " redistribute ipv4 kernel level-2\n redistribute ipv6 kernel level-2\n";
        if topology.routers[router].no_transit {
            text += " set-overload-bit\n";
        }
        if control == Control::Protected {
            self.write_isis_sids(router, &mut text)?;
        }
        Ok(text)
    }

    fn write_isis_sids(&self, router: RouterId, text: &mut String) -> Result<()> {
        writeln!(text, "{}", segment_routing(router))?;
        let hosts = self.topology.hosts.iter().zip(self.topology.host_addresses()).enumerate();
        let hosts = hosts.filter(|(_, (host, _))| host.routers().any(|it| it == router));
        let hosts =
            hosts.map(|(id, (_, own))| (self.topology.routers.len() + id, own.map(|it| it.addr())));
        for (number, addresses) in [(router, Topology::loopbacks(router))].into_iter().chain(hosts)
        {
            for (address, index) in addresses.into_iter().zip(2 * number..) {
                writeln!(text, " segment-routing prefix {} index {index}", IpNet::from(address))?;
            }
        }
        Ok(())
    }

    /// FRR has segment routing only in version 2.
    fn ospf(&self, router: RouterId, is_version_3: bool) -> Result<String> {
        let (topology, control) = (&self.topology, self.manifest.control);
        let (id, cost) = (Topology::loopbacks(router)[0], ospf_cost(topology));
        let [on, ospf] = if is_version_3 { ["ipv6 ospf6", "ospf6"] } else { ["ip ospf", "ospf"] };
        let mut text = format!("interface lo\n {on} area 0\n");
        for (end, is_lan) in ports(topology, router) {
            writeln!(text, "interface {}", end.interface.as_deref().unwrap_or_default())?;
            // A LAN waits for one dead interval before it elects its designated router.
            let dead = if is_lan { 4 } else { 40 };
            let mut settings =
                vec![format!("cost {}", cost(end.metric)), "hello-interval 1".into()];
            settings.push(format!("dead-interval {dead}"));
            settings.extend((!is_lan).then(|| "network point-to-point".into()));
            if let Control::Alone { .. } = control {
                settings.extend(["bfd".into(), "bfd profile fast".into()]);
            }
            settings.push("area 0".into());
            settings.iter().try_for_each(|setting| writeln!(text, " {on} {setting}"))?;
        }
        writeln!(text, "router {ospf}\n {ospf} router-id {id}\n redistribute kernel")?;
        text += " timers throttle spf 0 10 1000\n timers lsa min-arrival 0\n";
        text += match (is_version_3, topology.routers[router].no_transit) {
            (true, true) => " stub-router administrative\n",
            (true, false) => "",
            (false, true) => " timers throttle lsa all 0\n max-metric router-lsa administrative\n",
            (false, false) => " timers throttle lsa all 0\n",
        };
        if control == Control::Protected && !is_version_3 {
            writeln!(text, " capability opaque\n router-info area\n{}", segment_routing(router))?;
            writeln!(text, " segment-routing prefix {id}/32 index {}", 2 * router)?;
        }
        Ok(text)
    }

    /// Each router is a system of its own, and peers over link-local addresses (RFC 7938, RFC 8950).
    fn bgp(&self, router: RouterId) -> Result<String> {
        let mut text = format!("router bgp {}\n", FIRST_AS + router);
        writeln!(text, " bgp router-id {}", Topology::loopbacks(router)[0])?;
        text += " no bgp ebgp-requires-policy\n bgp bestpath as-path multipath-relax\n";
        text += " neighbor fabric peer-group\n neighbor fabric remote-as external\n";
        text += " neighbor fabric timers connect 1\n neighbor fabric advertisement-interval 0\n";
        if let Control::Alone { .. } = self.manifest.control {
            text += " neighbor fabric bfd\n neighbor fabric bfd profile fast\n";
        }
        for (end, _) in ports(&self.topology, router) {
            let name = end.interface.as_deref().unwrap_or_default();
            writeln!(text, " neighbor {name} interface v6only peer-group fabric")?;
        }
        for family in ["ipv4", "ipv6"] {
            writeln!(text, " address-family {family} unicast\n  neighbor fabric activate")?;
            text += "  redistribute connected\n  redistribute kernel\n exit-address-family\n";
        }
        Ok(text)
    }
}
