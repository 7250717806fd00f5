//! Reads all of BIRD's OSPF protocols of one version.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::{Context, Result};
use sidestep_planner::read::lsdb::{Database, OspfDaemon, ospf_areas};
use sidestep_planner::standard::Neighbour;

use super::socket::Socket;
use crate::link_state_reader::LinkStateReader;
use crate::ospf_neighbours::{self, Listed};

pub(crate) struct BirdOspf {
    socket: Socket,
    is_v3: bool,
    /// The protocols' names, quoted for a command, when the database was last read.
    protocols: Vec<String>,
    digest: Option<u64>,
}

impl BirdOspf {
    /// `None` if no such protocol is up.
    pub(crate) fn connect(path: &Path, is_v3: bool) -> Result<Option<Self>> {
        let socket = Socket::connect(path)?;
        let mut reader = Self { socket, is_v3, protocols: Vec::new(), digest: None };
        reader.changed_database()?;
        reader.digest = None;
        Ok((!reader.protocols.is_empty()).then_some(reader))
    }

    fn ask(&mut self, command: &str) -> Result<Vec<String>> {
        self.socket.ask(command).with_context(|| format!("BIRD does not answer `{command}`"))
    }
}

impl LinkStateReader for BirdOspf {
    fn has_gone(&self) -> bool {
        self.socket.has_gone()
    }

    /// This reads the whole state each time. It has no ages in it, and is about as short as BIRD's
    /// list of LSAs.
    fn changed_database(&mut self) -> Result<Option<String>> {
        let mut text = String::new();
        self.protocols.clear();
        for name in feeding_the_kernel(&self.ask("show protocols")?) {
            let interfaces = self.ask(&format!("show ospf interface {name}"))?;
            let is_v3 = interfaces.iter().any(|line| line.contains("(IID "));
            let details = self.ask(&format!("show protocols all {name}"))?;
            let has = |start: &str| details.iter().any(|line| line.trim().starts_with(start));
            // With OSPFv3 for IPv4 (RFC 5838), BIRD does not show the next hops' addresses.
            if is_v3 != self.is_v3 || has("Channel ipv4") == is_v3 || is_in_vrf(&details) {
                continue;
            }
            let mut settings = self.ask(&format!("show ospf {name}"))?;
            settings.retain(|line| !line.contains("Number of"));
            let state = self.ask(&format!("show ospf state all {name}"))?;
            for line in settings.iter().chain(&interfaces).chain(&state) {
                text.extend([line, "\n"]);
            }
            self.protocols.push(name);
        }
        let mut hasher = DefaultHasher::new();
        text.hash(&mut hasher);
        let digest = Some(hasher.finish());
        Ok((std::mem::replace(&mut self.digest, digest) != digest).then_some(text))
    }

    fn read_database(&self, text: &str) -> Result<Vec<Database>> {
        Ok(ospf_areas(OspfDaemon::Bird, "BIRD's `show ospf state all`", text)?)
    }

    fn neighbours(&mut self) -> Result<Vec<Neighbour>> {
        let mut listed = Vec::new();
        for name in self.protocols.clone() {
            let lines = self.ask(&format!("show ospf neighbors {name}"))?;
            listed.extend(lines.iter().filter_map(|line| read_neighbour(line)));
        }
        Ok(ospf_neighbours::usable(&listed))
    }
}

/// Each OSPF protocol, quoted for a command, with each interface on which it has a full adjacency.
pub(crate) fn full_adjacencies(bird: &mut Socket) -> Result<BTreeSet<(String, String)>> {
    let mut found = BTreeSet::new();
    for name in feeding_the_kernel(&bird.ask("show protocols")?) {
        let lines = bird.ask(&format!("show ospf neighbors {name}"))?;
        let neighbours = lines.iter().filter_map(|line| read_neighbour(line));
        let full = neighbours.filter(|neighbour| neighbour.state == "Full");
        found.extend(full.map(|neighbour| (name.clone(), neighbour.interface)));
    }
    Ok(found)
}

/// The OSPF protocols that are up, and whose table is a default one or has a kernel protocol.
fn feeding_the_kernel(list: &[String]) -> Vec<String> {
    let rows: Vec<Vec<_>> = list.iter().map(|line| line.split_whitespace().collect()).collect();
    let feeds_kernel = |table: &str| {
        ["master4", "master6"].contains(&table)
            || rows.iter().any(|row| matches!(row[..], [_, "Kernel", it, ..] if it == table))
    };
    let name = |row: &Vec<&str>| match row[..] {
        [name, "OSPF", table, "up", ..] if feeds_kernel(table) => Some(format!("'{name}'")),
        _ => None,
    };
    rows.iter().filter_map(name).collect()
}

fn is_in_vrf(details: &[String]) -> bool {
    let mut names = details.iter().filter_map(|line| line.trim().strip_prefix("VRF:"));
    names.any(|name| name.trim() != "default")
}

fn read_neighbour(line: &str) -> Option<Listed> {
    let [router_id, _, state, _, interface, address] =
        line.split_whitespace().collect::<Vec<_>>()[..]
    else {
        return None;
    };
    let (state, role) = state.split_once('/')?;
    Some(Listed {
        router_id: router_id.into(),
        interface: interface.into(),
        address: address.parse().ok(),
        state: state.into(),
        is_on_lan: role != "PtP",
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_protocol_that_is_down_or_feeds_no_kernel_is_passed_over() {
        let list = "Name Proto Table State Since Info
            k Kernel igp up 10:00:00.000
            core OSPF master4 up 10:00:00.000 Running
            edge OSPF igp up 10:00:00.000 Alone
            lab OSPF other up 10:00:00.000 Running
            old OSPF master4 down 10:00:00.000";
        let list: Vec<_> = list.lines().map(String::from).collect();
        assert_eq!(feeding_the_kernel(&list), ["'core'", "'edge'"]);
    }
}
