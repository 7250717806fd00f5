//! The rules of both epochs: in memory, on disk and in the program's maps.

mod files;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::{Banks, LAYOUT, State};
use sidestep_linux::mount_bpffs;
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::{Delta, Wire};

use self::files::Saved;
pub(crate) use self::files::{Files, set_aside};
use crate::Config;
use crate::rules::Rules;
use crate::trouble::Trouble;
use crate::xdp::{Program, Tables};

const SAVE_AGAIN_AFTER: Duration = Duration::from_secs(2);

/// The caller's picture of this router is out of date.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct OutOfStep(String);

pub(crate) struct RuleStore {
    files: Files,
    saved: Saved,
    slots: [Option<Arc<Rules>>; 2],
    /// Absent beside a software switch.
    maps: Option<Maps>,
    /// The slots whose files are behind.
    unsaved: [bool; 2],
    failed_to_save_at: Option<Instant>,
    saving: Trouble,
}

struct Maps {
    program: Arc<Program>,
    state: Mapped<State>,
    tables: Tables,
}

impl RuleStore {
    /// Adopts the rules and the program that an earlier agent left, if any.
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let files = Files::open(&config.state_dir)?;
        std::fs::create_dir_all(&config.run_dir)
            .with_context(|| format!("cannot create {}", config.run_dir.display()))?;
        files.refuse_newer_formats()?;
        let saved = files.load();
        let is_used = |slot| saved.slots.is_some_and(|used| used.contains(&(slot as u32)));
        let slots =
            [0, 1].map(|it| is_used(it).then(|| files.load_rules(it)).flatten().map(Arc::new));
        // An earlier release saved rules of the standard wire beside FRR.
        let is_usable =
            |slot: usize| slots[slot].as_ref().is_some_and(|it| it.ir.wire == Wire::Own);
        let is_whole = (0..2).all(|slot| !is_used(slot) || is_usable(slot));
        let mut store = Self {
            files,
            saved,
            slots,
            maps: None,
            unsaved: [false; 2],
            failed_to_save_at: None,
            saving: Trouble::default(),
        };
        if !is_whole {
            store.forget_rules();
        }
        if config.switch.is_none() {
            store.load_program(config)?;
        }
        store.switch_to(store.saved.clone());
        Ok(store)
    }

    /// The program that runs now goes on forwarding, until the controller has sent the rules again.
    fn forget_rules(&mut self) {
        tracing::warn!("the saved rules are of no use; waiting for the controller's");
        self.slots = [None, None];
        self.saved.slots = None;
        self.saved.program = None;
    }

    fn load_program(&mut self, config: &Config) -> Result<()> {
        mount_bpffs(&config.pins())?;
        let mut program = Program::open(config, &config.pins(), self.saved.program.as_ref())?;
        if program.is_adopted && program.state()?[0].switches.get() > self.saved.switches {
            self.forget_rules();
            program = Program::open(config, &config.pins(), None)?;
        }
        let state = program.state()?;
        let mut tables = Tables::new(&program, config)?;
        if !program.is_adopted {
            // A new build takes over with the saved rules in place.
            state[0].layout.set(LAYOUT);
            for (slot, rules) in (0..).zip(&self.slots) {
                if let Some(rules) = rules {
                    tables.fill(&state[0], slot, None, rules)?;
                    tables.start_services(&state[0], None, rules)?;
                }
            }
            self.saved.program = Some(program.identity.clone());
        }
        self.maps = Some(Maps { program: Arc::new(program), state, tables });
        Ok(())
    }

    pub(crate) fn program(&self) -> Option<&Arc<Program>> {
        self.maps.as_ref().map(|maps| &maps.program)
    }

    pub(crate) fn rules_for(&self, epoch: Epoch) -> Option<&Arc<Rules>> {
        self.slots[self.saved.slots?[epoch.index()] as usize].as_ref()
    }

    /// The rules that hosts' packets get.
    pub(crate) fn running(&self) -> Option<&Arc<Rules>> {
        self.rules_for(self.ingress_epoch())
    }

    /// Empty before the first plan.
    pub(crate) fn router_name(&self) -> String {
        self.running().map(|rules| rules.ir.name.clone()).unwrap_or_default()
    }

    pub(crate) fn ingress_epoch(&self) -> Epoch {
        self.saved.ingress_epoch
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.saved.slots.is_none_or(|[first, second]| first == second)
    }

    pub(crate) fn version(&self) -> u64 {
        self.saved.version
    }

    pub(crate) fn election_id(&self) -> u64 {
        self.saved.election_id
    }

    pub(crate) fn raise_election_id(&mut self, election_id: u64) {
        if election_id > self.saved.election_id {
            self.switch_to(Saved { election_id, ..self.saved.clone() });
        }
    }

    /// `base` is the version that the difference is from.
    pub(crate) fn stage(&mut self, epoch: Epoch, base: u64, delta: Delta) -> Result<()> {
        let version = self.saved.version;
        ensure!(
            base == version,
            OutOfStep(format!("the rules are at version {version}, not {base}"))
        );
        ensure!(self.is_settled(), OutOfStep("earlier rules are staged; settle first".into()));
        let running = self.running().cloned();
        let ir = delta.apply(running.as_ref().map(|rules| &rules.ir))?;
        let rules = Rules::numbered(ir, running.as_deref())?;

        let spare = self.saved.slots.map_or(0, |[slot, _]| 1 - slot);
        let held = self.slots[spare as usize].take();
        if let Some(Maps { tables, state, .. }) = &mut self.maps {
            tables.fill(&state[0], spare, held.as_deref(), &rules)?;
            tables.start_services(&state[0], running.as_deref(), &rules)?;
        }
        self.unsaved[spare as usize] = true;
        self.slots[spare as usize] = Some(Arc::new(rules));

        // With no old rules to keep, the new ones serve both epochs at once.
        let mut slots = self.saved.slots.unwrap_or([spare; 2]);
        slots[epoch.index()] = spare;
        self.switch_to(Saved {
            slots: Some(slots),
            ingress_epoch: epoch.other(),
            version: version + 1,
            ..self.saved.clone()
        });
        Ok(())
    }

    pub(crate) fn commit(&mut self, ingress_epoch: Epoch) {
        self.switch_to(Saved { ingress_epoch, ..self.saved.clone() });
    }

    pub(crate) fn settle(&mut self) {
        let Some(slots) = self.saved.slots.filter(|_| !self.is_settled()) else { return };
        let slots = Some([slots[self.ingress_epoch().index()]; 2]);
        self.switch_to(Saved { slots, ..self.saved.clone() });
        if let Some(maps) = &mut self.maps {
            maps.tables.retire();
        }
    }

    /// The files are written before the maps, so they are behind the maps only if a write has
    /// failed.
    fn switch_to(&mut self, saved: Saved) {
        self.saved = Saved { switches: saved.switches + 1, ..saved };
        self.save();
        if let Some(maps) = &self.maps {
            let Saved { ingress_epoch, slots, switches, .. } = self.saved;
            maps.state[0].switches.set(switches);
            maps.state[0].banks.set(Banks::new(ingress_epoch.into(), slots.unwrap_or_default()).0);
        }
    }

    pub(crate) fn catch_up_files(&mut self) {
        if self.failed_to_save_at.is_some_and(|failed| failed.elapsed() >= SAVE_AGAIN_AFTER) {
            self.save();
        }
    }

    fn save(&mut self) {
        let mut write = || {
            for (slot, is_unsaved) in self.unsaved.iter_mut().enumerate().filter(|(_, it)| **it) {
                self.slots[slot].iter().try_for_each(|rules| self.files.save_rules(slot, rules))?;
                *is_unsaved = false;
            }
            self.files.save(&self.saved)
        };
        let written = write();
        let saved = self.saving.note("the rules are in use, but not saved", written);
        self.failed_to_save_at = saved.is_none().then(Instant::now);
    }
}
