//! Reads what FRR's ospfd and ospf6d know.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

use anyhow::Result;
use serde_json::Value;
use sidestep_planner::read::lsdb::{Database, OspfDaemon, ospf_areas};
use sidestep_planner::standard::Neighbour;

use super::Vty;
use crate::link_state_reader::LinkStateReader;
use crate::ospf_neighbours::{self, Listed};

const MAX_AGE: u32 = 3600;
const SIDS: &str = "database segment-routing json";

struct Dialect {
    daemon: OspfDaemon,
    program: &'static str,
    /// What each command starts with. Alone, it describes the process.
    show: &'static str,
    /// The rest of the commands whose answers make up the database's text.
    details: &'static [&'static str],
}

const V2: Dialect = Dialect {
    daemon: OspfDaemon::Ospfd,
    program: "ospfd",
    show: "show ip ospf",
    details: &[
        "interface",
        "database router",
        "database network",
        "database summary",
        "database asbr-summary",
        "database external",
        "database nssa-external",
    ],
};

const V3: Dialect = Dialect {
    daemon: OspfDaemon::Ospf6d,
    program: "ospf6d",
    show: "show ipv6 ospf6",
    details: &["interface", "database detail"],
};

pub(crate) struct Ospfd {
    vty: Vty,
    dialect: &'static Dialect,
    /// The digest of the database when it was last read.
    digest: Option<u64>,
    /// The SIDs at that time.
    sids: Value,
}

impl Ospfd {
    pub(crate) fn connect_v2(folder: &Path) -> Result<Option<Self>> {
        Self::connect(folder, &V2)
    }

    pub(crate) fn connect_v3(folder: &Path) -> Result<Option<Self>> {
        Self::connect(folder, &V3)
    }

    fn connect(folder: &Path, dialect: &'static Dialect) -> Result<Option<Self>> {
        let Some(mut vty) = Vty::connect_if_running(folder, dialect.program)? else {
            return Ok(None);
        };
        let is_configured = vty.ask_if_any(dialect.show)?.contains("Routing Process");
        Ok(is_configured.then_some(Self { vty, dialect, digest: None, sids: Value::Null }))
    }

    fn show(&mut self, what: &str) -> Result<String> {
        self.vty.ask(&format!("{} {what}", self.dialect.show))
    }
}

impl LinkStateReader for Ospfd {
    fn has_gone(&self) -> bool {
        self.vty.has_gone()
    }

    /// A list of the LSAs is cheap, and tells whether the rest is worth asking for.
    fn changed_database(&mut self) -> Result<Option<String>> {
        let mut text = self.vty.ask(self.dialect.show)?;
        let list = self.show("database")?;
        // The labels in this answer come from SPF, so they change some time after the LSAs do.
        let sids = match self.dialect.daemon == OspfDaemon::Ospfd && list.contains("Opaque") {
            true => self.vty.ask_if_any(&format!("{} {SIDS}", self.dialect.show))?,
            false => String::new(),
        };
        let mut hasher = DefaultHasher::new();
        list.lines().for_each(|line| without_age(line).hash(&mut hasher));
        (text.lines().find(|line| line.contains("RFC1583")), &sids).hash(&mut hasher);
        let digest = Some(hasher.finish());
        if self.digest == digest {
            return Ok(None);
        }
        for what in self.dialect.details {
            text += &self.show(what)?;
        }
        self.digest = digest;
        self.sids = serde_json::from_str(&sids).unwrap_or_default();
        Ok(Some(text + "\n" + &sids))
    }

    fn read_database(&self, text: &str) -> Result<Vec<Database>> {
        let name = format!("FRR's `{} database`", self.dialect.show);
        Ok(ospf_areas(self.dialect.daemon, &name, text)?)
    }

    fn neighbours(&mut self) -> Result<Vec<Neighbour>> {
        let mut neighbours =
            ospf_neighbours::usable(&read_neighbours(&self.show("neighbor detail")?));
        neighbours.iter_mut().for_each(|it| it.labels = adjacency_labels(&self.sids, it));
        Ok(neighbours)
    }
}

/// A line of the list of LSAs, with only whether the LSA is flushed in place of its age. The age
/// has the four columns before the sequence number, and a long router id may touch it.
fn without_age(line: &str) -> (&str, bool, &str) {
    let is_sequence_number = |at: &usize| {
        let word = line[at + 1..].split(' ').next().unwrap_or_default().trim_start_matches("0x");
        word.len() == 8 && word.bytes().all(|it| it.is_ascii_hexdigit())
    };
    let split = |end: usize| {
        let (before, age) = line[..end].split_at_checked(end.checked_sub(4)?)?;
        Some((before, age.trim().parse::<u32>().ok()? >= MAX_AGE, &line[end..]))
    };
    let end = line.match_indices(' ').map(|(at, _)| at).find(is_sequence_number);
    end.and_then(split).unwrap_or((line, false, ""))
}

fn word_after<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split_once(key)?.1.split([' ', ',']).next()
}

fn read_neighbours(text: &str) -> Vec<Listed> {
    let mut all = Vec::<Listed>::new();
    for line in text.lines().map(str::trim) {
        let id = line.strip_prefix("Neighbor ").and_then(|it| it.split([',', '%']).next());
        if let Some(id) = id.filter(|id| id.parse::<std::net::Ipv4Addr>().is_ok()) {
            all.push(Listed { router_id: id.into(), ..Listed::default() });
        }
        let Some(it) = all.last_mut() else { continue };
        if let Some(address) =
            word_after(line, ", interface address ").or(word_after(line, "Link-local address: "))
        {
            it.address = address.parse().ok();
        } else if let Some(interface) = word_after(line, " via interface ") {
            it.interface = interface.into();
        } else if let Some(state) = word_after(line, "State is ") {
            let (state, role) = state.split_once('/').unwrap_or((state, "-"));
            it.state = state.into();
            it.is_on_lan = role != "-";
        } else if line.starts_with("State ") {
            it.state = word_after(line, "State ").unwrap_or_default().into();
        } else if let Some(elected) = word_after(line, "His choice of DR/BDR ") {
            it.is_on_lan = elected != "0.0.0.0/0.0.0.0";
        }
    }
    all
}

/// Our own adjacency SIDs toward a neighbour.
fn adjacency_labels(sids: &Value, neighbour: &Neighbour) -> Vec<u32> {
    let list = |value: &'_ Value| value.as_array().cloned().unwrap_or_default();
    let mut nodes = sids["srNodes"].as_array().into_iter().flatten();
    let own = nodes.find(|node| node["routerID"] == sids["srdbID"]).unwrap_or(&Value::Null);
    let leads_there = |link: &Value| {
        let address = link["nexthop"].as_str().and_then(|it| it.parse().ok());
        link["interface"] == *neighbour.interface
            && address.is_some_and(|address| neighbour.addresses.contains(&address))
    };
    let links = list(&own["extendedLink"]).into_iter().filter(leads_there);
    links.filter_map(|link| link["sid"].as_u64()?.try_into().ok()).filter(|&it| it > 0).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_lsa_that_only_ages_is_no_change() {
        for line in [
            "192.0.2.1      192.0.2.1       AGE 0x80000002 0x7ed6 4",
            "Rtr  0.0.0.0        192.168.100.200AGE 80000003            192.0.2.2/0.0.1.144",
        ] {
            let [young, old, flushed] = ["  25", "1799", "3600"].map(|it| line.replace("AGE", it));
            assert_eq!(without_age(&young), without_age(&old));
            assert_ne!(without_age(&young), without_age(&flushed));
            assert_ne!(without_age(&young), without_age(&young.replace("8000000", "8000001")));
        }
    }

    #[test]
    fn two_way_is_up_only_on_a_lan() {
        let text = " Neighbor 192.0.2.2, interface address 10.1.0.2
            In the area 0.0.0.1 [NSSA] via interface e1 local interface IP 10.1.0.1
            Neighbor priority is 1, State is 2-Way/-, Role is DROther,    4 state changes
            Neighbor 192.0.2.3, interface address 10.9.0.3
            In the area 0.0.0.0 via interface lan
            Neighbor priority is 1, State is 2-Way/DROther, 2 state changes
            Neighbor 192.0.2.4%e3
            Area 1 via interface e3 (ifindex 550)
            His IfIndex: 400 Link-local address: fe80::4
            State Full for a duration of 00:00:24
            His choice of DR/BDR 0.0.0.0/0.0.0.0, Priority 1";
        let describe = |it: &Neighbour| {
            format!("{} {} {:?} {}", it.system_id, it.interface, it.addresses, it.is_on_lan)
        };
        let up: Vec<_> =
            ospf_neighbours::usable(&read_neighbours(text)).iter().map(describe).collect();
        assert_eq!(up, ["192.0.2.3 lan [10.9.0.3] true", "192.0.2.4 e3 [fe80::4] false"]);
    }
}
