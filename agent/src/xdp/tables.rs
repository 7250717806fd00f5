//! The maps that hold the rules.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aya::maps::lpm_trie::Key;
use aya::maps::{LpmTrie, MapData};
use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{Labels, PrefixKey, Row, State, ladder};
use sidestep_planner::ir::PrefixRule;

use super::Program;
use super::lower::{self, Capacity};
use crate::Config;
use crate::rules::Rules;
use sidestep_dataplane_ebpf::loader::Mapped;

/// After this long, no packet can still be reading a slot that went out of use.
const CERTAINLY_IDLE: Duration = Duration::from_millis(200);

pub(crate) struct Tables {
    capacity: Capacity,
    max_prefixes: u32,
    rows: Mapped<Row>,
    lists: Mapped<Labels>,
    prefixes: LpmTrie<MapData, PrefixKey, Labels>,
    retired: Instant,
}

pub(super) fn prefix_key(slot: u32, prefix: IpNet) -> Key<PrefixKey> {
    let (family, address) = lower::address(prefix.addr());
    Key::new(32 + u32::from(prefix.prefix_len()), PrefixKey { slot: slot as u16, family, address })
}

impl Tables {
    pub(crate) fn new(program: &Program, config: &Config) -> Result<Self> {
        let idle_for = if program.is_adopted { Duration::ZERO } else { CERTAINLY_IDLE };
        Ok(Self {
            capacity: Capacity::for_rules(config.max_rules),
            max_prefixes: config.max_prefixes,
            rows: Mapped::new(&program.map_data("ROWS")?)?,
            lists: Mapped::new(&program.map_data("LISTS")?)?,
            prefixes: program.map("PREFIXES")?,
            retired: Instant::now() - idle_for,
        })
    }

    /// Notes that a slot has just gone out of use.
    pub(crate) fn retire(&mut self) {
        self.retired = Instant::now();
    }

    fn wait_for_readers(&self) {
        const MEMBARRIER_CMD_GLOBAL: libc::c_int = 1;
        let Some(left) = CERTAINLY_IDLE.checked_sub(self.retired.elapsed()) else { return };
        // SAFETY: the call takes only integers. It waits out an RCU grace period, and XDP programs
        // run inside RCU read sections.
        if unsafe { libc::syscall(libc::SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
            std::thread::sleep(left);
        }
    }

    /// Fills a slot that no packet uses. `held` is what it holds now, if that is known.
    pub(crate) fn fill(
        &mut self,
        state: &State,
        slot: u32,
        held: Option<&Rules>,
        rules: &Rules,
    ) -> Result<()> {
        let (first_row, first_list) = (slot * self.capacity.rows, slot * self.capacity.lists);
        let image = lower::lower(rules, self.capacity, first_list)?;
        let count = rules.ir.prefixes.len();
        ensure!(
            count <= self.max_prefixes as usize,
            "the plan has {count} prefixes, and the maps hold {}; restart the agent with --max-prefixes {count}",
            self.max_prefixes
        );

        self.wait_for_readers();
        self.rows.write(first_row as usize, &image.rows);
        self.lists.write(first_list as usize, &image.lists);
        let settings = &state.slots[slot as usize];
        settings.first_row.set(first_row);
        settings.row_shift.set(image.shift);
        settings.sid.set(rules.ir.sid.get());
        settings.ladder.set_bits(ladder::IGP, rules.ir.ladder.igp);
        settings.ladder.set_bits(ladder::FAILURE_MESSAGES, rules.ir.ladder.failure_messages);
        settings.ladder.set_bits(ladder::CUT_U_TURNS, rules.ir.ladder.cut_u_turns);
        for (id, port) in rules.ir.port_ids() {
            let limit = port.peer.as_ref().map_or(0, |peer| peer.max_depth.get());
            settings.max_depth[usize::from(rules.number(id))].set(limit.into());
        }
        self.fill_prefixes(slot, held.map(|held| &held.ir.prefixes[..]), &rules.ir.prefixes)
    }

    fn fill_prefixes(
        &mut self,
        slot: u32,
        held: Option<&[PrefixRule]>,
        wanted: &[PrefixRule],
    ) -> Result<()> {
        let find = |table: &[PrefixRule], rule: &PrefixRule| {
            table.binary_search_by_key(&rule.prefix, |r| r.prefix).ok()
        };
        let stale: Vec<_> = match held {
            Some(held) => held
                .iter()
                .filter(|rule| find(wanted, rule).is_none())
                .map(|rule| prefix_key(slot, rule.prefix))
                .collect(),
            None => self
                .prefixes
                .keys()
                .flatten()
                .filter(|key| u32::from(key.data().slot) == slot)
                .collect(),
        };
        for key in stale {
            self.prefixes.remove(&key)?;
        }
        let held = held.unwrap_or_default();
        for rule in
            wanted.iter().filter(|rule| find(held, rule).is_none_or(|at| held[at] != **rule))
        {
            let push =
                Labels { keep_waypoints: rule.keep_waypoints.into(), ..lower::labels(&rule.push) };
            self.prefixes.insert(&prefix_key(slot, rule.prefix), push, 0)?;
        }
        Ok(())
    }
}
