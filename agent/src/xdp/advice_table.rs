//! The map that holds what neighbours have said.

use std::time::Duration;

use anyhow::Result;
use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, MapData};
use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{AdviceKey, AdviceKind, Labels};
use sidestep_linux::since_boot;
use sidestep_planner::Label;
use sidestep_planner::interpret::Advice;

use super::{Program, lower};

/// The traffic that a piece of advice is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Subject {
    pub port: u8,
    pub egress: Label,
    /// All of one family, or the part of the egress's prefixes that is cut off.
    pub prefix: IpNet,
}

pub(crate) struct AdviceTable(LpmTrie<MapData, AdviceKey, Labels>);

impl AdviceTable {
    /// Starts empty: neighbours repeat what still holds.
    pub(crate) fn new(program: &Program) -> Result<Self> {
        let mut map: LpmTrie<_, _, _> = program.map("ADVICE")?;
        for key in map.keys().collect::<Result<Vec<_>, _>>()? {
            map.remove(&key)?;
        }
        Ok(Self(map))
    }

    pub(crate) fn set(
        &mut self,
        subject: &Subject,
        said: Option<&Advice>,
        lifetime: Duration,
    ) -> Result<()> {
        let (family, address) = lower::address(subject.prefix.addr());
        let data =
            AdviceKey { egress: subject.egress.get(), port: subject.port.into(), family, address };
        let key = Key::new(64 + u32::from(subject.prefix.prefix_len()), data);
        let (kind, stack) = match said {
            None => return Ok(self.0.remove(&key)?),
            Some(Advice::Blocked) => (AdviceKind::Blocked, &[][..]),
            Some(Advice::Detour(stack)) => (AdviceKind::Detour, &stack[..]),
            Some(Advice::UseIgp) => (AdviceKind::UseIgp, &[][..]),
        };
        let expires = (since_boot() + lifetime).as_secs() as u32 + 1;
        Ok(self.0.insert(
            &key,
            Labels { advice: kind as u8, expires, ..lower::labels(stack) },
            0,
        )?)
    }
}
