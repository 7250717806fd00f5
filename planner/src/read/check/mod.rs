//! The rules that every topology keeps, whatever it was read from.

mod addresses;
pub(super) mod parts;
mod policies;
mod ports;

use std::collections::{HashMap, HashSet};

use super::error::quote;
use super::limits::{MAX_DEMANDS, MAX_NAME_BYTES, MAX_PORTS};
use crate::topology::{MAX_LINKS, MAX_ROUTERS, Topology};

pub(super) use ports::is_interface_name;

/// A part of a topology, in the words of the TOML format. Each reader maps it back to a line.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) section: &'static str,
    pub(super) index: usize,
    pub(super) key: &'static str,
    /// A position in the list under `key`.
    pub(super) item: Option<usize>,
}

pub(super) struct Flaw {
    pub(super) place: Place,
    pub(super) cause: String,
}

type Checked<T = ()> = Result<T, Flaw>;

impl Place {
    fn new(section: &'static str, index: usize, key: &'static str) -> Self {
        Self { section, index, key, item: None }
    }

    fn item(self, item: usize) -> Self {
        Self { item: Some(item), ..self }
    }

    fn refuse<T>(self, cause: impl Into<String>) -> Checked<T> {
        Err(Flaw { place: self, cause: cause.into() })
    }
}

/// Returns warnings, or the first flaw.
pub(super) fn check(topology: &Topology) -> Checked<Vec<String>> {
    sizes(topology)?;
    names(topology)?;
    sids(topology)?;
    links_and_demands(topology)?;
    // Default hosts take ports and own prefixes, so judge the network as it will be planned.
    let mut topology = topology.clone();
    topology.add_default_hosts();
    ports::check(&topology)?;
    let owners = addresses::check(&topology)?;
    policies::check(&topology, &owners)
}

/// A reader asks this before it adds a LAN, since its links grow with the square of its members.
pub(super) fn room_for_lan(topology: &Topology, members: usize) -> Result<(), String> {
    if members > MAX_PORTS {
        Err(format!("a LAN has at most {MAX_PORTS} members"))
    } else if topology.links.len() + members * members.saturating_sub(1) / 2 > MAX_LINKS {
        Err(format!("more than {MAX_LINKS} links, counting each pair of members of a LAN"))
    } else {
        Ok(())
    }
}

fn sizes(topology: &Topology) -> Checked {
    if topology.routers.is_empty() {
        return Place::new("router", 0, "").refuse("there are no routers");
    }
    for (section, count, limit) in [
        ("router", topology.routers.len(), MAX_ROUTERS),
        ("link", topology.links.len(), MAX_LINKS),
        ("demand", topology.demands.len(), MAX_DEMANDS),
    ] {
        if count > limit {
            return Place::new(section, limit, "").refuse(format!("more than {limit} {section}s"));
        }
    }
    Ok(())
}

fn name(name: &str, place: Place) -> Checked {
    if name.trim().is_empty() {
        place.refuse("a name cannot be empty")
    } else if name.len() > MAX_NAME_BYTES {
        place.refuse(format!("a name cannot be longer than {MAX_NAME_BYTES} bytes"))
    } else if name.contains(char::is_control) {
        place.refuse(format!("the name {} has a control character", quote(name)))
    } else {
        Ok(())
    }
}

fn names(topology: &Topology) -> Checked {
    for (id, router) in topology.routers.iter().enumerate() {
        name(&router.name, Place::new("router", id, "name"))?;
    }
    for (id, host) in topology.hosts.iter().enumerate() {
        name(&host.name, Place::new("host", id, "name"))?;
    }
    let mut lans = HashSet::new();
    for (id, lan) in topology.lans.iter().enumerate() {
        let place = Place::new("lan", id, "name");
        name(&lan.name, place)?;
        if !lans.insert(&lan.name) {
            return place.refuse(format!("repeated LAN name {}", quote(&lan.name)));
        }
    }
    for (id, policy) in topology.policies.iter().enumerate() {
        name(&policy.name, Place::new("policy", id, "name"))?;
    }
    for (id, link) in topology.links.iter().enumerate() {
        for (item, group) in link.srlg.iter().enumerate() {
            name(group, Place::new("link", id, "srlg").item(item))?;
        }
    }
    Ok(())
}

fn sids(topology: &Topology) -> Checked {
    let mut owners = HashMap::new();
    for (id, router) in topology.routers.iter().enumerate() {
        if let Some(sid) = router.sid
            && let Some(owner) = owners.insert(sid, &router.name)
        {
            let cause = format!("repeated SID: {sid} already belongs to {}", quote(owner));
            return Place::new("router", id, "sid").refuse(cause);
        }
    }
    Ok(())
}

fn links_and_demands(topology: &Topology) -> Checked {
    for (id, link) in topology.links.iter().enumerate() {
        let [a, b] = link.routers();
        if a == b {
            let name = quote(&topology.routers[a].name);
            return Place::new("link", id, "b").refuse(format!("a link from {name} to itself"));
        }
        if link.capacity.is_some_and(|capacity| capacity.get() == 0.0) {
            return Place::new("link", id, "capacity").refuse("a capacity must be above zero");
        }
    }
    match topology.demands.iter().position(|demand| demand.from == demand.to) {
        Some(id) => Place::new("demand", id, "to").refuse("a demand cannot end where it starts"),
        None => Ok(()),
    }
}
