//! Where a twin's routes come from, and how each such source is set up and changed.

use std::os::unix::net::UnixStream;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::Pid;

use super::network::{NEW_NAME, start};
use super::topology::{
    BGP_CLIENT, BGP_EXITS, BORDER, FAMILIES, Family, Link, METRIC, Machine, ROUTERS, number,
};
use crate::support::Site;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Routing {
    IsIs,
    FrrOspf,
    BirdOspf,
    /// The test writes the routes, and rewrites them some time after each event.
    Static,
}

impl Routing {
    pub(super) fn frr_daemons(self) -> &'static [&'static str] {
        match self {
            Self::IsIs => &["isisd"],
            Self::FrrOspf => &["ospfd"],
            Self::BirdOspf | Self::Static => &[],
        }
    }

    /// Whether the test writes the routes to a prefix. The paths that ospf6d keeps for a prefix
    /// with several origins depend on the order of events, so twins that ran it would differ.
    pub(super) fn is_static(self, prefix: ipnet::IpNet) -> bool {
        self == Self::Static || self == Self::FrrOspf && prefix.addr().is_ipv6()
    }

    pub(super) fn agents_flag(self, router: Machine) -> String {
        match self {
            Self::IsIs | Self::FrrOspf => format!("--frr {router}-frr"),
            Self::BirdOspf => format!("--bird {router}-bird/bird.sock"),
            Self::Static => "--kernel".into(),
        }
    }

    /// Call this once zebra runs, if it is needed.
    pub(super) fn start(self, site: &mut Site) {
        match self {
            Self::IsIs => start(site, &ROUTERS, "isisd", isis_config),
            Self::FrrOspf => start(site, &ROUTERS, "ospfd", ospf_config),
            Self::BirdOspf => {
                for router in ROUTERS {
                    std::fs::create_dir(site.path(&format!("{router}-bird"))).unwrap();
                    write_bird_config(site, router, |_| METRIC);
                    site.start_bird(router);
                }
            }
            Self::Static => {}
        }
        if !self.frr_daemons().is_empty() {
            start(site, &[&[BGP_CLIENT][..], &BGP_EXITS].concat(), "bgpd", bgp_config);
        }
    }

    pub(super) fn set_metric(self, site: &Site, link: Link, metric: u32) {
        for &router in link.members() {
            let set = |daemon, setting: &str| {
                let lines = format!("interface {}\n{setting} {metric}", link.interface(router));
                site.configure_frr(router, daemon, &lines);
            };
            match self {
                Self::IsIs => set("isisd", "isis metric"),
                Self::FrrOspf => set("ospfd", "ip ospf cost"),
                Self::BirdOspf => {
                    write_bird_config(site, router, |it| if it == link { metric } else { METRIC });
                    site.ask_bird(router, "configure");
                }
                Self::Static => {}
            }
        }
    }

    pub(super) fn stop_igp(self, site: &Site, router: Machine) {
        for daemon in self.frr_daemons() {
            // The daemon is the process that listens on this site's own vty socket.
            let vty =
                UnixStream::connect(site.path(&format!("{router}-frr/{daemon}.vty"))).unwrap();
            let pid = getsockopt(&vty, sockopt::PeerCredentials).unwrap().pid();
            assert!(pid > 1, "{daemon} of {router} has no process id here");
            kill(Pid::from_raw(pid), Signal::SIGKILL).unwrap();
        }
        // A BIRD that is killed leaves its routes in the kernel.
        if self == Self::BirdOspf {
            site.ask_bird(router, "disable \"igp*\"");
        }
    }

    pub(super) fn restart_igp(self, site: &mut Site, router: Machine) {
        self.frr_daemons().iter().for_each(|daemon| site.start_frr(router, daemon));
        if self == Self::BirdOspf {
            site.ask_bird(router, "enable \"igp*\"");
        }
    }
}

fn igp_links(router: Machine) -> impl Iterator<Item = Link> {
    Link::of(router).filter(|link| *link != Link::Spare)
}

fn ospf_config(router: Machine) -> String {
    let mut config = String::from("interface lo\n ip ospf area 0\n");
    for link in igp_links(router) {
        let kind = match link {
            Link::Lan if router == BORDER => "priority 100",
            Link::Lan => "priority 1",
            _ if link.is_access() => "passive",
            _ => "network point-to-point",
        };
        config += &format!("interface {}\n", link.interface(router));
        let cost = format!("cost {METRIC}");
        for setting in
            [&cost, "hello-interval 1", "dead-interval 3", "retransmit-interval 3", kind, "area 0"]
        {
            config += &format!(" ip ospf {setting}\n");
        }
    }
    config += &format!("router ospf\n ospf router-id {}\n", Family::V4.loopback(router));
    config += " timers throttle spf 0 50 500\n timers lsa min-arrival 0\n";
    config += " timers throttle lsa all 0\n";
    if router == BORDER {
        config += " default-information originate always\n";
    }
    config
}

fn write_bird_config(site: &Site, router: Machine, metric: impl Fn(Link) -> u32) {
    let mut config = format!("router id {};\nprotocol device {{ }}\n", Family::V4.loopback(router));
    for family in FAMILIES {
        let [channel, version] = family.pick(["ipv4", "v2"], ["ipv6", "v3"]);
        config += &format!(
            "protocol kernel {{ {channel} {{ export where defined(gw) && gw != ::; }}; }}\n"
        );
        if router == BORDER {
            config += &format!(
                "protocol static {{ {channel}; route {} blackhole; }}\n",
                family.default_route()
            );
        }
        config += &format!(
            "protocol ospf {version} igp{version} {{\n {channel} {{ export where source = RTS_STATIC; }};
            area 0 {{\n stubnet {};\n",
            ipnet::IpNet::from(family.loopback(router))
        );
        for link in igp_links(router) {
            let kind = match link {
                Link::Lan => "type broadcast; wait 2",
                _ if link.is_access() => "stub yes",
                _ => "type ptp",
            };
            let (name, cost) = (link.interface(router), metric(link));
            config += &format!(
                " interface \"{name}\" {{ {kind}; cost {cost}; hello 1; dead 3; retransmit 2; }};\n"
            );
        }
        config += "};\n}\n";
    }
    std::fs::write(site.path(&format!("{router}-bird/bird.conf")), config).unwrap();
}

fn isis_config(router: Machine) -> String {
    const ENABLED: &str = " ip router isis 1\n ipv6 router isis 1\n";
    const TIMERS: &str = " isis hello-interval 1\n isis hello-multiplier 3
 isis csnp-interval 1\n isis psnp-interval 1\n";
    const POINT_TO_POINT: &str = " isis network point-to-point\n";

    // The timers come first, or the first LSP would be held for the default 30 seconds.
    let mut config = format!(
        "hostname {router}\nrouter isis 1\n lsp-gen-interval 1\n spf-interval 1
 is-type level-2-only\n net 49.0001.0000.0000.000{}.00\n",
        number(router)
    );
    if router == BORDER {
        config += " default-information originate ipv4 level-2 always\n";
        config += " default-information originate ipv6 level-2 always\n";
    }
    config += &format!("interface lo\n{ENABLED} isis passive\n");
    for link in igp_links(router) {
        config += &format!("interface {}\n{ENABLED}", link.interface(router));
        config += &match link {
            Link::Lan if router == BORDER => format!("{TIMERS} isis priority 100\n"),
            Link::Lan => TIMERS.into(),
            _ if link.is_access() => " isis passive\n".into(),
            _ => format!("{POINT_TO_POINT}{TIMERS}"),
        };
    }
    if router == "d" {
        config += &format!("interface {NEW_NAME}\n{ENABLED}{POINT_TO_POINT}{TIMERS}");
    }
    config
}

fn bgp_config(router: Machine) -> String {
    let id = Family::V4.loopback(router);
    let mut config =
        format!("router bgp 64500\n bgp router-id {id}\n no bgp network import-check\n");
    let peers = if router == BGP_CLIENT { &BGP_EXITS[..] } else { &[BGP_CLIENT] };
    for peer in peers.iter().map(|peer| Family::V4.loopback(peer)) {
        for option in ["remote-as 64500", "update-source lo", "timers connect 1"] {
            config += &format!(" neighbor {peer} {option}\n");
        }
    }
    config
}
