//! The maps that tie the program to interfaces and addresses.

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use aya::maps::lpm_trie::Key;
use aya::maps::{DevMap, HashMap, LpmTrie, MapData};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::{Address, PrefixKey, State, local_bit};

use super::Program;
use super::lower::prefix_key;

pub(crate) struct PortTables {
    pub program: Arc<Program>,
    state: Mapped<State>,
    local: LpmTrie<MapData, PrefixKey, u8>,
    /// The keys of `local`, each with its length.
    local_keys: HashSet<(u32, PrefixKey)>,
    high_ports: HashMap<MapData, u32, u32>,
    exits: DevMap<MapData>,
}

fn parts(key: Key<PrefixKey>) -> (u32, PrefixKey) {
    (key.prefix_len(), key.data())
}

/// Tells a program which addresses may be the router's own.
pub(crate) fn set_local_filter(state: &State, addresses: impl Iterator<Item = Address>) {
    let mut filter = vec![0; state.local_filter.len()];
    for (word, bit) in
        addresses.map(|words| local_bit(words.iter().fold(0, |all, word| all ^ word)))
    {
        filter[word] |= bit;
    }
    state.local_filter.iter().zip(filter).for_each(|(word, bits)| word.set(bits));
}

impl PortTables {
    pub(crate) fn new(program: Arc<Program>) -> Result<Self> {
        let local: LpmTrie<_, _, _> = program.map("LOCAL")?;
        Ok(Self {
            state: program.state()?,
            local_keys: local.keys().map(|key| key.map(parts)).collect::<Result<_, _>>()?,
            local,
            high_ports: program.map("HIGH_PORTS")?,
            exits: program.map("EXITS")?,
            program,
        })
    }

    pub(crate) fn state(&self) -> &State {
        &self.state[0]
    }

    pub(crate) fn set_local_addresses(
        &mut self,
        addresses: impl Iterator<Item = IpAddr>,
    ) -> Result<()> {
        let wanted: HashSet<_> = addresses.map(|own| parts(prefix_key(0, own.into()))).collect();
        let changed: Vec<_> = wanted.symmetric_difference(&self.local_keys).copied().collect();
        for entry @ (length, data) in changed {
            if wanted.contains(&entry) {
                self.local.insert(&Key::new(length, data), 1, 0)?;
                self.local_keys.insert(entry);
            } else {
                self.local.remove(&Key::new(length, data))?;
                self.local_keys.remove(&entry);
            }
        }
        set_local_filter(self.state(), wanted.iter().map(|(_, key)| key.address));
        Ok(())
    }

    pub(crate) fn set_exit(&mut self, exit: u32, ifindex: u32) -> Result<()> {
        Ok(self.exits.set(exit, ifindex, None, 0)?)
    }

    /// Names the two ends of the fork. What is sent to one end comes out of the other.
    pub(crate) fn set_fork(&mut self, ends: [u32; 2]) -> Result<()> {
        if self.state().fork_ifindexes.each_ref().map(|end| end.get()) == ends {
            return Ok(());
        }
        let mut fork: DevMap<MapData> = self.program.map("FORK")?;
        (0..).zip(ends).try_for_each(|(place, end)| fork.set(place, end, None, 0))?;
        self.state().fork_ifindexes.iter().zip(ends).for_each(|(word, end)| word.set(end));
        Ok(())
    }

    /// Ties an interface to its ports, and to no others.
    pub(crate) fn bind(&mut self, ports: &[u8], ifindex: u32) -> Result<()> {
        let mut first = 0;
        for &port in ports.iter().rev() {
            self.set_exit(port.into(), ifindex)?;
            self.state().ports[usize::from(port)].next_on_lan.set(first);
            first = u32::from(port) + 1;
        }
        match (self.state[0].port_of_ifindex.get(ifindex as usize), first.checked_sub(1)) {
            (Some(entry), _) => entry.set(first),
            (None, Some(port)) => self.high_ports.insert(ifindex, port, 0)?,
            // It fails if the interface was never bound.
            (None, None) => _ = self.high_ports.remove(&ifindex),
        }
        Ok(())
    }
}
