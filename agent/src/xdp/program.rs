//! Loads the program and pins it, or finds the one that an earlier agent left running.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use anyhow::{Context, Result};
use aya::maps::{Map, MapData};
use aya::programs::{ProgramFd, ProgramInfo, Xdp, loaded_programs};
use serde::{Deserialize, Serialize};
use sidestep_dataplane_ebpf::loader::{Mapped, ROUTER_OBJECT, load, new_loader};
use sidestep_dataplane_ebpf::router::{HISTORY_WORDS, LAYOUT, State};

use super::index::Room;
use super::lower::Capacity;
use crate::Config;

pub(crate) const MAX_ADVICE: usize = 4096;

const NAME: &str = "sidestep";

/// Enough to know a loaded program again, and to tell whether this agent would load the same.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub id: u32,
    /// The kernel's hash of its instructions: an id alone may be reused after a reboot.
    tag: u64,
    layout: u32,
    /// A hash of the object and the map sizes.
    build: u64,
}

impl Identity {
    /// The program, if the kernel still has it.
    fn find(&self, pin_dir: &Path) -> Option<ProgramInfo> {
        let is_it = |info: &ProgramInfo| (info.id(), info.tag()) == (self.id, self.tag);
        // Under `ip netns exec` the pins vanish with the process, but interfaces keep the program.
        let pinned = ProgramInfo::from_pin(pin_dir.join(NAME)).ok().filter(is_it);
        pinned.or_else(|| loaded_programs().flatten().find(is_it))
    }
}

pub(crate) struct Program {
    pub identity: Identity,
    /// Whether its maps already hold the saved rules.
    pub is_adopted: bool,
    fd: ProgramFd,
    maps: HashMap<String, u32>,
}

impl Program {
    pub(crate) fn open(
        config: &Config,
        pin_dir: &Path,
        earlier: Option<&Identity>,
    ) -> Result<Self> {
        let mut hasher = DefaultHasher::new();
        hasher.write(ROUTER_OBJECT);
        for size in
            [config.max_rules, config.max_prefixes, config.fast_prefixes, config.max_hitless]
        {
            hasher.write_u32(size);
        }
        let build = hasher.finish();

        let same = earlier.filter(|earlier| (earlier.layout, earlier.build) == (LAYOUT, build));
        if let Some(running) = same.and_then(|identity| identity.find(pin_dir)) {
            return Self::describe(&running, build, true);
        }
        let capacity = Capacity::for_rules(config.max_rules);
        let index = Room::of(2, config.fast_prefixes);
        let mut loader = new_loader();
        loader
            .map_max_entries("LABEL_TABLE", 2 * capacity.entries)
            .map_max_entries("LISTS", 2 * capacity.lists)
            .map_max_entries("PREFIXES", 2 * config.max_prefixes)
            .map_max_entries("SPANS", index.spans)
            .map_max_entries("BUCKETS", index.buckets)
            .map_max_entries("HISTORY", 2 * config.max_hitless * HISTORY_WORDS)
            .map_max_entries("ADVICE", MAX_ADVICE as u32);
        let mut object = load(&mut loader, ROUTER_OBJECT)?;
        let program: &mut Xdp =
            object.program_mut(NAME).context("the object has no program")?.try_into()?;
        let loaded = Self::describe(&program.info()?, build, false)?;

        unpin(pin_dir)?;
        program.pin(pin_dir.join(NAME)).context("cannot pin the XDP program")?;
        for (name, map) in object.maps().filter(|(name, _)| !name.starts_with('.')) {
            map.pin(pin_dir.join(name)).with_context(|| format!("cannot pin the map {name}"))?;
        }
        Ok(loaded)
    }

    fn describe(info: &ProgramInfo, build: u64, is_adopted: bool) -> Result<Self> {
        let mut maps = HashMap::new();
        for id in info.map_ids()?.unwrap_or_default() {
            maps.insert(
                MapData::from_id(id)?.info()?.name_as_str().unwrap_or_default().to_owned(),
                id,
            );
        }
        let identity = Identity { id: info.id(), tag: info.tag(), layout: LAYOUT, build };
        Ok(Self { identity, is_adopted, fd: info.fd()?, maps })
    }

    pub(crate) fn state(&self) -> Result<Mapped<State>> {
        Mapped::new(&self.map_data("STATE")?)
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub(super) fn map_data(&self, name: &str) -> Result<MapData> {
        Ok(MapData::from_id(*self.maps.get(name).with_context(|| format!("no map {name}"))?)?)
    }

    pub(crate) fn map<T: TryFrom<Map, Error = aya::maps::MapError>>(
        &self,
        name: &str,
    ) -> Result<T> {
        Ok(Map::from_map_data(self.map_data(name)?)?.try_into()?)
    }
}

/// Removes only what an agent pins: the folder may be shared.
pub(crate) fn unpin(pin_dir: &Path) -> Result<()> {
    const MAPS: &str = "STATE LABEL_TABLE LISTS PREFIXES ADVICE LOCAL HIGH_PORTS EXITS COUNTERS PUNTS ECHOES WORK OUTBOX AYA_LOGS \
                        SPANS BUCKETS DELIVERIES SOURCES HISTORY SERVICE_COUNTS FORK TAPS TAPPED_FRAME";
    /// Earlier releases pin the label table by this name.
    const OLD_LABEL_TABLE: &str = "ROWS";
    for name in MAPS.split(' ').chain([OLD_LABEL_TABLE, NAME]) {
        match std::fs::remove_file(pin_dir.join(name)) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
}
