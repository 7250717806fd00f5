//! Builds one twin: namespaces, veths with their default offloads, and zebra.

use sidestep_linux::format_mac;

use super::topology::{FAMILIES, Family, HOSTS, Link, MACHINES, Machine, ROUTERS, number};
use crate::support::{Site, eventually};

/// IS-IS is also configured for this name, which `d` may give to its interface toward `a`.
pub(super) const NEW_NAME: &str = "to-a-renamed";

/// These take chance and the clock out of what the kernel does with a packet.
const SYSCTLS: [&str; 16] = [
    // Addresses, protocol and ports. Policy 1 would reuse the sending socket's random hash.
    "net.ipv4.fib_multipath_hash_policy=3",
    "net.ipv6.fib_multipath_hash_policy=3",
    "net.ipv4.fib_multipath_hash_fields=0x37",
    "net.ipv6.fib_multipath_hash_fields=0x37",
    "net.ipv4.icmp_ratemask=0",
    "net.ipv6.icmp.ratelimit=0",
    "net.ipv6.icmp.ratemask=255",
    "net.ipv4.conf.all.send_redirects=0",
    "net.ipv4.conf.default.send_redirects=0",
    "net.ipv6.conf.default.accept_redirects=0",
    // A new namespace would inherit these from the machine.
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.default.rp_filter=0",
    "net.ipv4.conf.all.accept_source_route=0",
    "net.ipv6.conf.all.accept_dad=0",
    // The link-local addresses are set by hand.
    "net.ipv6.conf.default.addr_gen_mode=1",
    // Each packet is a new connection, so NAT does not remember an earlier path.
    "net.netfilter.nf_conntrack_udp_timeout=0",
];

/// The upper byte is zebra's administrative distance, 200, so IS-IS's routes are still installed.
pub(super) const FLOATING_METRIC: u32 = 200 << 24;

/// A router has one preferred IPv6 address, and it is not the loopback's. Among several, the kernel
/// would choose by whichever route last filled this CPU's cache of a shared next-hop object.
const DEPRECATED: &str = "preferred_lft 0";

/// It has no IGP yet.
pub(super) fn build(has_zebra: bool) -> Site {
    let mut site = Site::new("");
    site.run(&machines());
    site.run(&Link::ALL.map(wire).join("\n"));
    site.run(&static_routes());
    if has_zebra {
        for router in ROUTERS {
            std::fs::create_dir(site.path(&format!("{router}-frr"))).unwrap();
        }
        start(&mut site, &ROUTERS, "zebra", zebra_config);
    }
    site
}

/// A script that brings an interface up, with its addresses and its neighbours.
///
/// The neighbours are permanent. Whether a packet left by a silently cut link would otherwise
/// depend on the age of an ARP entry.
pub(super) fn bring_up(link: Link, machine: Machine, name: &str) -> String {
    let mut lines = vec![format!("link set {name} mtu {} up", link.mtu())];
    for address in link.addresses(machine) {
        let length = if address.is_ipv4() { 24 } else { 64 };
        let is_deprecated =
            address == link.address(Family::V6, machine) && Link::of(machine).last() != Some(link);
        let lifetime = if is_deprecated { DEPRECATED } else { "" };
        lines.push(format!("address replace {address}/{length} dev {name} {lifetime}"));
    }
    for peer in link.peers(machine) {
        let mac = format_mac(link.mac(peer));
        for address in link.addresses(peer) {
            lines.push(format!("neighbour replace {address} lladdr {mac} dev {name}"));
        }
    }
    format!("echo '{}' | ip_on {machine} -batch -\n", lines.join("\n"))
}

/// Waits until zebra has given up every route and next-hop group through a dead interface.
///
/// The kernel takes that interface out of its groups. If FRR 8.4 still had such a group when the
/// link came back, it would use the group as it is, with a member missing. FRR 10 mends it.
pub(super) fn wait_for_withdrawal(site: &Site, router: Machine, interface: &str) {
    if has_mgmtd(site, router) || !site.path(&format!("{router}-frr")).exists() {
        return;
    }
    let shows = |command: &str, text: &str| site.ask_frr(router, "zebra", command).contains(text);
    let through = format!(", {interface}");
    eventually(&format!("zebra of {router} has nothing through {interface}"), || {
        let kinds = ["ip route isis", "ipv6 route isis", "ip route ospf", "ipv6 route ospf6"];
        kinds.iter().all(|kind| !shows(&format!("show {kind}"), &through))
            && !shows("show nexthop-group rib", "Time to Deletion")
    });
}

/// From FRR 10, mgmtd keeps zebra's configuration.
fn has_mgmtd(site: &Site, router: Machine) -> bool {
    site.path(&format!("{router}-frr/mgmtd.vty")).exists()
}

fn machines() -> String {
    let mut script = format!(
        "routers {}; hosts {} wires
        on wires sysctl -qew net.ipv6.conf.default.disable_ipv6=1 \
            net.bridge.bridge-nf-call-iptables=0 net.bridge.bridge-nf-call-ip6tables=0\n",
        ROUTERS.join(" "),
        HOSTS.join(" ")
    );
    for machine in MACHINES {
        // A kernel without this seed has one for all namespaces, so the twins still hash alike.
        let seed = format!("net.ipv4.fib_multipath_hash_seed={}", number(machine));
        script += &format!("on {machine} sysctl -qew {} {seed}\n", SYSCTLS.join(" "));
    }
    for router in ROUTERS {
        let [v4, v6] = FAMILIES.map(|family| family.loopback(router));
        script += &format!("up {router} lo 65536 {v4}/32 '{v6}/128 {DEPRECATED}'\n");
    }
    script
}

fn wire(link: Link) -> String {
    let end = |machine| {
        let (name, index) = (link.interface(machine), link.ifindex(machine));
        let mac = format_mac(link.mac(machine));
        format!("name {name} netns ${{P}}{machine} index {index} address {mac}")
    };
    let mut script = String::new();
    if link.is_bridged() {
        let bridge = link.bridge();
        script += &format!("ip_on wires link add {bridge} up type bridge mcast_snooping 0\n");
        for &machine in link.members() {
            let (port, index) = (link.bridge_port(machine), 1000 * link.ifindex(machine));
            script += &format!(
                "ip link add {} type veth peer name {port} netns ${{P}}wires index {index}
                ip_on wires link set {port} master {bridge} up\n",
                end(machine)
            );
        }
    } else {
        let [near, far] = [0, 1].map(|nth| end(link.members()[nth]));
        script += &format!("ip link add {near} type veth peer {far}\n");
    }
    for &machine in link.members() {
        script += &bring_up(link, machine, &link.interface(machine));
    }
    script
}

fn static_routes() -> String {
    let mut script = String::new();
    for family in FAMILIES {
        for host in HOSTS {
            let link = Link::access(host);
            script += &format!("gateways {host} {}\n", link.address(family, link.members()[0]));
        }
        let gateway = Link::Spare.address(family, "a");
        script += &format!("ip_on e route add default via {gateway} metric {FLOATING_METRIC}\n");
    }
    script
}

pub(super) fn start(
    site: &mut Site,
    routers: &[Machine],
    daemon: &str,
    config: fn(Machine) -> String,
) {
    for &router in routers {
        std::fs::write(site.path(&format!("{router}-frr/{daemon}.conf")), config(router)).unwrap();
        site.start_frr(router, daemon);
    }
    for router in routers {
        site.ask_frr(router, daemon, "show version");
    }
}

/// What the route-map `WITHHOLD` keeps out of the kernel, once a setting applies it.
pub(super) fn withheld(family: Family) -> [ipnet::IpNet; 2] {
    [Link::HostC.subnet(family), family.default_route()]
}

fn zebra_config(router: Machine) -> String {
    let mut config = "zebra nexthop-group keep 1\n".to_string();
    // Zebra 8.4 loses track of the next-hop objects of a renamed interface, so `d` has classic
    // routes. The agents thereby meet both kinds.
    if router == "d" {
        config += "no zebra nexthop kernel enable\n";
    }
    for family in FAMILIES {
        let (ip, name) = family.pick(("ip", "WITHHOLD4"), ("ipv6", "WITHHOLD6"));
        for (nth, prefix) in (1..).zip(withheld(family)) {
            config += &format!("{ip} prefix-list {name} seq {nth} permit {prefix}\n");
        }
        config += &format!(
            "route-map {name} deny 10\n match {ip} address prefix-list {name}\nexit
route-map {name} permit 20\nexit\n"
        );
    }
    config
}
