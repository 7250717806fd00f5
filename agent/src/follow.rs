//! The threads that ask a routing daemon, so that a slow one holds nothing else up.
//!
//! A daemon announces no change. It is asked when a link-state update crosses a port or one of its
//! routes changes, and otherwise only now and then, since it may log each question.

use std::collections::HashSet;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::IpNet;
use sidestep_linux::read_sysctl;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::{Protocol, Via};
use tokio::sync::mpsc::UnboundedSender;

use crate::frr::Zebra;
use crate::trouble::Trouble;
use crate::{LinkStateReader, RoutingDaemon};

/// How often the count of updates is looked at, which is only a read of memory.
const GLANCE: Duration = Duration::from_millis(20);
/// Milliseconds from a sign of change to each question. FRR may not have read the update at first.
const FRR_AFTER: [u64; 3] = [5, 60, 400];
/// BIRD shows a change only after its next calculation, of which there is one a second.
const BIRD_AFTER: [u64; 6] = [5, 60, 400, 750, 1100, 2100];
/// zebra hears of a change only after the IGP's delay of SPF, which is up to a second by default.
const ZEBRA_AFTER: [u64; 9] = [5, 30, 60, 120, 250, 500, 1050, 1500, 2500];
const AT_REST: Duration = Duration::from_secs(10);
/// With no neighbour there is no port, and so no update is seen.
const WITHOUT_NEIGHBOURS: Duration = Duration::from_millis(500);
/// A protocol that has not started with the agent is looked for less often.
const START_UP: Duration = Duration::from_secs(30);
const WHILE_ABSENT: Duration = Duration::from_secs(5);
const RECONNECT: Duration = Duration::from_millis(250);

/// One protocol at one moment.
pub(crate) struct Igp {
    pub protocol: Protocol,
    /// Those whose adjacencies are up.
    pub neighbours: Vec<Neighbour>,
    /// `None` if the database is as it was.
    pub databases: Option<Vec<Database>>,
}

pub(crate) enum Report {
    Igp(Igp),
    /// The prefixes whose labelled routes the kernel has refused. The first comes once every
    /// protocol that runs has been heard from.
    Rejected(HashSet<IpNet>),
    Resolved(IpNet, Vec<Via>),
}

/// The threads end when this is dropped.
pub(crate) struct Follower {
    signs: Sender<()>,
    questions: Sender<IpNet>,
}

impl Follower {
    /// With no daemon, there is no thread.
    pub(crate) fn start(
        daemon: Option<RoutingDaemon>,
        updates_seen: impl Fn() -> u64 + Send + 'static,
        reports: UnboundedSender<Report>,
    ) -> Result<Self> {
        let ((signs, heard), (questions, asked)) = (channel(), channel());
        let Some(daemon) = daemon else { return Ok(Self { signs, questions }) };
        if let RoutingDaemon::Frr(folder) = daemon.clone() {
            let reports = reports.clone();
            let thread = std::thread::Builder::new().name("zebra".into());
            thread.spawn(move || resolve(&folder, &asked, &reports))?;
        }
        let thread = std::thread::Builder::new().name("igp".into());
        thread.spawn(move || follow(&daemon, &heard, updates_seen, &reports))?;
        Ok(Self { signs, questions })
    }

    /// Something suggests that an IGP has changed.
    pub(crate) fn suspect_change(&self) {
        // A send fails only while the agent is stopping.
        _ = self.signs.send(());
    }

    /// Returns whether there is a zebra to answer.
    pub(crate) fn resolve(&self, prefix: IpNet) -> bool {
        self.questions.send(prefix).is_ok()
    }
}

/// Uses a connection, which is made if there is none, and dropped if it fails.
fn with<C, T>(
    connection: &mut Option<C>,
    connect: impl FnOnce() -> Result<C>,
    ask: impl FnOnce(&mut C) -> Result<T>,
) -> Result<T> {
    let mut open = connection.take().map_or_else(connect, Ok)?;
    ask(&mut open).inspect(|_| *connection = Some(open))
}

fn resolve(folder: &Path, asked: &Receiver<IpNet>, reports: &UnboundedSender<Report>) {
    let (mut zebra, mut trouble) = (None, Trouble::default());
    for prefix in asked {
        while !reports.is_closed() {
            let started = Instant::now();
            let vias = with(&mut zebra, || Zebra::connect(folder), |zebra| zebra.vias(prefix));
            // zebra has other work than answering us.
            std::thread::sleep(started.elapsed());
            if let Some(vias) = trouble.note("cannot ask zebra about recursive routes", vias) {
                _ = reports.send(Report::Resolved(prefix, vias));
                break;
            }
            std::thread::sleep(RECONNECT);
        }
    }
}

/// When to ask a daemon next.
struct Schedule {
    after: &'static [u64],
    /// The last sign of change.
    sign: Option<Instant>,
    due: Instant,
}

impl Schedule {
    fn new(after: &'static [u64]) -> Self {
        Self { after, sign: None, due: Instant::now() }
    }

    fn note_sign(&mut self, now: Instant) {
        self.sign = Some(now);
        self.due = self.due.min(now + Duration::from_millis(self.after[0]));
    }

    /// For a question that was put at `asked`. `rest` is the longest wait for the next.
    fn note_asked(&mut self, asked: Instant, rest: Duration) {
        let times =
            self.after.iter().filter_map(|&it| Some(self.sign? + Duration::from_millis(it)));
        self.due = times.filter(|&time| time > asked).fold(asked + rest, Instant::min);
    }
}

fn follow(
    daemon: &RoutingDaemon,
    signs: &Receiver<()>,
    updates_seen: impl Fn() -> u64,
    reports: &UnboundedSender<Report>,
) {
    let mut igps: Vec<_> =
        daemon.protocols().iter().map(|&it| IgpReader::new(daemon, it)).collect();
    let (mut zebra, mut of_zebra, mut trouble) =
        (None, Schedule::new(&ZEBRA_AFTER), Trouble::default());
    let mut updates = updates_seen();
    loop {
        let started = Instant::now();
        for igp in igps.iter_mut().filter(|igp| started >= igp.schedule.due) {
            let (rest, report) = igp.ask();
            igp.schedule.note_asked(started, rest);
            if report.as_ref().is_some_and(|it| it.databases.is_some()) {
                of_zebra.note_sign(started);
            }
            // A send fails only while the agent is stopping.
            report.into_iter().for_each(|it| _ = reports.send(Report::Igp(it)));
        }
        if started >= of_zebra.due {
            let rejected = ask_for_rejected(daemon, &igps, &mut zebra);
            let rejected = trouble.note("cannot ask zebra for its routes", rejected).flatten();
            of_zebra.note_asked(started, if rejected.is_some() { AT_REST } else { RECONNECT });
            rejected.into_iter().for_each(|it| _ = reports.send(Report::Rejected(it)));
        }
        // The daemon has other work than answering us.
        std::thread::sleep(started.elapsed());
        let due = igps.iter().map(|igp| igp.schedule.due).fold(of_zebra.due, Instant::min);
        let wait = due.saturating_duration_since(Instant::now());
        let is_signalled = match signs.recv_timeout(wait.min(GLANCE)) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.into_iter().chain(signs.try_iter()).count() > 0,
        };
        let seen = std::mem::replace(&mut updates, updates_seen()) != updates;
        for igp in &mut igps {
            if is_signalled || seen || igp.reader.as_ref().is_some_and(|it| it.has_gone()) {
                igp.schedule.note_sign(Instant::now());
            }
        }
        if is_signalled {
            of_zebra.note_sign(Instant::now());
        }
    }
}

/// `None` until it is known whether any protocol has labels.
fn ask_for_rejected(
    daemon: &RoutingDaemon,
    igps: &[IgpReader],
    zebra: &mut Option<Zebra>,
) -> Result<Option<HashSet<IpNet>>> {
    let Some(uses_labels) = igps.iter().map(|igp| igp.uses_labels).collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    let is_refused =
        uses_labels.contains(&true) && read_sysctl("mpls/platform_labels").unwrap_or(0) == 0;
    match daemon {
        RoutingDaemon::Frr(folder) if is_refused => {
            with(zebra, || Zebra::connect(folder), Zebra::rejected).map(Some)
        }
        _ => Ok(Some(HashSet::new())),
    }
}

struct IgpReader<'a> {
    daemon: &'a RoutingDaemon,
    protocol: Protocol,
    schedule: Schedule,
    reader: Option<Box<dyn LinkStateReader>>,
    started: Instant,
    has_run: bool,
    /// Whether some router has segment routing. `None` until that is known.
    uses_labels: Option<bool>,
    of_daemon: Trouble,
    of_database: Trouble,
    /// What was assumed in reading the last database.
    warnings: Vec<String>,
}

impl<'a> IgpReader<'a> {
    fn new(daemon: &'a RoutingDaemon, protocol: Protocol) -> Self {
        let is_frr = matches!(daemon, RoutingDaemon::Frr(_));
        Self {
            daemon,
            protocol,
            schedule: Schedule::new(if is_frr { &FRR_AFTER } else { &BIRD_AFTER }),
            reader: None,
            started: Instant::now(),
            has_run: false,
            uses_labels: None,
            of_daemon: Trouble::default(),
            of_database: Trouble::default(),
            warnings: Vec::new(),
        }
    }

    /// Returns how long it may rest, and what it has learnt.
    fn ask(&mut self) -> (Duration, Option<Igp>) {
        let (daemon, protocol) = (self.daemon, self.protocol);
        let name = if matches!(daemon, RoutingDaemon::Frr(_)) { "FRR" } else { "BIRD" };
        let connected =
            match self.reader.take().map_or_else(|| daemon.connect(protocol), |it| Ok(Some(it))) {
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
        let answer = with(&mut self.reader, || connected, ask);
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
        (rest, Some(Igp { protocol, neighbours, databases }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_brings_a_few_questions_and_then_rest() {
        let (mut schedule, start) = (Schedule::new(&FRR_AFTER), Instant::now());
        schedule.note_asked(start, AT_REST);
        schedule.note_sign(start);
        let next = || {
            let due = schedule.due;
            schedule.note_asked(due, AT_REST);
            (due - start).as_millis()
        };
        assert_eq!(
            std::iter::repeat_with(next).take(5).collect::<Vec<_>>(),
            [5, 60, 400, 10_400, 20_400]
        );
    }
}
