//! Loads the programs, and writes their maps.
//!
//! Nothing is pinned or adopted. A new agent fills new maps, and then replaces the old programs.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use aya::maps::lpm_trie::Key as TrieKey;
use aya::maps::{DevMap, HashMap, LpmTrie, Map, MapData, MapError, PerCpuArray, RingBuf};
use sidestep_dataplane_ebpf::loader::{
    Mapped, PROTECT_OBJECT, Zeroed, create_maps, new_loader, verify,
};
use sidestep_dataplane_ebpf::protect::{
    self as layout, MAIN_TABLE, MAX_POLICY_RULES, NO_GROUP, OwnAddress, POP, PolicyRule,
    RouteEntry, RouteKey, Settings,
};
use sidestep_dataplane_ebpf::route_index::BLOCKS;
use sidestep_dataplane_ebpf::router::{Counters, State};
use sidestep_routing::kernel::Key;
use sidestep_routing::{Entry, Group, GroupId, Routing};

use super::index::Index;
use super::lower::lower_group;
use crate::Config;
use crate::interfaces::Snapshot;
use crate::xdp::{address, sum_counters};

#[derive(Clone, Copy)]
pub(super) enum Program {
    Ingress,
    Egress,
    TunnelIngress,
    TunnelEgress,
    /// XDP on a port.
    Fast,
    /// XDP on the relay, and the tc program that follows it there.
    Labels,
    Relay,
}

impl Program {
    fn name(self) -> &'static str {
        match self {
            Self::Ingress => "sidestep_in",
            Self::Egress => "sidestep_out",
            Self::TunnelIngress => "sidestep_in_ip",
            Self::TunnelEgress => "sidestep_out_ip",
            Self::Fast => "sidestep_fast",
            Self::Labels => "sidestep_labels",
            Self::Relay => "sidestep_relay",
        }
    }
}

fn group_of(entry: Entry) -> u32 {
    match entry {
        Entry::Group(id) => id.into(),
        Entry::Pop => POP,
        Entry::Kernel | Entry::Throw => NO_GROUP,
    }
}

/// A small map, and what has been written to it.
struct Mirrored<K, V> {
    map: HashMap<MapData, K, V>,
    written: BTreeMap<K, V>,
}

impl<K: aya::Pod + Ord, V: aya::Pod + PartialEq> Mirrored<K, V> {
    fn take(object: &mut Ebpf, name: &str) -> Result<Self> {
        Ok(Self { map: take(object, name)?, written: BTreeMap::new() })
    }

    fn set(&mut self, wanted: BTreeMap<K, V>) -> Result<()> {
        for (key, _) in self.written.extract_if(.., |key, _| !wanted.contains_key(key)) {
            self.map.remove(&key)?;
        }
        for (key, value) in wanted {
            if self.written.get(&key) != Some(&value) {
                self.map.insert(key, value, 0)?;
                self.written.insert(key, value);
            }
        }
        Ok(())
    }
}

pub(super) struct Maps {
    object: Ebpf,
    settings: Mapped<Settings>,
    rules: Mapped<PolicyRule>,
    routes: LpmTrie<MapData, RouteKey, RouteEntry>,
    labels: HashMap<MapData, u32, u32>,
    groups: HashMap<MapData, u32, layout::Group>,
    vrfs: Mirrored<u32, u32>,
    own_addresses: Mirrored<OwnAddress, u8>,
    exits: DevMap<MapData>,
    counters: PerCpuArray<MapData, Counters>,
    /// Only `--accelerate` needs one.
    index: Option<Index>,
}

fn take<T: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<T> {
    Ok(object.take_map(name).with_context(|| format!("no map {name}"))?.try_into()?)
}

fn mapped<T: Zeroed>(object: &Ebpf, name: &str) -> Result<Mapped<T>> {
    match object.map(name) {
        Some(Map::Array(data)) => Mapped::new(data),
        _ => anyhow::bail!("no array {name}"),
    }
}

impl Maps {
    pub(super) fn load(config: &Config, accelerates: bool) -> Result<Self> {
        let mut loader = new_loader();
        if accelerates {
            let buckets = Index::room_for(config.max_prefixes);
            loader.map_max_entries("BLOCKS", BLOCKS).map_max_entries("BUCKETS", buckets);
        }
        // A group stays for a moment after its last route, while others take its place.
        loader
            .map_max_entries("ROUTES", config.max_prefixes + 1)
            .map_max_entries("LABELS", config.max_rules)
            .map_max_entries("GROUPS", 2 * config.max_rules);
        let mut object = create_maps(&mut loader, PROTECT_OBJECT)?;
        verify(&mut object, |name| {
            [Program::Ingress, Program::Egress].map(Program::name).contains(&name)
        })?;
        let index =
            || anyhow::Ok(Index::new(mapped(&object, "BLOCKS")?, mapped(&object, "BUCKETS")?));
        Ok(Self {
            index: accelerates.then(index).transpose()?,
            settings: mapped(&object, "SETTINGS")?,
            rules: mapped(&object, "RULES")?,
            routes: take(&mut object, "ROUTES")?,
            labels: take(&mut object, "LABELS")?,
            groups: take(&mut object, "GROUPS")?,
            vrfs: Mirrored::take(&mut object, "VRFS")?,
            own_addresses: Mirrored::take(&mut object, "OWN_ADDRESSES")?,
            exits: take(&mut object, "EXITS")?,
            counters: take(&mut object, "COUNTERS")?,
            object,
        })
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings[0]
    }

    /// Maps the settings once more, for another thread.
    pub(super) fn map_settings(&self) -> Result<Mapped<Settings>> {
        mapped(&self.object, "SETTINGS")
    }

    pub(super) fn map_state(&self) -> Result<Mapped<State>> {
        mapped(&self.object, "STATE")
    }

    pub(super) fn take_echoes(&mut self) -> Result<RingBuf<MapData>> {
        take(&mut self.object, "ECHOES")
    }

    /// Writes the VRFs, and the addresses of the interfaces that are ports.
    pub(super) fn set_interfaces(
        &mut self,
        kernel: &Snapshot,
        is_port: impl Fn(u32) -> bool,
    ) -> Result<()> {
        let tables = kernel.interfaces.iter().filter_map(|it| {
            Some((it.index, it.vrf_table.or_else(|| kernel.numbered(it.master?)?.vrf_table)?))
        });
        self.vrfs.set(tables.collect())?;
        let own = kernel.addresses.iter().filter(|own| is_port(own.ifindex));
        let own = own.map(|own| {
            (OwnAddress { ifindex: own.ifindex, address: address(own.net.addr()).1 }, 1)
        });
        self.own_addresses.set(own.collect())
    }

    /// Returns a program's id and descriptor. The verifier is slow, so a program is verified only
    /// when it is first needed.
    pub(super) fn program(&mut self, program: Program) -> Result<(u32, BorrowedFd<'_>)> {
        let name = program.name();
        verify(&mut self.object, |it| it == name)?;
        let program = self.object.program(name).with_context(|| format!("no program {name}"))?;
        Ok((program.info()?.id(), program.fd()?.as_fd()))
    }

    pub(super) fn counters(&self) -> Result<Counters> {
        sum_counters(&self.counters)
    }

    pub(super) fn set_exit(&mut self, port: u8, ifindex: u32) -> Result<()> {
        Ok(self.exits.set(port.into(), ifindex, None, 0)?)
    }

    pub(super) fn set_group(&mut self, id: GroupId, group: Option<&Group>) -> Result<()> {
        match group {
            Some(group) => Ok(self.groups.insert(u32::from(id), lower_group(group), 0)?),
            None => Ok(self.groups.remove(&id.into())?),
        }
    }

    pub(super) fn set_entry(&mut self, key: Key, entry: Option<Entry>) -> Result<()> {
        let group = entry.map(group_of);
        let (table, prefix) = match (key, group) {
            (Key::Label(label), Some(group)) => return Ok(self.labels.insert(label, group, 0)?),
            (Key::Label(label), None) => return Ok(self.labels.remove(&label)?),
            (Key::Prefix { table, prefix }, _) => (table, prefix),
        };
        let (family, address) = address(prefix.addr());
        let length = prefix.prefix_len();
        let key = RouteKey { table, family: family.into(), address };
        let key = TrieKey::new(RouteKey::FIXED_BITS + u32::from(length), key);
        let prefix_length = if entry == Some(Entry::Throw) { -1 } else { length.into() };
        match group {
            Some(group) => self.routes.insert(&key, RouteEntry { group, prefix_length }, 0)?,
            None => self.routes.remove(&key)?,
        }
        if let Some(index) = self.index.as_mut().filter(|_| table == MAIN_TABLE) {
            index.set(Instant::now(), prefix, group);
        }
        Ok(())
    }

    /// Brings some of the index up to date with the entries that have been set.
    pub(super) fn refresh_index(&mut self, now: Instant, routing: &Routing) -> Result<()> {
        let inside =
            |prefix| routing.entries_inside(prefix).map(|(it, entry)| (it, group_of(entry)));
        ensure!(
            self.index.as_mut().is_none_or(|index| index.work(now, inside)),
            "the index is full; restart the agent with a higher --max-prefixes"
        );
        Ok(())
    }

    pub(super) fn index_due(&self) -> Option<Instant> {
        self.index.as_ref()?.next_due()
    }

    /// Tells the programs what there is for them to do. `is_whole` says that no write has failed.
    pub(super) fn follow(&self, routing: &Routing, is_whole: bool) {
        let settings = self.settings();
        let mut protected = [0; 4];
        for &port in routing.protected_ports() {
            protected[usize::from(port / 64)] |= 1 << (port % 64);
        }
        settings.protected_ports.iter().zip(protected).for_each(|(word, ports)| word.set(ports));
        settings.has_lost_next_hops.set(routing.has_lost_next_hops().into());
        settings.notes_senders.set(routing.has_bgp_paths().into());
        settings.carries_routes.set(routing.carries_routes().into());
        settings.carries_labels.set(routing.carries_labels().into());
        settings.is_incomplete.set((!is_whole || !routing.is_complete()).into());
    }

    /// Returns whether they fit.
    pub(super) fn set_rules(&mut self, rules: &[PolicyRule]) -> bool {
        let fits = rules.len() <= MAX_POLICY_RULES as usize;
        if fits {
            self.rules.write(0, rules);
            self.settings().rule_count.set(rules.len() as u32);
        }
        fits
    }
}
