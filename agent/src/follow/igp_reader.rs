//! Follows one link-state protocol of a daemon, through the daemon's starts and stops.

use std::time::{Duration, Instant};

use anyhow::Context;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::Protocol;

use super::connection::ask_over;
use super::schedule::{AT_REST, BIRD_AFTER, FRR_AFTER, RECONNECT, Schedule};
use crate::trouble::Trouble;
use crate::{LinkStateReader, RoutingDaemon};

/// With no neighbour there is no port, and no update is seen. The daemon is then asked this often.
const WITHOUT_NEIGHBOURS: Duration = Duration::from_millis(500);
/// A protocol that has not started this long after the agent is looked for less often.
const START_UP: Duration = Duration::from_secs(30);
const WHILE_ABSENT: Duration = Duration::from_secs(5);

/// One protocol at one moment.
pub(crate) struct IgpState {
    pub protocol: Protocol,
    /// The neighbours whose adjacencies are up.
    pub neighbours: Vec<Neighbour>,
    /// `None` if the database is as it was.
    pub databases: Option<Vec<Database>>,
}

pub(super) struct IgpReader<'a> {
    daemon: &'a RoutingDaemon,
    protocol: Protocol,
    pub schedule: Schedule,
    reader: Option<Box<dyn LinkStateReader>>,
    started: Instant,
    has_run: bool,
    /// Whether some router has segment routing. `None` until that is known.
    pub uses_labels: Option<bool>,
    of_daemon: Trouble,
    of_database: Trouble,
    /// What was assumed in reading the last database.
    warnings: Vec<String>,
}

impl<'a> IgpReader<'a> {
    pub(super) fn new(daemon: &'a RoutingDaemon, protocol: Protocol) -> Self {
        let is_frr = matches!(daemon, RoutingDaemon::Frr(_));
        Self {
            daemon,
            protocol,
            schedule: Schedule::new(Instant::now(), if is_frr { &FRR_AFTER } else { &BIRD_AFTER }),
            reader: None,
            started: Instant::now(),
            has_run: false,
            uses_labels: None,
            of_daemon: Trouble::default(),
            of_database: Trouble::default(),
            warnings: Vec::new(),
        }
    }

    pub(super) fn has_daemon_gone(&self) -> bool {
        self.reader.as_ref().is_some_and(|reader| reader.has_gone())
    }

    /// Returns how long it may rest, and what it has learnt.
    pub(super) fn ask(&mut self) -> (Duration, Option<IgpState>) {
        let daemon = self.daemon;
        let protocol = self.protocol;
        let name = daemon.name();
        let reader = self.reader.take().map_or_else(|| daemon.connect(protocol), |it| Ok(Some(it)));
        let connected = match reader {
            Ok(None) if !self.has_run => {
                self.uses_labels = Some(false);
                let is_early = self.started.elapsed() < START_UP;
                return (if is_early { WITHOUT_NEIGHBOURS } else { WHILE_ABSENT }, None);
            }
            outcome => outcome.and_then(|reader| reader.context("it has stopped")),
        };
        let ask = |reader: &mut Box<dyn LinkStateReader>| {
            let text = reader.changed_database()?;
            Ok((text.map(|text| reader.read_database(&text)), reader.neighbours()?))
        };
        let answer = ask_over(&mut self.reader, || connected, ask);
        let what = format!("cannot follow {name}'s {protocol}");
        let Some((read, neighbours)) = self.of_daemon.note(&what, answer) else {
            return (RECONNECT, None);
        };
        self.has_run = true;
        let what = format!("cannot read {name}'s database of {protocol}");
        let databases = read.and_then(|read| self.of_database.note(&what, read));
        if let Some(databases) = &databases {
            let all: Vec<_> = databases.iter().flat_map(|it| it.warnings.clone()).collect();
            for new in all.iter().filter(|warning| !self.warnings.contains(warning)) {
                tracing::info!("in {name}'s database of {protocol}: {new}");
            }
            self.warnings = all;
            self.uses_labels =
                Some(databases.iter().flat_map(|it| &it.nodes).any(|it| it.block.is_some()));
        }
        let rest = if neighbours.is_empty() { WITHOUT_NEIGHBOURS } else { AT_REST };
        (rest, Some(IgpState { protocol, neighbours, databases }))
    }
}
