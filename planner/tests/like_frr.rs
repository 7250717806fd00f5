//! The cases in which FRR's SPF is not what the RFCs alone would suggest.

use std::fmt::Write;

use sidestep_planner::read::lsdb::isis_levels;
use sidestep_planner::standard::{Neighbour, NextHop, RouterPaths, plan_paths};
use sidestep_planner::topology::Protection;

const D4: &str = "192.0.2.4/32";
const D6: &str = "2001:db8::4/128";

/// Router A's view of level 1 of a square. Its way to D costs 2 through B, and 6 through C.
struct Square {
    lsps: [String; 4],
    hostnames: String,
    neighbours: Vec<Neighbour>,
}

impl Square {
    fn new() -> Self {
        let links = [[(2, 1), (3, 3)], [(1, 1), (4, 1)], [(1, 3), (4, 3)], [(2, 1), (3, 3)]];
        let mut hostnames = String::new();
        let lsps = [("A", 1), ("B", 2), ("C", 3), ("D", 4)].map(|(name, id)| {
            let own = if id == 1 { "*" } else { "" };
            writeln!(hostnames, "{} 0000.0000.000{id} {name}", if id == 1 { own } else { "1" })
                .unwrap();
            let mut lsp = format!(
                "{name}.00-00 {own} 99 0x00000002 0xb79e 1051 0/0/0
                 Protocols Supported: IPv4, IPv6
                 Hostname: {name}
                 Segment Routing: I:1 V:1, Global Block Base: {id}000 Range: 100
                 Extended IP Reachability: 192.0.2.{id}/32 (Metric: 0)
                 SR Prefix-SID Index: {id}, Algorithm: 0, Flags: NODE PHP
                 IPv6 Reachability: 2001:db8::{id}/128 (Metric: 0)
                 SR Prefix-SID Index: 6{id}, Algorithm: 0, Flags: NODE PHP\n"
            );
            for (to, metric) in links[id - 1] {
                writeln!(lsp, "Extended Reachability: 0000.0000.000{to}.00 (Metric: {metric})")
                    .unwrap();
            }
            lsp
        });
        let neighbours = [("B", 2), ("C", 3)].map(|(name, id)| Neighbour {
            name: name.into(),
            system_id: format!("0000.0000.000{id}"),
            interface: name.into(),
            addresses: [format!("10.0.{id}.1"), format!("fe80::{id}")]
                .map(|address| address.parse().unwrap())
                .into(),
            ..Neighbour::default()
        });
        Self { lsps, hostnames, neighbours: neighbours.into() }
    }

    /// IPv6 has a topology of its own, with the same links.
    fn multi_topology() -> Self {
        let mut square = Self::new();
        for lsp in &mut square.lsps {
            let links = lsp.lines().filter(|line| line.starts_with("Extended Reachability"));
            let links: Vec<_> =
                links.map(|line| line.replace("Extended", "MT") + " ipv6-unicast\n").collect();
            *lsp = lsp.replace("IPv6 Reach", "MT IPv6 Reach");
            *lsp = lsp.replace("/128 (Metric: 0)", "/128 (Metric: 0) ipv6-unicast");
            *lsp += "MT Router Info: ipv4-unicast\nMT Router Info: ipv6-unicast\n";
            *lsp += &links.concat();
        }
        square
    }

    fn edit(mut self, router: char, old: &str, new: &str) -> Self {
        let lsp = &mut self.lsps[router as usize - 'A' as usize];
        assert!(lsp.contains(old), "{old}");
        *lsp = lsp.replace(old, new);
        self
    }

    fn advertise(self, router: char, line: &str) -> Self {
        self.edit(router, "Hostname", &format!("{line}\nHostname"))
    }

    fn text(&self) -> String {
        format!("IS-IS Level-1 link-state database:\n{}{}", self.lsps.concat(), self.hostnames)
    }

    fn paths(&self) -> RouterPaths {
        let levels = isis_levels("test", &self.text()).unwrap();
        plan_paths(&levels, &self.neighbours, Protection::Link).unwrap()
    }

    /// The primaries, and after a bar the backups, each as its neighbour and labels.
    fn route(&self, to: &str) -> String {
        let all = self.paths();
        let Some(paths) = all.prefixes.get(&to.parse().unwrap()) else { return "none".into() };
        let write = |hop: &NextHop| {
            let labels = hop.labels.iter().map(|label| format!(":{label}"));
            self.neighbours[hop.port.index()].interface.clone() + &labels.collect::<String>()
        };
        let backups = paths.backups.iter().map(|backup| write(&backup.next_hop));
        let words = paths.primaries.iter().map(write).chain(["|".into()]).chain(backups);
        words.collect::<Vec<_>>().join(" ")
    }

    fn routes_to_d(&self) -> [String; 2] {
        [D4, D6].map(|to| self.route(to))
    }
}

const USUAL: [&str; 2] = ["B:2004 | C:3004 C", "B:2064 | C:3064 C"];

#[test]
fn a_family_keeps_off_a_router_that_lacks_it() {
    assert_eq!(Square::new().routes_to_d(), USUAL);
    let square = Square::new().edit('B', "IPv4, IPv6", "IPv4");
    assert_eq!(square.routes_to_d(), [USUAL[0], "C:3064 |"]);
    assert_eq!(square.route("2001:db8::2/128"), "none");
    assert_eq!(Square::new().edit('C', "IPv4, IPv6", "IPv6").routes_to_d(), ["B:2004 |", USUAL[1]]);
    assert_eq!(Square::new().edit('A', "IPv4, IPv6", "IPv4").routes_to_d(), [USUAL[0], "none"]);
}

#[test]
fn ipv6_keeps_off_an_own_link_that_lacks_it() {
    let without_ipv6 = |port: usize| {
        let mut square = Square::new();
        square.neighbours[port].addresses.truncate(1);
        square
    };
    assert_eq!(without_ipv6(0).routes_to_d(), [USUAL[0], "C:3064 |"]);
    assert_eq!(without_ipv6(1).routes_to_d(), [USUAL[0], "B:2064 |"]);
    assert_eq!(without_ipv6(0).paths().linked.len(), 2);
}

#[test]
fn each_topology_has_its_own_overload_bit() {
    assert_eq!(Square::multi_topology().routes_to_d(), USUAL);
    let in_header = Square::multi_topology().edit('B', "0/0/0", "0/0/1");
    assert_eq!(in_header.routes_to_d(), ["C:3004 |", USUAL[1]]);
    let of_ipv6 =
        Square::multi_topology().edit('B', "Info: ipv6-unicast", "Info: ipv6-unicast Overload");
    assert_eq!(of_ipv6.routes_to_d(), [USUAL[0], "C:3064 |"]);
    assert_eq!(Square::new().edit('B', "0/0/0", "0/0/1").routes_to_d(), ["C:3004 |", "C:3064 |"]);
}

#[test]
fn a_router_goes_by_the_topology_that_it_runs_itself() {
    let mut square = Square::new();
    square.lsps[3].clone_from(&Square::multi_topology().lsps[3]);
    assert_eq!(square.routes_to_d(), [USUAL[0], "none"]);
    assert!(square.route("2001:db8::2/128").starts_with("B |"));
}

#[test]
fn an_attached_router_is_a_way_out_even_if_overloaded() {
    for bits in ["1/0/0", "1/0/1"] {
        let square = Square::new().edit('D', "0/0/0", bits);
        assert_eq!(["0.0.0.0/0", "::/0"].map(|to| square.route(to)), ["B | C"; 2], "{bits}");
    }
}

#[test]
fn an_advertised_default_beats_the_attached_bit_in_ipv4_and_competes_with_it_in_ipv6() {
    let first_hops = |attached, advertiser| {
        let square = Square::new()
            .edit(attached, "0/0/0", "1/0/0")
            .advertise(advertiser, "Extended IP Reachability: 0.0.0.0/0 (Metric: 0)")
            .advertise(advertiser, "IPv6 Reachability: ::/0 (Metric: 0)");
        ["0.0.0.0/0", "::/0"].map(|to| square.route(to)[..3].to_owned())
    };
    assert_eq!(first_hops('B', 'C'), ["C |", "B |"]);
    assert_eq!(first_hops('C', 'B'), ["B |", "B |"]);

    let mut stale = Square::new().edit('B', "0/0/0", "1/0/0");
    stale.lsps[3] += "E.00-00 99 0x00000002 0xb79e 1051 0/0/0
                      Extended IP Reachability: 0.0.0.0/0 (Metric: 0)\n";
    assert!(stale.route("0.0.0.0/0").starts_with("B |"));
}

#[test]
fn a_link_at_the_maximum_metric_is_a_last_resort() {
    let square = Square::new().edit('A', "(Metric: 1)", "(Metric: 16777215)");
    assert_eq!(square.route(D4), "C:3004 | B:2004 B");
    assert_eq!(square.edit('A', "(Metric: 3)", "(Metric: 16777215)").route(D4), USUAL[0]);
}

#[test]
fn a_link_of_metric_0_costs_nothing() {
    let tie = Square::new().edit('A', "(Metric: 3)", "(Metric: 2)");
    let tie = tie.edit('C', "4.00 (Metric: 3)", "4.00 (Metric: 0)");
    assert_eq!(tie.route(D4), "B:2004 C:3004 |");
    // C is as near to D as A is, but only by way of A.
    let free = Square::new().edit('A', "(Metric: 3)", "(Metric: 0)");
    let free = free.edit('C', "1.00 (Metric: 3)", "1.00 (Metric: 0)");
    assert_eq!(free.route(D4), "B:2004 |");
}

#[test]
fn a_neighbour_gets_labels_only_for_the_families_that_it_takes() {
    let with = |router, flags| Square::new().edit(router, "I:1 V:1", flags).routes_to_d();
    assert_eq!(with('B', "I:0 V:1"), ["B | C:3004 C", USUAL[1]]);
    assert_eq!(with('B', "I:1 V:0"), [USUAL[0], "B | C:3064 C"]);
    assert_eq!(with('C', "I:0 V:0"), ["B:2004 | C", "B:2064 | C"]);
}

#[test]
fn a_router_with_sr_off_pushes_no_label() {
    let square = Square::new().edit('A', "Segment Routing", "Nothing");
    assert_eq!(square.routes_to_d(), ["B | C"; 2]);
    assert_eq!(square.route("192.0.2.2/32"), "B |", "its repair would need a label");
    let paths = square.paths();
    assert!(paths.labels.is_empty() && paths.own_labels.is_empty());
}

#[test]
fn routers_that_share_a_hostname_are_told_apart() {
    // In FRR's headings, a hostname is cut to 14 characters.
    for name in ["debian", "a-hostname-that-is-cut-short"] {
        for namesakes in ["BC", "AB", "AD", "BCD", "ABCD"] {
            let mut square = Square::new();
            for router in namesakes.chars() {
                let heading = format!("{name:.14}.00-00");
                square = square.edit(router, &format!("{router}.00-00"), &heading);
                square = square.edit(router, &format!("name: {router}"), &format!("name: {name}"));
                square.hostnames = square.hostnames.replace(router, name);
                for neighbour in &mut square.neighbours {
                    neighbour.name = neighbour.name.replace(router, name);
                }
            }
            for elsewhere in [String::new(), format!("2 0000.0000.0000 {name}\n")] {
                square.hostnames += &elsewhere;
                let level = isis_levels("test", &square.text()).unwrap().remove(0);
                let ids = level.nodes.iter().map(|node| node.id.clone());
                assert!(ids.eq((1..=4).map(|id| format!("0000.0000.000{id}"))), "{level:?}");
                assert_eq!(level.warnings, [""; 0]);
                assert_eq!(square.routes_to_d(), USUAL, "{namesakes}");
                assert_eq!(square.paths().system_id, "0000.0000.0001");
            }
        }
    }
}

#[test]
fn a_namesake_that_nobody_lists_keeps_its_own_system_id() {
    let mut square = Square::new();
    square.lsps[1].insert_str(0, "B.00-00 99 0x00000002 0xb79e 1051 0/0/0\nHostname: B\n");
    square.hostnames += "1 0000.0000.0000 B\n";
    let level = isis_levels("test", &square.text()).unwrap().remove(0);
    assert_eq!([&level.nodes[1].id, &level.nodes[2].id], ["0000.0000.0000", "0000.0000.0002"]);
    assert_eq!(square.routes_to_d(), USUAL);
}
