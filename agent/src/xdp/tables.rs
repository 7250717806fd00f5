//! The maps that hold the rules.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use aya::maps::{LpmTrie, MapData, PerCpuArray, PerCpuValues};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::{
    Bucket, LabelEntry, Labels, PrefixKey, ServiceCounters, Slot, Span, State, ladder,
};
use sidestep_planner::ir::{MAX_HITLESS, PrefixRule};

use super::Program;
use super::index::{Index, Room};
use super::lower::{self, Capacity, prefix_key};
use crate::Config;
use crate::rules::Rules;

/// After this long, no packet can still be reading a slot that went out of use.
const CERTAINLY_IDLE: Duration = Duration::from_millis(200);

pub(crate) struct Tables {
    capacity: Capacity,
    max_prefixes: u32,
    entries: Mapped<LabelEntry>,
    lists: Mapped<Labels>,
    prefixes: LpmTrie<MapData, PrefixKey, Labels>,
    /// When a slot last went out of use.
    retired: Instant,
    /// These two are mapped only while they are written, since they are large and mostly empty.
    spans: MapData,
    buckets: MapData,
    fast_prefixes: u32,
    max_hitless: u32,
    service_counts: PerCpuArray<MapData, ServiceCounters>,
}

impl Tables {
    pub(crate) fn new(program: &Program, config: &Config) -> Result<Self> {
        let idle_for = if program.is_adopted { Duration::ZERO } else { CERTAINLY_IDLE };
        Ok(Self {
            capacity: Capacity::for_rules(config.max_rules),
            max_prefixes: config.max_prefixes,
            entries: Mapped::new(&program.map_data("LABEL_TABLE")?)?,
            lists: Mapped::new(&program.map_data("LISTS")?)?,
            prefixes: program.map("PREFIXES")?,
            retired: Instant::now() - idle_for,
            spans: program.map_data("SPANS")?,
            buckets: program.map_data("BUCKETS")?,
            fast_prefixes: config.fast_prefixes,
            max_hitless: config.max_hitless,
            service_counts: program.map("SERVICE_COUNTS")?,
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
        let (first_entry, first_list) = (slot * self.capacity.entries, slot * self.capacity.lists);
        let image = lower::lower(rules, self.capacity, first_list)?;
        self.check_room(rules)?;
        self.wait_for_readers();
        self.entries.write(first_entry as usize, &image.entries);
        self.lists.write(first_list as usize, &image.lists);
        let settings = &state.slots[slot as usize];
        settings.first_entry.set(first_entry);
        settings.hash_shift.set(image.hash_shift);
        settings.sid.set(rules.ir.sid.get());
        for (service, list) in image.copies {
            settings.copies[usize::from(service)].set(list);
        }
        settings.ladder.set_bits(ladder::IGP, rules.ir.ladder.igp);
        settings.ladder.set_bits(ladder::FAILURE_MESSAGES, rules.ir.ladder.failure_messages);
        settings.ladder.set_bits(ladder::CUT_U_TURNS, rules.ir.ladder.cut_u_turns);
        for (id, port) in rules.ir.port_ids() {
            let limit = port.peer.as_ref().map_or(0, |peer| peer.max_depth.get());
            settings.max_depth[usize::from(rules.number(id))].set(limit.into());
        }
        self.fill_spans(settings, slot, rules)?;
        self.fill_prefixes(slot, held, rules)
    }

    fn check_room(&self, rules: &Rules) -> Result<()> {
        let count = rules.ir.prefixes.len();
        ensure!(
            count <= self.max_prefixes as usize,
            "the plan has {count} prefixes, and the maps hold {}; restart the agent with --max-prefixes {count}",
            self.max_prefixes
        );

        let count = rules.ir.hitless.len();
        ensure!(
            count <= self.max_hitless as usize
                && rules.services.iter().all(|&it| u32::from(it) < 2 * self.max_hitless),
            "the plan has {count} hitless policies here, and the maps hold {}; restart the agent with --max-hitless {MAX_HITLESS}",
            self.max_hitless
        );
        Ok(())
    }

    /// Starts afresh the services of `rules` that `running` does not have.
    pub(crate) fn start_services(
        &mut self,
        state: &State,
        running: Option<&Rules>,
        rules: &Rules,
    ) -> Result<()> {
        let is_new =
            |number: &&u8| running.is_none_or(|running| !running.services.contains(number));
        for &number in rules.services.iter().filter(is_new) {
            let service = &state.services[usize::from(number)];
            // The numbers start at random, or the egress might take the packets after a reboot for
            // old ones.
            service.next_number.set(fastrand::u64(..));
            service.missed_since.iter().for_each(|since| since.set(0));
            let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)?;
            let zeros = PerCpuValues::try_from(vec![ServiceCounters::default(); cpus])?;
            self.service_counts.set(number.into(), zeros, 0)?;
        }
        Ok(())
    }

    fn fill_spans(&self, settings: &Slot, slot: u32, rules: &Rules) -> Result<()> {
        let count = rules.ir.prefixes.len();
        let fits = count <= self.fast_prefixes as usize;
        if !fits {
            tracing::warn!(
                "{count} prefixes are looked up slowly; restart the agent with --fast-prefixes {count}"
            );
        }
        let (mut spans, mut buckets) =
            (Mapped::<Span>::new(&self.spans)?, Mapped::<Bucket>::new(&self.buckets)?);
        let mut first = Room::of(slot, self.fast_prefixes);
        for (table, is_ipv6) in settings.spans.iter().zip([false, true]) {
            let is_indexed = |it: &&PrefixRule| fits && it.prefix.addr().is_ipv6() == is_ipv6;
            let prefixes = rules.ir.prefixes.iter().filter(is_indexed);
            let index =
                Index::new(first, prefixes.map(|it| (it.prefix, lower::span_action(rules, it))));
            spans.write(first.spans as usize, &index.spans);
            buckets.write(first.buckets as usize, &index.buckets);
            index.describe(table);
            first = index.end();
        }
        Ok(())
    }

    fn fill_prefixes(&mut self, slot: u32, held: Option<&Rules>, wanted: &Rules) -> Result<()> {
        let entry = |rules: &Rules, rule: &PrefixRule| {
            let at = rules.ir.prefixes.binary_search_by_key(&rule.prefix, |it| it.prefix).ok()?;
            Some(lower::prefix(rules, &rules.ir.prefixes[at]))
        };
        let stale: Vec<_> = match held {
            Some(held) => {
                let gone = held.ir.prefixes.iter().filter(|rule| entry(wanted, rule).is_none());
                gone.map(|rule| prefix_key(slot, rule.prefix)).collect()
            }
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
        for rule in &wanted.ir.prefixes {
            let push = lower::prefix(wanted, rule);
            if held.and_then(|held| entry(held, rule)) != Some(push) {
                self.prefixes.insert(&prefix_key(slot, rule.prefix), push, 0)?;
            }
        }
        Ok(())
    }
}
