//! The threads that ask a routing daemon, so that a slow one holds nothing else up.
//!
//! A daemon announces no change. It is asked when a link-state update crosses a port or one of its
//! routes changes, and otherwise only now and then, since it may log each question.

mod connection;
mod igp_reader;
mod schedule;

use std::collections::HashSet;
use std::path::Path;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use sidestep_routing::Via;
use tokio::sync::mpsc::UnboundedSender;

use self::connection::ask_over;
use self::igp_reader::IgpReader;
pub(crate) use self::igp_reader::IgpState;
use self::schedule::{AT_REST, RECONNECT, Schedule, ZEBRA_AFTER};
use crate::frr::Zebra;
use crate::trouble::Trouble;
use crate::{RoutingDaemon, sysctls};

/// How often the count of updates is looked at, which is only a read of memory.
const GLANCE: Duration = Duration::from_millis(20);

pub(crate) enum Report {
    Igp(IgpState),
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
        let (signs, heard) = channel();
        let (questions, asked) = channel();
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

    /// Call this when something suggests that an IGP has changed.
    pub(crate) fn suspect_change(&self) {
        // A send fails only while the agent is stopping.
        _ = self.signs.send(());
    }

    /// Returns whether there is a zebra to answer.
    pub(crate) fn resolve(&self, prefix: IpNet) -> bool {
        self.questions.send(prefix).is_ok()
    }
}

fn resolve(folder: &Path, asked: &Receiver<IpNet>, reports: &UnboundedSender<Report>) {
    let mut zebra = None;
    let mut trouble = Trouble::default();
    for prefix in asked {
        while !reports.is_closed() {
            let started = Instant::now();
            let vias = ask_over(&mut zebra, || Zebra::connect(folder), |zebra| zebra.vias(prefix));
            // zebra has other work, so we pause for as long as the answer took.
            std::thread::sleep(started.elapsed());
            if let Some(vias) = trouble.note("cannot ask zebra about recursive routes", vias) {
                _ = reports.send(Report::Resolved(prefix, vias));
                break;
            }
            std::thread::sleep(RECONNECT);
        }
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
    let mut zebra = None;
    let mut of_zebra = Schedule::new(Instant::now(), &ZEBRA_AFTER);
    let mut trouble = Trouble::default();
    let mut updates = updates_seen();
    loop {
        let started = Instant::now();
        for igp in igps.iter_mut().filter(|igp| started >= igp.schedule.due()) {
            let (rest, report) = igp.ask();
            igp.schedule.note_asked(started, rest);
            if report.as_ref().is_some_and(|it| it.databases.is_some()) {
                of_zebra.note_sign(started);
            }
            // A send fails only while the agent is stopping.
            if let Some(report) = report {
                _ = reports.send(Report::Igp(report));
            }
        }
        if started >= of_zebra.due() {
            let rejected = ask_for_rejected(daemon, &igps, &mut zebra);
            let rejected = trouble.note("cannot ask zebra for its routes", rejected).flatten();
            of_zebra.note_asked(started, if rejected.is_some() { AT_REST } else { RECONNECT });
            if let Some(rejected) = rejected {
                _ = reports.send(Report::Rejected(rejected));
            }
        }
        // The daemon has other work, so we pause for as long as the answers took.
        std::thread::sleep(started.elapsed());
        let due = igps.iter().map(|igp| igp.schedule.due()).fold(of_zebra.due(), Instant::min);
        let wait = due.saturating_duration_since(Instant::now());
        let is_signalled = match signs.recv_timeout(wait.min(GLANCE)) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.into_iter().chain(signs.try_iter()).count() > 0,
        };
        let seen = std::mem::replace(&mut updates, updates_seen()) != updates;
        for igp in &mut igps {
            if is_signalled || seen || igp.has_daemon_gone() {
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
    let is_refused = uses_labels.contains(&true) && !sysctls::has_mpls();
    match daemon {
        RoutingDaemon::Frr(folder) if is_refused => {
            ask_over(zebra, || Zebra::connect(folder), Zebra::rejected).map(Some)
        }
        _ => Ok(Some(HashSet::new())),
    }
}
