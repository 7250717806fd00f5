//! Reads what FRR's isisd knows, or its fabricd, whose OpenFabric is IS-IS under another name.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use anyhow::Result;
use sidestep_planner::read::lsdb::{Database, isis_levels};
use sidestep_planner::standard::Neighbour;

use super::Vty;
use crate::link_state_reader::LinkStateReader;

pub(crate) struct Isisd {
    vty: Vty,
    /// What its commands call the protocol.
    keyword: &'static str,
    /// The digest of the database when it was last read.
    digest: Option<u64>,
    /// The answer to `show isis hostname` at that time.
    hostnames: String,
}

impl Isisd {
    pub(crate) fn new(vty: Vty, keyword: &'static str) -> Self {
        Self { vty, keyword, digest: None, hostnames: String::new() }
    }

    /// Whether the protocol is configured. A daemon that is idle lists no area.
    pub(crate) fn has_area(&mut self) -> Result<bool> {
        Ok(self.vty.ask_if_any(&format!("show {} summary", self.keyword))?.contains("Area "))
    }

    fn show(&mut self, what: &str) -> Result<String> {
        self.vty.ask(&format!("show {} {what}", self.keyword))
    }
}

impl LinkStateReader for Isisd {
    fn has_gone(&self) -> bool {
        self.vty.has_gone()
    }

    /// Lists those whose adjacencies are up. FRR lists them by hostname, which routers may share.
    fn neighbours(&mut self) -> Result<Vec<Neighbour>> {
        let listed = read_neighbours(&self.show("neighbor detail")?);
        let mut neighbours = Vec::new();
        let mut namesakes = BTreeSet::new();
        for neighbour in listed {
            match system_ids(&self.hostnames, &neighbour.name)[..] {
                [] => neighbours.push(neighbour),
                [id] => {
                    neighbours.push(Neighbour { system_id: id.to_ascii_lowercase(), ..neighbour })
                }
                ref ids => namesakes.extend(ids.iter().map(|id| id.to_ascii_lowercase())),
            }
        }
        for id in namesakes {
            let found = read_neighbours(&self.show(&format!("neighbor {id}"))?);
            neighbours
                .extend(found.into_iter().map(|it| Neighbour { system_id: id.clone(), ..it }));
        }
        Ok(neighbours)
    }

    /// The database's text, if it has changed. The list of LSPs is cheap to ask for, and shows a
    /// change.
    fn changed_database(&mut self) -> Result<Option<String>> {
        let digest = Some(digest(&self.show("database")?));
        if std::mem::replace(&mut self.digest, digest) == digest {
            return Ok(None);
        }
        let text = self.show("database detail")?;
        self.hostnames = self.show("hostname")?;
        Ok(Some(text + &self.hostnames))
    }

    fn read_database(&self, text: &str) -> Result<Vec<Database>> {
        Ok(isis_levels(&format!("FRR's `show {} database detail`", self.keyword), text)?)
    }
}

fn is_system_id(word: &str) -> bool {
    let is_group = |group: &str| group.len() == 4 && group.bytes().all(|it| it.is_ascii_hexdigit());
    word.len() == 14 && word.split('.').all(is_group)
}

/// The system ids of the other routers that have this name. A router with no hostname goes by its
/// system id.
fn system_ids<'a>(hostnames: &'a str, name: &'a str) -> Vec<&'a str> {
    let of_line = |line: &'a str| {
        let (level, rest) = line.trim().split_once(' ')?;
        let (id, hostname) = rest.trim_start().split_once(' ')?;
        (level != "*" && is_system_id(id) && hostname.trim() == name).then_some(id)
    };
    let ids: BTreeSet<_> =
        hostnames.lines().filter_map(of_line).chain(is_system_id(name).then_some(name)).collect();
    ids.into_iter().collect()
}

/// Hashes each LSP's name, sequence number and checksum, and whether it is purged. Its age is left
/// out.
fn digest(list: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    for line in list.lines() {
        let mut words = line.split_whitespace();
        words.next().hash(&mut hasher);
        words.filter(|word| word.starts_with("0x")).for_each(|word| word.hash(&mut hasher));
        line.contains('(').hash(&mut hasher);
    }
    hasher.finish()
}

fn read_neighbours(text: &str) -> Vec<Neighbour> {
    let mut all = Vec::<(Neighbour, bool)>::new();
    let mut before = "";
    let mut speaks = "";
    for line in text.lines().map(str::trim) {
        let name = std::mem::replace(&mut before, line);
        if let Some((interface, rest)) =
            line.strip_prefix("Interface: ").and_then(|it| it.split_once(", Level: "))
        {
            let neighbour = Neighbour {
                name: name.into(),
                interface: interface.into(),
                ..Neighbour::default()
            };
            all.push((neighbour, rest.contains("State: Up")));
        } else if let Some((neighbour, _)) = all.last_mut() {
            neighbour.is_on_lan |= line.starts_with("LAN Priority:");
            speaks = line.split_once("Speaks: ").map_or(speaks, |(_, families)| families);
            // FRR also lists the addresses of a family that the adjacency does not route.
            let is_spoken =
                |it: &IpAddr| speaks.contains(if it.is_ipv4() { "IPv4" } else { "IPv6" });
            neighbour.addresses.extend(line.parse().ok().filter(is_spoken));
            let sid = line.split_once(": ").filter(|(key, _)| key.contains("Adjacency-SID"));
            neighbour.labels.extend(sid.and_then(|(_, label)| label.parse::<u32>().ok()));
        }
    }
    // On a LAN, each level has an adjacency of its own.
    let mut neighbours: Vec<Neighbour> = Vec::new();
    for (new, _) in all.into_iter().filter(|(_, is_up)| *is_up) {
        let is_same = |it: &&mut Neighbour| {
            (&it.name, &it.interface, &it.addresses) == (&new.name, &new.interface, &new.addresses)
        };
        match neighbours.iter_mut().find(is_same) {
            Some(known) => known.labels.extend(new.labels),
            None => neighbours.push(new),
        }
    }
    neighbours
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first as FRR 8.4 prints it, and the others as FRR 10 does.
    const NEIGHBOURS: &str = "Area 1:
 oslo                
    Interface: eth1, Level: 3, State: Up, Expires in 9s
    Circuit type: L1L2, Speaks: IPv4, IPv6
    SNPA: 2020.2020.2020
    Area Address(es):
      49.0001
    IPv4 Address(es):
      10.1.2.1
    IPv6 Address(es):
      fe80::1
    IPv4 Adjacency-SID: 15000
    IPv4 Adjacency-SID (backup): 15002

 0000.0000.0004      
    Interface: lan, Level: 1, State: Up Expiring
    SNPA: 0201.0003.000a, LAN id: 0000.0000.0004.02
    LAN Priority: 64, is DIS, DIS flaps: 1, Last: 4s ago
    IPv6 LAN Adjacency-SID: 15003

 0000.0000.0004      
    Interface: lan, Level: 2, State: Up, Expires in 2s
    LAN Priority: 64, is not DIS, DIS flaps: 1, Last: 4s ago
    IPv6 LAN Adjacency-SID: 15004

 bergen              
    Interface: eth2, Level: 2, State: Initializing, Expires in 2s
";

    #[test]
    fn neighbours_that_are_up_are_read_once_each() {
        let oslo = Neighbour {
            name: "oslo".into(),
            system_id: String::new(),
            interface: "eth1".into(),
            is_on_lan: false,
            addresses: ["10.1.2.1", "fe80::1"].map(|it| it.parse().unwrap()).into(),
            labels: vec![15000, 15002],
        };
        let (name, interface) = ("0000.0000.0004".into(), "lan".into());
        let on_lan = Neighbour {
            name,
            system_id: String::new(),
            interface,
            is_on_lan: true,
            addresses: Vec::new(),
            labels: vec![15003, 15004],
        };
        assert_eq!(read_neighbours(NEIGHBOURS), [oslo, on_lan]);
    }

    #[test]
    fn a_name_stands_for_each_other_router_that_has_it() {
        let hostnames = "vrf     : default
Level  System ID      Dynamic Hostname
2      0000.0000.0002 debian         
2      0000.0000.0003 debian         
2      0000.0000.0004 core one       
     * 0000.0000.0001 debian
";
        assert_eq!(system_ids(hostnames, "debian"), ["0000.0000.0002", "0000.0000.0003"]);
        assert_eq!(system_ids(hostnames, "core one"), ["0000.0000.0004"]);
        assert_eq!(system_ids(hostnames, "0000.0000.0009"), ["0000.0000.0009"]);
        assert!(system_ids(hostnames, "core").is_empty());
    }

    #[test]
    fn an_lsp_that_only_ages_is_no_change() {
        let list = |rest| digest(&format!("a.00-00  *  85  {rest}  0/0/0"));
        assert_eq!(list("0x00000002 0xb79e 1051"), list("0x00000002 0xb79e 999"));
        assert_ne!(list("0x00000002 0xb79e 1051"), list("0x00000003 0xb79e 1051"));
        assert_ne!(list("0x00000002 0xb79e 1"), list("0x00000002 0xb79e (59)"));
    }
}
