//! The devmaps that send a hitless packet out of two ports.

use anyhow::{Context, Result};
use aya::maps::{DevMap, MapData};
use aya::programs::{ProgramFd, loaded_programs};
use sidestep_dataplane_ebpf::router::{COPY_PROGRAM_EXITS, State, fork_key, wiring};

use super::Program;

/// Opened only while some policy needs them.
pub(crate) struct Forks<'a> {
    program: &'a Program,
    copy_programs: [ProgramFd; 2],
}

impl<'a> Forks<'a> {
    /// Gives each pair of ports a fork, those that come first before the others.
    pub(crate) fn set(
        program: &'a Program,
        state: &State,
        pairs: &[[u8; 2]],
        relay: Option<u32>,
    ) -> Result<()> {
        let keys: Vec<_> = pairs.iter().take(state.forks.len()).copied().map(fork_key).collect();
        state.forks.iter().filter(|fork| !keys.contains(&fork.get())).for_each(|fork| fork.set(0));
        if pairs.is_empty() {
            return Ok(());
        }
        let forks = Self::open(program)?;
        for (pair, key) in pairs.iter().zip(keys) {
            let find = |key| state.forks.iter().position(|fork| fork.get() == key);
            let fork = find(key).or_else(|| find(0)).context("no fork is free")?;
            let exits = pair.map(|number| {
                let port = &state.ports[usize::from(number)];
                let is_relayed = port.wiring.get() & wiring::NO_REDIRECTS != 0;
                Some(port.ifindex.get())
                    .filter(|&it| it != 0)
                    .and_then(|it| if is_relayed { relay } else { Some(it) })
            });
            forks.point(fork, exits)?;
            state.forks[fork].set(key);
        }
        Ok(())
    }

    fn open(program: &'a Program) -> Result<Self> {
        let exits: DevMap<MapData> = program.map("EXITS")?;
        let [first, second] = COPY_PROGRAM_EXITS.map(|exit| {
            let id = exits.get(exit, 0)?.prog_id.context("a copy has no program")?.get();
            let info = loaded_programs().flatten().find(|info| info.id() == id);
            anyhow::Ok(info.context("a copy's program has gone")?.fd()?)
        });
        Ok(Self { program, copy_programs: [first?, second?] })
    }

    /// A port with no interface is dead, so its copy is never sent.
    fn point(&self, fork: usize, exits: [Option<u32>; 2]) -> Result<()> {
        let mut map: DevMap<MapData> = self.program.map(&format!("FORK{fork}"))?;
        for (copy, (ifindex, program)) in (0..).zip(exits.into_iter().zip(&self.copy_programs)) {
            let held = map.get(copy, 0).ok().map(|entry| entry.if_index);
            if let Some(ifindex) = ifindex.filter(|&wanted| Some(wanted) != held) {
                map.set(copy, ifindex, Some(program), 0)?;
            }
        }
        Ok(())
    }
}
