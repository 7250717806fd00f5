//! What each of FRR's daemons is told: IS-IS or OSPF, with segment routing for the agents, or BGP.

use std::fmt::Write;

use anyhow::Result;
use ipnet::IpNet;
use sidestep_planner::topology::{Protection, RouterId, Topology};

use super::igp::{Interface, interfaces, ospf_cost};
use crate::Control;

/// The size of each router's SRGB. Each router has two loopbacks and each host two addresses, and
/// each of those has a SID.
pub(crate) const BLOCK_SIZE: usize = 8000;
/// One below the metric that takes a link out of use.
const MOST_METRIC: u32 = 0xff_fffe;
/// The first private AS number of four bytes (RFC 6996).
const FIRST_AS: usize = 4_200_000_000;

pub(crate) fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Neighbours mostly get different blocks, as they may in a real network.
fn segment_routing(router: RouterId) -> String {
    let first = 16_000 + 10_000 * (router % 8);
    format!(" segment-routing on\n segment-routing global-block {first} {}", first + BLOCK_SIZE - 1)
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OspfVersion {
    V2,
    V3,
}

/// Writes the configuration of each daemon of one router.
pub(crate) struct FrrConfig<'a> {
    pub topology: &'a Topology,
    pub control: Control,
    pub router: RouterId,
}

impl FrrConfig<'_> {
    fn hostname_line(&self) -> String {
        match &self.topology.routers[self.router].name {
            name if is_plain(name) => format!("hostname {name}\n"),
            _ => format!("hostname router-{}\n", self.router),
        }
    }

    /// It is empty if the router has an agent, which probes in place of BFD.
    pub(crate) fn bfd(&self) -> String {
        let Control::Alone { bfd_ms } = self.control else { return String::new() };
        format!("bfd\n profile fast\n  transmit-interval {bfd_ms}\n  receive-interval {bfd_ms}\n")
    }

    pub(crate) fn isis(&self) -> Result<String> {
        const ON: &str = " ip router isis lab\n ipv6 router isis lab";
        let Self { topology, control, router } = *self;
        let mut text = self.hostname_line();
        text += &format!("interface lo\n{ON}\n isis passive\n");
        for Interface { name, metric, is_lan } in interfaces(topology, router) {
            writeln!(text, "interface {name}\n{ON}")?;
            writeln!(text, " isis metric {}", metric.get().min(MOST_METRIC))?;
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
            self.write_isis_sids(&mut text)?;
        }
        Ok(text)
    }

    /// The routers are numbered first and then the hosts, and each has two SIDs in a row.
    fn write_isis_sids(&self, text: &mut String) -> Result<()> {
        let Self { topology, router, .. } = *self;
        writeln!(text, "{}", segment_routing(router))?;
        let mut owners = vec![(router, Topology::loopbacks(router))];
        for (host, addresses) in topology.host_addresses().into_iter().enumerate() {
            if topology.hosts[host].routers().any(|it| it == router) {
                owners.push((topology.routers.len() + host, addresses.map(|it| it.addr())));
            }
        }
        for (number, addresses) in owners {
            for (address, index) in addresses.into_iter().zip(2 * number..) {
                writeln!(text, " segment-routing prefix {} index {index}", IpNet::from(address))?;
            }
        }
        Ok(())
    }

    /// FRR has segment routing only in version 2.
    pub(crate) fn ospf(&self, version: OspfVersion) -> Result<String> {
        let is_version_3 = version == OspfVersion::V3;
        let Self { topology, control, router } = *self;
        let (id, cost) = (Topology::loopbacks(router)[0], ospf_cost(topology));
        let [on, ospf] = if is_version_3 { ["ipv6 ospf6", "ospf6"] } else { ["ip ospf", "ospf"] };
        let mut text = self.hostname_line();
        text += &format!("interface lo\n {on} area 0\n");
        for Interface { name, metric, is_lan } in interfaces(topology, router) {
            writeln!(text, "interface {name}")?;
            // A LAN waits for one dead interval before it elects its designated router.
            let dead = if is_lan { 4 } else { 40 };
            let mut settings = vec![format!("cost {}", cost(metric)), "hello-interval 1".into()];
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

    /// Each router is an AS of its own, and peers over link-local addresses (RFC 7938, RFC 8950).
    pub(crate) fn bgp(&self) -> Result<String> {
        let Self { topology, control, router } = *self;
        let mut text = self.hostname_line();
        writeln!(text, "router bgp {}", FIRST_AS + router)?;
        writeln!(text, " bgp router-id {}", Topology::loopbacks(router)[0])?;
        text += " no bgp ebgp-requires-policy\n bgp bestpath as-path multipath-relax\n";
        text += " neighbor fabric peer-group\n neighbor fabric remote-as external\n";
        text += " neighbor fabric timers connect 1\n neighbor fabric advertisement-interval 0\n";
        if let Control::Alone { .. } = control {
            text += " neighbor fabric bfd\n neighbor fabric bfd profile fast\n";
        }
        for Interface { name, .. } in interfaces(topology, router) {
            writeln!(text, " neighbor {name} interface v6only peer-group fabric")?;
        }
        for family in ["ipv4", "ipv6"] {
            writeln!(text, " address-family {family} unicast\n  neighbor fabric activate")?;
            text += "  redistribute connected\n  redistribute kernel\n exit-address-family\n";
        }
        Ok(text)
    }
}
