//! The threads that ask FRR, so that a slow daemon holds nothing else up.
//!
//! FRR announces no change. It is asked when an LSP crosses a port or one of its routes changes,
//! and otherwise only now and then, since it may log each question.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use sidestep_linux::read_sysctl;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::Neighbour;
use sidestep_routing::Via;
use tokio::sync::mpsc::UnboundedSender;

use super::{Isisd, Zebra};
use crate::LinkStateReader;
use crate::trouble::Trouble;

/// How often the count of LSPs is looked at, which is only a read of memory.
const GLANCE: Duration = Duration::from_millis(20);
/// Milliseconds from a sign of change to each question. isisd may not have read the LSP at first.
const ISISD_AFTER: [u64; 3] = [5, 60, 400];
/// zebra hears of a change only after IS-IS's delay of SPF, which is up to a second by default.
const ZEBRA_AFTER: [u64; 9] = [5, 30, 60, 120, 250, 500, 1050, 1500, 2500];
const AT_REST: Duration = Duration::from_secs(10);
/// With no neighbour there is no port, and so no LSP is seen.
const WITHOUT_NEIGHBOURS: Duration = Duration::from_millis(500);
const RECONNECT: Duration = Duration::from_millis(250);

/// IS-IS at one moment.
pub(crate) struct Igp {
    /// Those whose adjacencies are up.
    pub neighbours: Vec<Neighbour>,
    /// `None` if the database is as it was.
    pub levels: Option<Vec<Database>>,
}

pub(crate) enum Report {
    Igp(Igp),
    /// The prefixes whose labelled routes the kernel has refused. One follows the first `Igp`.
    Rejected(HashSet<IpNet>),
    Resolved(IpNet, Vec<Via>),
}

/// The threads end when this is dropped.
pub(crate) struct Follower {
    signs: Sender<()>,
    questions: Sender<IpNet>,
}

impl Follower {
    pub(crate) fn start(
        folder: PathBuf,
        lsps_seen: impl Fn() -> u64 + Send + 'static,
        reports: UnboundedSender<Report>,
    ) -> Result<Self> {
        let ((signs, heard), (questions, asked)) = (channel(), channel());
        let reader = IgpReader::new(folder.clone(), reports.clone());
        std::thread::Builder::new()
            .name("isisd".into())
            .spawn(move || reader.run(&heard, lsps_seen))?;
        std::thread::Builder::new()
            .name("zebra".into())
            .spawn(move || resolve(&folder, &asked, &reports))?;
        Ok(Self { signs, questions })
    }

    /// Something suggests that IS-IS has changed.
    pub(crate) fn suspect_change(&self) {
        // A send fails only while the agent is stopping.
        _ = self.signs.send(());
    }

    pub(crate) fn resolve(&self, prefix: IpNet) {
        _ = self.questions.send(prefix);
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

fn resolve(folder: &std::path::Path, asked: &Receiver<IpNet>, reports: &UnboundedSender<Report>) {
    let (mut zebra, mut trouble) = (None, Trouble::default());
    for prefix in asked {
        while !reports.is_closed() {
            let vias = with(&mut zebra, || Zebra::connect(folder), |zebra| zebra.vias(prefix));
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

struct IgpReader {
    folder: PathBuf,
    reports: UnboundedSender<Report>,
    isisd: Option<Isisd>,
    zebra: Option<Zebra>,
    /// Whether some router has segment routing. `None` until the database has been read.
    uses_labels: Option<bool>,
    troubles: [Trouble; 3],
    /// What was assumed in reading the last database.
    warnings: Vec<String>,
}

impl IgpReader {
    fn new(folder: PathBuf, reports: UnboundedSender<Report>) -> Self {
        let (troubles, warnings) = Default::default();
        Self { folder, reports, isisd: None, zebra: None, uses_labels: None, troubles, warnings }
    }

    fn run(mut self, signs: &Receiver<()>, lsps_seen: impl Fn() -> u64) {
        let (mut of_isisd, mut of_zebra) =
            (Schedule::new(&ISISD_AFTER), Schedule::new(&ZEBRA_AFTER));
        let mut lsps = lsps_seen();
        loop {
            let started = Instant::now();
            if started >= of_isisd.due {
                let (rest, has_changed) = self.ask_isisd();
                of_isisd.note_asked(started, rest);
                if has_changed {
                    of_zebra.note_sign(started);
                }
            }
            if started >= of_zebra.due {
                of_zebra.note_asked(started, self.ask_zebra());
            }
            // FRR has other work than answering us.
            std::thread::sleep(started.elapsed());
            let wait = of_isisd.due.min(of_zebra.due).saturating_duration_since(Instant::now());
            let is_signalled = match signs.recv_timeout(wait.min(GLANCE)) {
                Err(RecvTimeoutError::Disconnected) => return,
                first => first.into_iter().chain(signs.try_iter()).count() > 0,
            };
            let is_gone = self.isisd.as_ref().is_some_and(Isisd::has_gone);
            let seen = std::mem::replace(&mut lsps, lsps_seen()) != lsps;
            if is_signalled || seen || is_gone {
                of_isisd.note_sign(Instant::now());
            }
            if is_signalled {
                of_zebra.note_sign(Instant::now());
            }
        }
    }

    /// Returns how long it may rest, and whether the database has changed.
    fn ask_isisd(&mut self) -> (Duration, bool) {
        let [of_daemon, of_database, _] = &mut self.troubles;
        let ask = |isisd: &mut Isisd| Ok((isisd.changed_database()?, isisd.neighbours()?));
        let answer = with(&mut self.isisd, || Isisd::connect(&self.folder), ask);
        let Some((text, neighbours)) = of_daemon.note("cannot follow FRR", answer) else {
            return (RECONNECT, false);
        };
        let read = |text: String| {
            of_database
                .note("cannot read FRR's database", self.isisd.as_ref()?.read_database(&text))
        };
        let levels = text.and_then(read);
        if let Some(levels) = &levels {
            let all: Vec<_> = levels.iter().flat_map(|level| level.warnings.clone()).collect();
            for new in all.iter().filter(|warning| !self.warnings.contains(warning)) {
                tracing::info!("in FRR's database: {new}");
            }
            self.warnings = all;
            self.uses_labels =
                Some(levels.iter().flat_map(|it| &it.nodes).any(|it| it.block.is_some()));
        }
        let (rest, has_changed) =
            (if neighbours.is_empty() { WITHOUT_NEIGHBOURS } else { AT_REST }, levels.is_some());
        _ = self.reports.send(Report::Igp(Igp { neighbours, levels }));
        (rest, has_changed)
    }

    /// Returns how long it may rest.
    fn ask_zebra(&mut self) -> Duration {
        let rejected = match self.uses_labels {
            None => return RECONNECT,
            Some(true) if read_sysctl("mpls/platform_labels").unwrap_or(0) == 0 => {
                with(&mut self.zebra, || Zebra::connect(&self.folder), Zebra::rejected)
            }
            Some(_) => Ok(HashSet::new()),
        };
        let Some(rejected) = self.troubles[2].note("cannot ask zebra for its routes", rejected)
        else {
            return RECONNECT;
        };
        _ = self.reports.send(Report::Rejected(rejected));
        AT_REST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sign_brings_a_few_questions_and_then_rest() {
        let (mut schedule, start) = (Schedule::new(&ISISD_AFTER), Instant::now());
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
