//! Reads what FRR's IS-IS daemon knows.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::Result;
use sidestep_planner::read::lsdb::{Database, isis_levels};
use sidestep_planner::standard::Neighbour;

use super::Vty;

const DATABASE: &str = "show isis database detail";

pub(crate) struct Isisd {
    vty: Vty,
    /// Of the database when it was last read.
    digest: Option<u64>,
}

impl Isisd {
    pub(crate) fn connect(folder: &Path) -> Result<Self> {
        Ok(Self { vty: Vty::connect(folder, "isisd")?, digest: None })
    }

    /// Those whose adjacencies are up.
    pub(crate) fn neighbours(&mut self) -> Result<Vec<Neighbour>> {
        Ok(read_neighbours(&self.vty.ask("show isis neighbor detail")?))
    }

    /// The database's text, if it has changed. FRR announces no change, but a list of LSPs is cheap.
    pub(crate) fn changed_database(&mut self) -> Result<Option<String>> {
        let digest = Some(digest(&self.vty.ask("show isis database")?));
        if std::mem::replace(&mut self.digest, digest) == digest {
            return Ok(None);
        }
        Ok(Some(self.vty.ask(DATABASE)? + &self.vty.ask("show isis hostname")?))
    }
}

pub(crate) fn read_database(text: &str) -> Result<Vec<Database>> {
    Ok(isis_levels(&format!("FRR's `{DATABASE}`"), text)?)
}

/// Of each LSP's name, sequence number and checksum, and whether it is purged; but not of its age.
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
    let (mut all, mut before) = (Vec::<(Neighbour, bool)>::new(), "");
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
            neighbour.addresses.extend(line.parse::<std::net::IpAddr>());
            let sid = line.split_once(": ").filter(|(key, _)| key.contains("Adjacency-SID"));
            neighbour.labels.extend(sid.and_then(|(_, label)| label.parse::<u32>().ok()));
        }
    }
    // On a LAN, each level has an adjacency of its own.
    let mut neighbours: Vec<Neighbour> = Vec::new();
    for (new, _) in all.into_iter().filter(|(_, is_up)| *is_up) {
        match neighbours
            .iter_mut()
            .find(|it| (&it.name, &it.interface) == (&new.name, &new.interface))
        {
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
    fn an_lsp_that_only_ages_is_no_change() {
        let list = |rest| digest(&format!("a.00-00  *  85  {rest}  0/0/0"));
        assert_eq!(list("0x00000002 0xb79e 1051"), list("0x00000002 0xb79e 999"));
        assert_ne!(list("0x00000002 0xb79e 1051"), list("0x00000003 0xb79e 1051"));
        assert_ne!(list("0x00000002 0xb79e 1"), list("0x00000002 0xb79e (59)"));
    }
}
