//! Decides from probes how far to trust a link. It is handed the time, and touches no socket.

mod hold_down;
mod loss;
mod round_trip;
mod saturation;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use self::hold_down::HoldDown;
use self::loss::{LargeFrames, Loss};
use self::round_trip::RoundTrip;
pub(crate) use self::saturation::Load;
use self::saturation::Saturation;

/// A link is dead once a probe is overdue by this much, or by three times the interval times the
/// multiplier if that is longer.
const LONG_SILENCE: Duration = Duration::from_millis(200);
/// A queue that has refused every probe for this long is stuck, and not just full.
const STUCK_QUEUE: Duration = Duration::from_millis(50);
const LARGE_PROBE_EVERY: Duration = Duration::from_millis(50);
/// Unanswered probes that are remembered, in case their answers are only late.
const HISTORY: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Trusted,
    /// Traffic avoids the link if it has another next hop.
    Suspect(Doubt),
    Dead,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Doubt {
    Late,
    HeldDown,
    Lossy,
    LosesLargeFrames,
}

/// The network's `probe_interval` and `probe_multiplier`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    pub interval: Duration,
    pub multiplier: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Size {
    Small,
    /// It fills the link's MTU.
    Large,
}

/// What has been learnt of a link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Figures {
    pub round_trip: Duration,
    pub jitter: Duration,
    /// The share of probes that did not come back.
    pub loss: f64,
    /// After this long a probe is overdue.
    pub timeout: Duration,
    /// From a silent failure until the link is suspect, at most.
    pub detection_time: Duration,
    /// How often a trusted link became suspect or dead, and how often it was only late.
    pub alarms: u32,
    pub false_alarms: u32,
}

#[derive(Clone, Copy, Debug)]
struct Probe {
    size: Size,
    sent: Duration,
    /// The detector's `stalled` when the probe was sent.
    stalled: Duration,
    fate: Fate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fate {
    Open,
    /// The interface's queue had no room for it.
    Refused,
    Answered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Contact {
    Answering,
    Late {
        since: Duration,
    },
    /// `since` is `None` for a link that has never answered.
    Dead {
        since: Option<Duration>,
    },
}

/// Times are those of the monotonic clock.
#[derive(Clone, Debug)]
pub(crate) struct Detector {
    pub pace: Pace,
    now: Duration,
    /// The total time for which this thread did not run. The whole machine may have stalled, so a
    /// probe does not age in that time.
    stalled: Duration,
    probes: VecDeque<Probe>,
    first_number: u16,
    /// How many of `probes` lead up to and include the newest that was answered.
    overtaken: usize,
    answers: Vec<(u16, Duration)>,
    last_large: Duration,
    contact: Contact,
    hold_down: HoldDown,
    round_trip: RoundTrip,
    loss: Loss,
    large_frames: LargeFrames,
    saturation: Saturation,
    alarms: u32,
    false_alarms: u32,
}

/// What a detector starts from: nothing, or what an earlier agent left in the maps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Start {
    pub verdict: Verdict,
    pub timeout: Option<Duration>,
    /// Draw this at random, so that the answers to an earlier agent's probes are not taken as ours.
    pub first_number: u16,
}

impl Detector {
    pub(crate) fn new(now: Duration, start: Start, pace: Pace, max_hold: Duration) -> Self {
        let mut loss = Loss::default();
        let mut large_frames = LargeFrames::default();
        match start.verdict {
            Verdict::Suspect(Doubt::Lossy) => loss.condemn(now),
            Verdict::Suspect(Doubt::LosesLargeFrames) => large_frames.are_lost = true,
            Verdict::Trusted | Verdict::Suspect(Doubt::Late | Doubt::HeldDown) | Verdict::Dead => {}
        }
        let contact = match start.verdict {
            Verdict::Suspect(Doubt::Late | Doubt::HeldDown) => Contact::Late { since: now },
            Verdict::Dead => Contact::Dead { since: None },
            Verdict::Trusted | Verdict::Suspect(_) => Contact::Answering,
        };
        Self {
            pace,
            now,
            stalled: Duration::ZERO,
            probes: VecDeque::new(),
            first_number: start.first_number,
            overtaken: 0,
            answers: Vec::new(),
            last_large: now,
            contact,
            hold_down: HoldDown::new(max_hold),
            round_trip: RoundTrip::new(start.timeout),
            loss,
            large_frames,
            saturation: Saturation::default(),
            alarms: 0,
            false_alarms: 0,
        }
    }

    pub(crate) fn verdict(&self) -> Verdict {
        match self.contact {
            Contact::Dead { .. } => Verdict::Dead,
            Contact::Late { .. } => Verdict::Suspect(Doubt::Late),
            Contact::Answering if self.loss.is_lossy() => Verdict::Suspect(Doubt::Lossy),
            Contact::Answering if self.large_frames.are_lost => {
                Verdict::Suspect(Doubt::LosesLargeFrames)
            }
            Contact::Answering if self.hold_down.is_on() => Verdict::Suspect(Doubt::HeldDown),
            Contact::Answering => Verdict::Trusted,
        }
    }

    pub(crate) fn is_answering(&self) -> bool {
        self.contact == Contact::Answering
    }

    pub(crate) fn figures(&self) -> Figures {
        Figures {
            round_trip: self.round_trip.mean,
            jitter: self.round_trip.spread,
            loss: self.loss.share,
            timeout: self.timeout(),
            detection_time: self.timeout() + self.pace.interval * self.run_to_alarm() as u32,
            alarms: self.alarms,
            false_alarms: self.false_alarms,
        }
    }

    pub(crate) fn wants_large_probe(&self) -> bool {
        self.is_answering() && self.now >= self.last_large + LARGE_PROBE_EVERY
    }

    /// Sends a probe. `send` gets its number, and returns whether the interface took it.
    pub(crate) fn probe(&mut self, now: Duration, size: Size, send: impl FnOnce(u16) -> bool) {
        self.advance(now);
        if size == Size::Large {
            self.last_large = now;
        }
        let is_taken = send(self.first_number.wrapping_add(self.probes.len() as u16));
        let fate = if is_taken { Fate::Open } else { Fate::Refused };
        self.probes.push_back(Probe { size, sent: now, stalled: self.stalled, fate });
    }

    /// Whether the interface refused the last probe.
    pub(crate) fn was_refused(&self) -> bool {
        self.probes.back().is_some_and(|probe| probe.fate == Fate::Refused)
    }

    /// The answer takes effect at the next [`Self::judge`].
    pub(crate) fn note_answer(&mut self, number: u16, arrived: Duration) {
        self.answers.push((number, arrived));
    }

    pub(crate) fn note_load(&mut self, load: Load) {
        self.saturation.note_load(self.now, load, &self.round_trip);
    }

    pub(crate) fn lose_carrier(&mut self, now: Duration) {
        self.alarms += u32::from(self.verdict() == Verdict::Trusted);
        self.die(now);
        self.forget(self.probes.len());
    }

    pub(crate) fn judge(&mut self, now: Duration) {
        self.advance(now);
        let was_trusted = self.verdict() == Verdict::Trusted;
        let mut answers = std::mem::take(&mut self.answers);
        answers.drain(..).for_each(|(number, arrived)| self.take_answer(number, arrived));
        self.answers = answers;
        self.settle();
        if self.alarm_time().is_some_and(|alarm| now >= alarm) {
            self.contact = Contact::Late { since: now };
        }
        let run = self.pace.interval * self.pace.multiplier;
        let oldest = self.probes.get(self.overtaken).map(|probe| self.overdue_at(probe));
        let is_long_silent = oldest.is_some_and(|due| now >= due + LONG_SILENCE.max(3 * run));
        if !self.is_answering() && is_long_silent {
            self.die(now);
        }
        self.alarms += u32::from(was_trusted && self.verdict() != Verdict::Trusted);
    }

    /// When the link becomes suspect, unless one of the probes sent so far is answered.
    pub(crate) fn alarm_time(&self) -> Option<Duration> {
        let nth = self.run_to_alarm() - 1;
        let unanswered = || self.unanswered().filter(|probe| probe.size == Size::Small);
        let last_of_run = unanswered().nth(nth).filter(|_| self.is_answering())?;
        let stuck = self.overdue_at(last_of_run) + STUCK_QUEUE;
        let lost = unanswered().filter(|probe| probe.fate == Fate::Open).nth(nth);
        Some(lost.map_or(stuck, |probe| self.overdue_at(probe).min(stuck)))
    }

    /// Whether the link's newest answer is followed by a probe that is overdue.
    pub(crate) fn is_missing_a_probe(&self) -> bool {
        let first = self.unanswered().find(|probe| probe.size == Size::Small);
        let is_dead = matches!(self.contact, Contact::Dead { .. });
        !is_dead && first.is_some_and(|probe| self.now >= self.overdue_at(probe))
    }

    fn unanswered(&self) -> impl Iterator<Item = &Probe> {
        self.probes.range(self.overtaken..)
    }

    fn timeout(&self) -> Duration {
        self.round_trip.timeout().max(self.pace.interval / 4)
    }

    fn overdue_at(&self, probe: &Probe) -> Duration {
        probe.sent + (self.stalled - probe.stalled) + self.timeout()
    }

    fn run_to_alarm(&self) -> usize {
        let usual = self.pace.multiplier.max(1) as usize;
        if self.saturation.is_on(self.now) {
            usual.max(self.saturation.unlikely_run())
        } else {
            usual
        }
    }

    fn advance(&mut self, now: Duration) {
        let elapsed = now.saturating_sub(self.now);
        if elapsed > 2 * self.pace.interval {
            self.stalled += elapsed - self.pace.interval;
        }
        self.round_trip.relax(elapsed);
        self.now += elapsed;
    }

    fn die(&mut self, now: Duration) {
        self.contact = match self.contact {
            Contact::Answering => Contact::Dead { since: Some(now) },
            Contact::Late { since } => Contact::Dead { since: Some(since) },
            dead @ Contact::Dead { .. } => dead,
        };
    }

    fn take_answer(&mut self, number: u16, arrived: Duration) {
        let index = usize::from(number.wrapping_sub(self.first_number));
        let Some(probe) = self.probes.get_mut(index).filter(|probe| probe.fate == Fate::Open)
        else {
            return;
        };
        probe.fate = Fate::Answered;
        let probe = *probe;
        let sample = arrived.saturating_sub(probe.sent);
        let is_late = arrived > self.overdue_at(&probe);
        self.overtaken = self.overtaken.max(index + 1);

        let slack = self.pace.interval * (self.pace.multiplier - 1);
        if arrived > self.overdue_at(&probe) + slack {
            self.saturation.note_jump(self.now);
        }
        match std::mem::replace(&mut self.contact, Contact::Answering) {
            Contact::Answering => {}
            Contact::Dead { since: None } => self.forget(index),
            // A neighbour that returns holds probes back while it asks for our address.
            Contact::Dead { since: Some(since) } if is_late && probe.sent > since => {
                self.hold_down.start(self.now, since);
                return self.forget(self.probes.len());
            }
            Contact::Late { .. } | Contact::Dead { .. } if is_late => {
                self.false_alarms += 1;
                self.round_trip.widen(sample.saturating_sub(self.stalled - probe.stalled));
            }
            Contact::Late { since } | Contact::Dead { since: Some(since) } => {
                self.hold_down.start(self.now, since);
                // The probes lost in an outage do not count as loss. Otherwise a link that flaps
                // would stay suspect after its hold-down.
                self.forget(index);
            }
        }
        self.hold_down.note_answer(self.now);
        // A round trip that spans a stall may measure only the stall, so it is ignored, as in
        // Karn's rule.
        if probe.size == Size::Small && probe.stalled == self.stalled {
            self.round_trip.learn(sample, slack);
        }
    }

    /// Counts each probe whose fate is known: it was answered, or is overdue and a later one was.
    fn settle(&mut self) {
        while let Some(&probe) = self.probes.front().filter(|_| self.overtaken > 0) {
            if probe.fate == Fate::Open && self.now < self.overdue_at(&probe) {
                break;
            }
            self.forget(1);
            let is_lost = probe.fate == Fate::Open;
            let is_saturated = self.saturation.is_on(self.now);
            match probe.size {
                _ if probe.fate == Fate::Refused => {}
                Size::Large if is_lost && is_saturated => {}
                Size::Large => self.large_frames.note(is_lost),
                Size::Small => self.count(is_lost, is_saturated),
            }
        }
        self.forget(self.probes.len().saturating_sub(HISTORY));
    }

    fn count(&mut self, is_lost: bool, is_saturated: bool) {
        if is_lost {
            self.saturation.note_loss(self.now);
        } else {
            self.saturation.note_answer(self.now, &self.round_trip);
        }
        let was_lossy = self.loss.is_lossy();
        self.loss.note(self.now, is_lost, is_saturated);
        if self.loss.is_lossy() != was_lossy {
            self.saturation.note_verdict(self.now, !was_lossy);
        }
    }

    fn forget(&mut self, count: usize) {
        self.probes.drain(..count);
        self.first_number = self.first_number.wrapping_add(count as u16);
        self.overtaken = self.overtaken.saturating_sub(count);
    }
}
