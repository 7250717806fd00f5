//! What an operator may have set on a router, beside its routing.

use super::network::{FLOATING_METRIC, NEW_NAME, bring_up, wait_for_withdrawal};
use super::packets::{BFD_ECHO_PORT, PORTS};
use super::routing::Routing;
use super::topology::{
    BGP_CLIENT, BGP_EXITS, BGP_RANGE, FAMILIES, Family, Link, Machine, ROUTERS, number,
};
use crate::support::{Site, eventually};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    ForwardDrop,
    ForwardDropByInterface,
    ForwardDropPolicy,
    OutputDropPolicy,
    EchoPortDrop,
    Masquerade,
    Snat,
    RuleAtDefaultPriority,
    RuleAtPriority100,
    StrictRpFilter,
    LooseRpFilter,
    RouteMap,
    Qdisc,
    LocalRange,
    SpecificStatic,
    SpecificBlackhole,
    FloatingDefault,
    BgpMultipath,
    SameHostname,
    RenamedInterface,
    ForwardingOff,
}

impl Kind {
    pub(super) const ALL: [Self; 21] = {
        use Kind::*;
        [
            ForwardDrop,
            ForwardDropByInterface,
            ForwardDropPolicy,
            OutputDropPolicy,
            EchoPortDrop,
            Masquerade,
            Snat,
            RuleAtDefaultPriority,
            RuleAtPriority100,
            StrictRpFilter,
            LooseRpFilter,
            RouteMap,
            Qdisc,
            LocalRange,
            SpecificStatic,
            SpecificBlackhole,
            FloatingDefault,
            BgpMultipath,
            SameHostname,
            RenamedInterface,
            ForwardingOff,
        ]
    };

    pub(super) fn all_for(routing: Routing) -> Vec<Self> {
        let applies = |kind: &Self| match kind {
            Self::RouteMap | Self::SameHostname | Self::RenamedInterface => {
                routing == Routing::IsIs
            }
            Self::BgpMultipath => !routing.frr_daemons().is_empty(),
            _ => true,
        };
        Self::ALL.into_iter().filter(applies).collect()
    }

    /// Whether the router may then drop or rewrite the probes that it should return.
    pub(super) fn hinders_probes(self) -> bool {
        use Kind::*;
        matches!(self, ForwardDropByInterface | EchoPortDrop | Masquerade | ForwardingOff)
    }

    /// The routers on which it makes a difference to the test's packets.
    pub(super) fn routers(self) -> &'static [Machine] {
        match self {
            Self::ForwardDrop
            | Self::ForwardDropPolicy
            | Self::OutputDropPolicy
            | Self::EchoPortDrop
            | Self::Masquerade
            | Self::Snat
            | Self::SpecificBlackhole => &ROUTERS,
            Self::ForwardDropByInterface | Self::StrictRpFilter => &["a", "e"],
            Self::RuleAtDefaultPriority
            | Self::RuleAtPriority100
            | Self::SpecificStatic
            | Self::LocalRange
            | Self::RouteMap => &["a", "b", "d", "e"],
            // The others have a default route, by which any source passes.
            Self::LooseRpFilter | Self::FloatingDefault => &["c"],
            Self::Qdisc => &["a", "c"],
            Self::BgpMultipath => &[BGP_CLIENT],
            Self::SameHostname | Self::RenamedInterface => &["d"],
            // On the others it would leave little to compare.
            Self::ForwardingOff => &["b", "d", "e"],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Setting {
    pub kind: Kind,
    pub router: Machine,
}

impl Setting {
    pub(super) fn apply(self, site: &Site) {
        self.switch(site, true);
    }

    pub(super) fn undo(self, site: &Site) {
        self.switch(site, false);
    }

    /// How many of the test's packets this setting's qdisc has sent, if it has one.
    pub(super) fn qdisc_packets(self, site: &Site) -> Option<u64> {
        (self.kind == Kind::Qdisc).then(|| {
            let (router, interface) = (self.router, self.shaped_interface());
            let shown = site.run(&format!("on {router} tc -s -j qdisc show dev {interface}"));
            let qdiscs: Vec<serde_json::Value> = serde_json::from_str(&shown).unwrap();
            let shaper = qdiscs.iter().find(|qdisc| qdisc["kind"] == "tbf").unwrap();
            shaper["packets"].as_u64().unwrap()
        })
    }

    fn switch(self, site: &Site, is_on: bool) {
        let (router, port) = (self.router, PORTS[0]);
        let (add, no) = if is_on { ("add", "") } else { ("delete", "no ") };
        let run = |command: &str| _ = site.run(&format!("on {router} {command}"));
        let sysctl = |name, value: u8| run(&format!("sysctl -qw {name}={value}"));
        let ip = |arguments: &dyn Fn(Family) -> String| {
            for family in FAMILIES {
                run(&format!("ip {} {}", family.flag(), arguments(family)));
            }
        };
        let chain = |hook: &str, rules: &str| {
            let (table, kind) = (self.kind, if hook == "postrouting" { "nat" } else { "filter" });
            let body =
                format!("{{ chain rules {{ type {kind} hook {hook} priority 0; {rules}; }}; }}");
            run(&format!("nft '{add} table inet {table:?} {}'", if is_on { &body } else { "" }));
        };
        let rule = |priority: &str, table: u32, link: Link| {
            ip(&|family| format!("route {add} default via {} table {table}", self.detour(family)));
            ip(&|family| format!("rule {add} {priority} to {} table {table}", link.subnet(family)));
        };
        // Routes and rules aim at a host whose traffic crosses this router.
        let far_link = if router == "e" { Link::HostA } else { Link::HostC };

        match self.kind {
            Kind::ForwardDrop => chain("forward", &format!("udp dport {port} drop")),
            Kind::ForwardDropByInterface => {
                chain("forward", &format!(r#"oifname "to-*" udp dport != {port} drop"#));
            }
            Kind::ForwardDropPolicy => chain("forward", r#"policy drop; oifname "to-*" accept"#),
            Kind::OutputDropPolicy => chain("output", r#"policy drop; oifname "to-*" accept"#),
            Kind::EchoPortDrop => chain("forward", &format!("udp dport {BFD_ECHO_PORT} drop")),
            // Only UDP is translated, so that BGP's sessions survive.
            Kind::Masquerade => {
                chain("postrouting", r#"oifname "to-*" meta l4proto udp masquerade"#)
            }
            Kind::Snat => {
                let rules = FAMILIES.map(|family| {
                    let (ip, source) = (family.pick("ip", "ip6"), family.loopback(router));
                    format!(r#"oifname "to-*" udp dport {port} snat {ip} to {source}"#)
                });
                chain("postrouting", &rules.join("; "));
            }
            Kind::RuleAtDefaultPriority => rule("", 101, far_link),
            Kind::RuleAtPriority100 => rule("priority 100", 102, far_link),
            Kind::StrictRpFilter => sysctl("net.ipv4.conf.all.rp_filter", is_on.into()),
            Kind::LooseRpFilter => sysctl("net.ipv4.conf.all.rp_filter", 2 * u8::from(is_on)),
            Kind::ForwardingOff => {
                sysctl("net.ipv4.ip_forward", (!is_on).into());
                sysctl("net.ipv6.conf.all.forwarding", (!is_on).into());
            }
            Kind::RouteMap => {
                let lines = format!(
                    "{no}ip protocol isis route-map WITHHOLD4
                    {no}ipv6 protocol isis route-map WITHHOLD6"
                );
                site.configure_frr(router, "zebra", &lines);
            }
            Kind::Qdisc if is_on => _ = site.run(&self.shaper()),
            Kind::Qdisc => run(&format!("tc qdisc delete dev {} root", self.shaped_interface())),
            Kind::LocalRange => {
                ip(&|it| format!("route {add} local {} dev lo", it.outside_range()))
            }
            Kind::SpecificStatic => {
                ip(&|it| format!("route {add} {} via {}", far_link.alias(it), self.detour(it)));
            }
            Kind::SpecificBlackhole => {
                let link = if router == "a" { Link::HostE } else { Link::HostA };
                // The metric keeps it apart from a static route to the same address.
                ip(&|it| format!("route {add} blackhole {} metric 5", link.alias(it)));
            }
            Kind::FloatingDefault => ip(&|it| {
                format!("route {add} default via {} metric {FLOATING_METRIC}", self.detour(it))
            }),
            Kind::BgpMultipath => {
                for exit in BGP_EXITS {
                    site.run(&format!("ip_on {exit} route {add} local {BGP_RANGE} dev lo"));
                    let lines = format!(
                        "router bgp 64500\n address-family ipv4 unicast\n {no}network {BGP_RANGE}"
                    );
                    site.configure_frr(exit, "bgpd", &lines);
                }
            }
            Kind::SameHostname => self.advertise_name(site, if is_on { "b" } else { router }),
            Kind::RenamedInterface if is_on => {
                self.rename(site, &Link::AD.interface(router), NEW_NAME)
            }
            Kind::RenamedInterface => self.rename(site, NEW_NAME, &Link::AD.interface(router)),
        }
    }

    /// A next hop that IS-IS would not choose toward a host.
    fn detour(self, family: Family) -> String {
        let (link, peer) = match self.router {
            "a" => (Link::Spare, "e"),
            "b" => (Link::Lan, "d"),
            "c" => (Link::HostC, "hc"),
            "d" => (Link::Lan, "b"),
            _ => (Link::Spare, "a"),
        };
        format!("{} dev {}", link.address(family, peer), link.interface(self.router))
    }

    fn shaped_interface(self) -> String {
        let link = if self.router == "a" { Link::AB } else { Link::CE };
        link.interface(self.router)
    }

    /// Only the test's packets reach the token bucket, so hellos and probes are not counted.
    fn shaper(self) -> String {
        let (router, device, port) = (self.router, self.shaped_interface(), PORTS[0]);
        let mut lines = vec![
            format!("qdisc add dev {device} root handle 1: htb"),
            format!(
                "class add dev {device} parent 1: classid 1:1 htb rate 1gbit burst 1m cburst 1m quantum 1514"
            ),
            format!("qdisc add dev {device} parent 1:1 tbf rate 1gbit burst 1m limit 1m"),
        ];
        for (protocol, header) in [("ip", "ip"), ("ipv6", "ip6")] {
            lines.push(format!(
                "filter add dev {device} parent 1: protocol {protocol} u32 \
                match {header} protocol 17 0xff match {header} dport {port} 0xfffc flowid 1:1"
            ));
        }
        format!("echo '{}' | on {router} tc -batch -", lines.join("\n"))
    }

    /// Zebra forgets the addresses of a renamed interface, even those that were added just after
    /// the change, because another of its threads reads them. So they are added once it has the name.
    fn rename(self, site: &Site, old: &str, new: &str) {
        let router = self.router;
        site.run(&format!(
            "ip_on {router} link set {old} down; ip_on {router} address flush dev {old}
            ip_on {router} link set {old} name {new}"
        ));
        eventually(&format!("zebra knows {old} as {new}"), || {
            let shown = site.ask_frr(router, "zebra", "show interface");
            let (name, index) =
                (format!("{new} is"), format!("index {} ", Link::AD.ifindex(router)));
            shown.split("Interface ").any(|it| it.starts_with(&name) && it.contains(&index))
        });
        wait_for_withdrawal(site, "a", "to-d");
        site.run(&bring_up(Link::AD, router, new));
    }

    fn advertise_name(self, site: &Site, name: &str) {
        // A new name alone does not make isisd write a new LSP.
        let lines =
            format!("hostname {name}\nrouter isis 1\nno hostname dynamic\nhostname dynamic");
        site.configure_frr(self.router, "isisd", &lines);
        let system_id = format!("0000.0000.000{}", number(self.router));
        eventually(&format!("a knows {} as {name}", self.router), || {
            let names = site.ask_frr("a", "isisd", "show isis hostname");
            names.lines().any(|line| line.split_whitespace().skip(1).eq([&*system_id, name]))
        });
    }
}
