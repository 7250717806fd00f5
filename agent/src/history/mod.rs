//! Remembers each time that traffic has left a port, and what came of it.

mod file;

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::time::Duration;

use sidestep_api::agent::Cause as Kind;
use sidestep_api::operator::Failure;
use sidestep_api::unix_us;
use sidestep_dataplane_ebpf::router::Counters;
use sidestep_linux::since_boot;

use self::file::HistoryFile;
use crate::igp::Told;
use crate::ports::{Cause, Port, Ports};

const MOST_FAILURES: usize = 1000;
/// How often the packet counters are read.
const COUNT_EVERY: Duration = Duration::from_millis(500);
/// A failure that is over still gets the packets that are counted in this time.
const AFTERMATH: Duration = Duration::from_secs(2);
/// A failure that the last agent left open is over if its port is not found down in this time.
const PATIENCE: Duration = Duration::from_secs(15);

/// Counts the routes that a port had. With many it is slow, so it runs after the failure is
/// reported.
pub(crate) type RouteCount = Box<dyn FnOnce() -> u64 + Send>;

/// What the history asks of the router.
pub(crate) struct Sources<'a> {
    pub ports: &'a Ports,
    pub counters: &'a dyn Fn() -> Option<Counters>,
    pub routes: &'a dyn Fn(u8) -> RouteCount,
}

/// What the history knows of one port. Its times are those of the monotonic clock.
#[derive(Default)]
struct PortRecord {
    interface: String,
    /// When it was last seen up. A port that has never been up has not failed.
    up_at: Option<Duration>,
    /// The port's false alarms at that time. `repaired` is its count of packets at the last
    /// reading.
    false_alarms: u32,
    repaired: Option<u64>,
    current: Option<OpenFailure>,
}

/// A failure that may still change.
#[derive(Default)]
struct OpenFailure {
    failure: Failure,
    routes: Option<RouteCount>,
    false_alarms_before: u32,
    is_false_alarm: bool,
    is_inherited: bool,
    ended: Option<Duration>,
}

pub(crate) struct History {
    file: HistoryFile,
    told: Told,
    /// Newest first.
    past: VecDeque<Failure>,
    /// The failures that the last agent left open, until their ports are found.
    inherited: Vec<Failure>,
    records: BTreeMap<u8, PortRecord>,
    started: Duration,
    count_at: Duration,
    has_changed: bool,
}

impl History {
    pub(crate) fn open(folder: &Path, told: Told) -> Self {
        let file = HistoryFile::new(folder);
        let (inherited, past): (Vec<_>, Vec<_>) =
            file.load().into_iter().take(MOST_FAILURES).partition(|it| it.ended_us.is_none());
        let records = BTreeMap::new();
        let started = since_boot();
        let count_at = Duration::ZERO;
        let past = past.into();
        Self { file, told, past, inherited, records, started, count_at, has_changed: false }
    }

    /// Lists the failures, newest first, with their packets counted afresh.
    pub(crate) fn read(&mut self, sources: &Sources) -> Vec<Failure> {
        self.follow(sources);
        self.count(sources, since_boot());
        self.list()
    }

    /// Whether it has a use for the packet counters.
    pub(crate) fn is_counting(&self) -> bool {
        self.records.values().any(|record| record.current.is_some() || record.repaired.is_none())
    }

    /// Call this after each change of a port, and at least each second.
    pub(crate) fn follow(&mut self, sources: &Sources) {
        let now = since_boot();
        let ports = sources.ports;
        let is_gone = |number: &u8, record: &mut PortRecord| {
            ports.get(*number).is_none_or(|port| port.wanted.interface != record.interface)
        };
        let gone: Vec<_> = self.records.extract_if(.., is_gone).collect();
        gone.into_iter().for_each(|(_, record)| self.file_away(record.current));
        for (number, port) in ports.iter() {
            self.look_at(sources, number, port, now);
        }
        if now >= self.count_at {
            self.count(sources, now);
        }
        if std::mem::take(&mut self.has_changed) {
            self.file.save(self.list());
        }
    }

    fn look_at(&mut self, sources: &Sources, number: u8, port: &Port, now: Duration) {
        let states = sources.ports.states();
        let record = self.records.entry(number).or_insert_with(|| {
            self.count_at = now;
            let position = self.inherited.iter().position(|it| it.port == port.wanted.name());
            let current = position.map(|at| self.inherited.remove(at));
            let current = current.map(|failure| OpenFailure {
                failure,
                is_inherited: true,
                ..OpenFailure::default()
            });
            PortRecord {
                interface: port.wanted.interface.clone(),
                current,
                ..PortRecord::default()
            }
        });
        let cause = port.cause(states, number);
        let moments = states.moments(number);
        match (record.current.as_mut().filter(|it| it.ended.is_none()), cause, record.up_at) {
            (Some(current), Some(cause), _) => self.has_changed |= current.learn(cause),
            // A new agent takes some ports on trust, until they fail to answer.
            (Some(current), None, _)
                if current.is_inherited
                    && !moments.has_been_heard()
                    && now < self.started + PATIENCE => {}
            (open, None, _) => {
                if let Some(current) = open {
                    current.failure.ended_us = Some(unix_us());
                    current.failure.recovered = true;
                    // The packets are counted at once. A later count could give the last ones to
                    // the port's next failure.
                    current.ended = Some(now);
                    self.has_changed = true;
                    self.count_at = now;
                }
                record.up_at = Some(now);
                record.false_alarms = states.figures(number).false_alarms;
            }
            (None, Some(cause), Some(up_at)) => {
                let left = Some(moments.left()).filter(|&left| left >= up_at);
                let is_found = !matches!(cause, Cause::NoAdjacency | Cause::Drill);
                let silence = left.and(moments.silence()).filter(|_| is_found);
                let ago = left.map_or(Duration::ZERO, |left| since_boot().saturating_sub(left));
                let failure = Failure {
                    began_us: unix_us().saturating_sub(ago.as_micros() as u64),
                    port: port.wanted.name(),
                    interface: port.wanted.interface.clone(),
                    neighbour: port.wanted.peer.iter().map(|peer| &*peer.router).collect(),
                    cause: cause.describe().into(),
                    detection_us: silence.map(|silence| silence.as_micros() as u64),
                    ..Failure::default()
                };
                let routes = Some((sources.routes)(number));
                let false_alarms_before = record.false_alarms;
                let new =
                    OpenFailure { failure, routes, false_alarms_before, ..OpenFailure::default() };
                let last = record.current.replace(new).map(|mut last| {
                    last.judge(record.false_alarms);
                    last
                });
                self.file_away(last);
                self.count_at = self.count_at.max(now + COUNT_EVERY / 5);
                self.has_changed = true;
            }
            (None, Some(_), None) => {}
        }
    }

    fn count(&mut self, sources: &Sources, now: Duration) {
        self.count_at = now + COUNT_EVERY;
        let counters = (sources.counters)();
        let mut over = Vec::new();
        for (&number, record) in &mut self.records {
            let repaired = counters.as_ref().map(|it| it.ports[usize::from(number)].repaired);
            let more =
                repaired.zip(record.repaired).map_or(0, |(new, old)| new.saturating_sub(old));
            record.repaired = repaired.or(record.repaired);
            let Some(current) = &mut record.current else { continue };
            current.judge(sources.ports.states().figures(number).false_alarms);
            current.routes.take_if(|_| current.is_false_alarm);
            let failure = &mut current.failure;
            let told = self.told.of(&failure.interface).filter(|&told| told >= failure.began_us);
            // Packets alone are no reason to write to the disk each second for days.
            self.has_changed |=
                current.routes.is_some() || failure.told_us.is_none() && told.is_some();
            failure.told_us = failure.told_us.or(told);
            failure.routes += current.routes.take().map_or(0, |count| count());
            failure.packets += more;
            over.push(
                record.current.take_if(|it| it.ended.is_some_and(|at| now >= at + AFTERMATH)),
            );
        }
        if now >= self.started + 4 * PATIENCE {
            let unclaimed = self.inherited.drain(..);
            over.extend(
                unclaimed.map(|failure| Some(OpenFailure { failure, ..OpenFailure::default() })),
            );
        }
        over.into_iter().for_each(|current| self.file_away(current));
    }

    fn file_away(&mut self, current: Option<OpenFailure>) {
        let Some(OpenFailure { mut failure, routes, is_false_alarm, .. }) = current else { return };
        self.has_changed = true;
        if !is_false_alarm {
            failure.routes += routes.map_or(0, |count| count());
            failure.ended_us.get_or_insert_with(unix_us);
            self.past.push_front(failure);
            self.past.truncate(MOST_FAILURES);
        }
    }

    fn list(&self) -> Vec<Failure> {
        let current = self.records.values().filter_map(|record| record.current.as_ref());
        let current = current.filter(|it| !it.is_false_alarm).map(|it| &it.failure);
        let all = current.chain(&self.inherited).chain(&self.past).take(MOST_FAILURES);
        let mut all: Vec<_> = all.cloned().collect();
        all.sort_by_key(|failure| std::cmp::Reverse(failure.began_us));
        all
    }
}

/// The packets of a failure that lasts are saved as the agent stops.
impl Drop for History {
    fn drop(&mut self) {
        if self.records.values().any(|record| record.current.is_some()) {
            self.file.save(self.list());
        }
    }
}

impl OpenFailure {
    fn is_only_late(&self) -> bool {
        self.failure.cause == Kind::ProbesOverdue.name()
    }

    /// Late probes are the first sign of most failures, and the cause shows later. Returns whether
    /// this has changed the cause.
    fn learn(&mut self, cause: Cause) -> bool {
        let is_aftermath = matches!(cause.kind(), Kind::HeldDown | Kind::NoAdjacency | Kind::Drill);
        let is_vague = self.is_only_late() || self.failure.cause == Kind::Drill.name();
        let is_news = is_vague && !is_aftermath && self.failure.cause != cause.describe();
        if is_news {
            self.failure.cause = cause.describe().into();
        }
        is_news
    }

    /// Takes the port's count of the alarms whose probes came back after all.
    fn judge(&mut self, false_alarms: u32) {
        self.is_false_alarm |=
            self.ended.is_some() && self.is_only_late() && false_alarms > self.false_alarms_before;
    }
}
