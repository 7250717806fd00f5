//! The router's rules, and the steps by which a controller changes them.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::{Banks, LAYOUT};
use sidestep_planner::ir::Delta;
use tokio::sync::broadcast;

use crate::Config;
use crate::advice::Exchange;
use crate::api::Event;
use crate::igp::Igp;
use crate::interfaces::Interfaces;
use crate::ports::{Board, Cause, Health, Ports};
use crate::rules::Rules;
use crate::slow::Outlet;
use crate::store::{Saved, Store};
use crate::xdp::{PortTables, Program, Tables};
use sidestep_linux::{Netlink, mount_bpffs};

/// The caller's picture of this router is out of date.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct OutOfStep(pub String);

pub(crate) struct Router {
    pub config: Arc<Config>,
    pub saved: Saved,
    pub board: Arc<Board>,
    /// Absent beside a software switch.
    pub tables: Option<Tables>,
    pub ports: Ports,
    pub exchange: Exchange,
    pub outlet: Outlet,
    pub netlink: Netlink,
    pub events: broadcast::Sender<Event>,
    igp: Igp,
    store: Store,
    slots: [Option<Arc<Rules>>; 2],
}

impl Config {
    pub(crate) fn pins(&self) -> PathBuf {
        self.pin_dir.clone().unwrap_or_else(|| self.run_dir.join("bpf"))
    }
}

impl Router {
    /// Adopts what an earlier agent left, if anything.
    pub(crate) fn open(config: Config) -> Result<Self> {
        let config = Arc::new(config);
        let store = Store::open(&config.state_dir)?;
        std::fs::create_dir_all(&config.run_dir)
            .with_context(|| format!("cannot create {}", config.run_dir.display()))?;
        let mut saved = store.load()?;
        let mut slots = [None, None];
        for slot in saved.slots.into_iter().flatten() {
            slots[slot as usize] = Some(Arc::new(store.load_rules(slot)?));
        }

        let (tables, state) = if config.switch.is_some() {
            (None, Mapped::private()?)
        } else {
            mount_bpffs(&config.pins())?;
            let program = Program::open(&config, &config.pins(), saved.program.as_ref())?;
            let (mut tables, state) = Tables::new(Arc::new(program), &config)?;
            if !tables.program.is_adopted {
                // A new build takes over with the saved rules in place.
                state[0].layout.set(LAYOUT);
                for (slot, rules) in (0..).zip(&slots) {
                    rules.iter().try_for_each(|rules| tables.fill(&state[0], slot, None, rules))?;
                }
                saved.replaced = saved.program.replace(tables.program.identity.clone());
            }
            (Some(tables), state)
        };
        let netlink = Netlink::open()?;
        let board = Arc::new(Board::new(state, &config, &netlink)?);
        let outdated = saved.replaced.as_ref().and_then(|old| old.find(&config.pins()));
        let interfaces = tables.as_ref().map(|tables| {
            let tables = PortTables::new(tables.program.clone())?;
            Interfaces::new(config.clone(), tables, outdated.map(|program| program.id()))
        });
        let mut router = Self {
            ports: Ports::new(board.clone(), interfaces.transpose()?)?,
            board,
            tables,
            igp: Igp::new(&config)?,
            exchange: Exchange::default(),
            outlet: Outlet::open()?,
            netlink,
            events: broadcast::channel(256).0,
            saved: saved.clone(),
            config,
            store,
            slots,
        };
        router.switch_to(saved)?;
        router.follow_rules();
        Ok(router)
    }

    pub(crate) fn rules_for(&self, epoch: u32) -> Option<&Arc<Rules>> {
        self.slots[self.saved.slots?[epoch as usize & 1] as usize].as_ref()
    }

    /// What hosts' packets get.
    pub(crate) fn running(&self) -> Option<&Arc<Rules>> {
        self.rules_for(self.saved.ingress_epoch)
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.saved.slots.is_none_or(|[first, second]| first == second)
    }

    /// False if a controller with a higher election id has been here.
    pub(crate) fn admit(&mut self, election_id: u64) -> Result<bool> {
        if election_id > self.saved.election_id {
            self.switch_to(Saved { election_id, ..self.saved.clone() })?;
        }
        Ok(election_id == self.saved.election_id)
    }

    pub(crate) fn stage(&mut self, epoch: u32, delta: Delta) -> Result<()> {
        ensure!(self.is_settled(), OutOfStep("earlier rules are staged; settle first".into()));
        let running = self.running().cloned();
        let changes = delta.changes();
        let ir = delta.apply(running.as_ref().map(|rules| &rules.ir))?;
        let rules = Rules::numbered(ir, running.as_deref())?;

        let spare = self.saved.slots.map_or(0, |[slot, _]| 1 - slot);
        let held = self.slots[spare as usize].take();
        if let Some(tables) = &mut self.tables {
            tables.fill(self.board.state(), spare, held.as_deref(), &rules)?;
        }
        self.store.save_rules(spare, &rules)?;
        self.slots[spare as usize] = Some(Arc::new(rules));

        // With no old rules to keep, the new ones serve both epochs at once.
        let mut slots = self.saved.slots.unwrap_or([spare; 2]);
        slots[epoch as usize] = spare;
        let version = self.saved.version + 1;
        self.switch_to(Saved {
            slots: Some(slots),
            ingress_epoch: 1 - epoch,
            version,
            ..self.saved.clone()
        })?;
        self.follow_rules();
        self.publish("rules", "", format!("version {version}: {changes} rules changed"));
        Ok(())
    }

    pub(crate) fn commit(&mut self, ingress_epoch: u32) -> Result<()> {
        self.switch_to(Saved { ingress_epoch, ..self.saved.clone() })?;
        self.follow_rules();
        self.publish("commit", "", format!("epoch {ingress_epoch}"));
        Ok(())
    }

    pub(crate) fn settle(&mut self) -> Result<()> {
        let Some(slots) = self.saved.slots.filter(|_| !self.is_settled()) else { return Ok(()) };
        let slots = Some([slots[self.saved.ingress_epoch as usize]; 2]);
        self.switch_to(Saved { slots, ..self.saved.clone() })?;
        self.tables.iter_mut().for_each(Tables::retire);
        self.follow_rules();
        self.review_advice(true);
        Ok(())
    }

    fn switch_to(&mut self, saved: Saved) -> Result<()> {
        self.store.save(&saved)?;
        let banks = Banks::new(saved.ingress_epoch, saved.slots.unwrap_or_default());
        self.board.state().banks.set(banks.0);
        self.saved = saved;
        Ok(())
    }

    /// Keeps the ports of both epochs' rules in service, and no others.
    fn follow_rules(&mut self) {
        let epochs = [self.saved.ingress_epoch, 1 - self.saved.ingress_epoch];
        let in_use: Vec<_> =
            epochs.into_iter().filter_map(|epoch| self.rules_for(epoch).cloned()).collect();
        if let Some(newest) = in_use.last() {
            self.board.set_probes(newest.ir.probes);
        }
        let wanted =
            in_use.iter().flat_map(|rules| rules.numbers.iter().copied().zip(&rules.ir.ports));
        let running = self.running().cloned();
        if let (Some(interfaces), Some(running)) = (&mut self.ports.interfaces, running) {
            interfaces.route(&running);
        }
        self.ports.want(wanted.collect());
        self.write_routes();
        self.report_ports();
    }

    /// Returns whether there are more to write.
    pub(crate) fn write_routes(&mut self) -> bool {
        self.ports.interfaces.as_mut().is_some_and(Interfaces::write_routes)
    }

    pub(crate) fn reconcile_ports(&mut self) {
        self.ports.reconcile();
        self.report_ports();
    }

    /// Tells the controller, the IGP and the log what the liveness map already says.
    pub(crate) fn report_ports(&mut self) {
        let mut has_improved = false;
        for (number, before) in self.ports.take_changes() {
            let Some(port) = self.ports.get(number) else { continue };
            let interface = &port.wanted.interface;
            let state = port.cause(&self.board, number).map_or("up", Cause::describe);
            let was_up = matches!(before, Health::Up | Health::Suspect(_));
            let is_up = !port.has_failed();
            if is_up != was_up || before == Health::Starting {
                self.publish(if is_up { "port_up" } else { "port_down" }, interface, state.into());
                if port.faces_router() {
                    self.igp.report_link(interface, is_up);
                }
                has_improved |= is_up;
            } else {
                let kind = if port.health == Health::Up { "port_trusted" } else { "port_suspect" };
                self.publish(kind, interface, state.into());
            }
        }
        if has_improved {
            self.review_advice(true);
        }
        self.igp.report_silent(self.ports.links_that(|port| port.health == Health::Silent));
    }

    /// Takes the program off every interface, undoes every change, and forgets the rules.
    pub(crate) fn dismantle(mut self) -> Result<()> {
        self.ports.want(Default::default());
        self.ports.interfaces.iter_mut().try_for_each(Interfaces::dismantle)?;
        self.store.clear();
        crate::xdp::unpin(&self.config.pins())
    }
}
