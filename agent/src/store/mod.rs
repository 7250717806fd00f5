//! The rules of both epochs: in memory, on disk and in the program's maps.

mod files;

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::{Banks, LAYOUT, State};
use sidestep_linux::mount_bpffs;
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::{Delta, Wire};

pub(crate) use self::files::Files;
use self::files::Saved;
use crate::Config;
use crate::rules::Rules;
use crate::xdp::{Identity, Program, Tables};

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
        let mut saved = files.load()?;
        let mut slots = [None, None];
        for slot in saved.slots.into_iter().flatten() {
            slots[slot as usize] = Some(Arc::new(files.load_rules(slot)?));
        }
        // An earlier release saved such rules beside FRR. A controller's plan replaces them.
        if slots.iter().flatten().any(|rules| rules.ir.wire != Wire::Own) {
            (slots, saved.slots) = Default::default();
        }
        let mut store = Self { files, saved, slots, maps: None };
        if config.switch.is_none() {
            store.load_program(config)?;
        }
        store.switch_to(store.saved.clone())?;
        Ok(store)
    }

    fn load_program(&mut self, config: &Config) -> Result<()> {
        mount_bpffs(&config.pins())?;
        let program = Arc::new(Program::open(config, &config.pins(), self.saved.program.as_ref())?);
        let (state, mut tables) = (program.state()?, Tables::new(&program, config)?);
        if !program.is_adopted {
            // A new build takes over with the saved rules in place.
            state[0].layout.set(LAYOUT);
            for (slot, rules) in (0..).zip(&self.slots) {
                if let Some(rules) = rules {
                    tables.fill(&state[0], slot, None, rules)?;
                    tables.start_services(&state[0], None, rules)?;
                }
            }
            self.saved.replaced = self.saved.program.replace(program.identity.clone());
        }
        self.maps = Some(Maps { program, state, tables });
        Ok(())
    }

    pub(crate) fn program(&self) -> Option<&Arc<Program>> {
        self.maps.as_ref().map(|maps| &maps.program)
    }

    /// A program of ours that some interface may still run.
    pub(crate) fn replaced_program(&self) -> Option<&Identity> {
        self.saved.replaced.as_ref()
    }

    pub(crate) fn rules_for(&self, epoch: Epoch) -> Option<&Arc<Rules>> {
        self.slots[self.saved.slots?[epoch.index()] as usize].as_ref()
    }

    /// What hosts' packets get.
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

    pub(crate) fn raise_election_id(&mut self, election_id: u64) -> Result<()> {
        if election_id <= self.saved.election_id {
            return Ok(());
        }
        self.switch_to(Saved { election_id, ..self.saved.clone() })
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
        self.files.save_rules(spare, &rules)?;
        self.slots[spare as usize] = Some(Arc::new(rules));

        // With no old rules to keep, the new ones serve both epochs at once.
        let mut slots = self.saved.slots.unwrap_or([spare; 2]);
        slots[epoch.index()] = spare;
        self.switch_to(Saved {
            slots: Some(slots),
            ingress_epoch: epoch.other(),
            version: version + 1,
            ..self.saved.clone()
        })
    }

    pub(crate) fn commit(&mut self, ingress_epoch: Epoch) -> Result<()> {
        self.switch_to(Saved { ingress_epoch, ..self.saved.clone() })
    }

    pub(crate) fn settle(&mut self) -> Result<()> {
        let Some(slots) = self.saved.slots.filter(|_| !self.is_settled()) else { return Ok(()) };
        let slots = Some([slots[self.ingress_epoch().index()]; 2]);
        self.switch_to(Saved { slots, ..self.saved.clone() })?;
        if let Some(maps) = &mut self.maps {
            maps.tables.retire();
        }
        Ok(())
    }

    fn switch_to(&mut self, saved: Saved) -> Result<()> {
        self.files.save(&saved)?;
        if let Some(maps) = &self.maps {
            let banks = Banks::new(saved.ingress_epoch.into(), saved.slots.unwrap_or_default());
            maps.state[0].banks.set(banks.0);
        }
        self.saved = saved;
        Ok(())
    }
}
