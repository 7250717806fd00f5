//! Tells a link that has failed from a neighbour that only drops our probes.
//!
//! While probes are missing, the neighbour is asked for its MAC address, which a firewall's forward
//! chain does not stop. If those answers keep coming, the link works. It is handed the time, and
//! touches no socket.

use std::time::Duration;

use super::detector::{Doubt, Verdict};

const ASK_EVERY: Duration = Duration::from_millis(20);
/// A neighbour that answers nothing is asked less often.
const ASK_THE_DEAD_EVERY: Duration = Duration::from_millis(500);
/// One answer may only mean that the link has just come back.
const FEWEST_ANSWERS: i32 = 3;
/// A link that loses as much as our probes suggest gives such a run of answers less often than this.
const TOO_LUCKY: f64 = 1e-6;
/// Probes that come back more often than this are not being refused.
const MOSTLY_RETURNED: f64 = 0.9;
/// A rate limit lets a burst through, so probes count again only after this long without a doubt.
const STEADY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) enum Witness {
    #[default]
    Idle,
    Asking(Inquiry),
    IgnoresProbes {
        last_doubt: Duration,
    },
}

#[derive(Default)]
pub(super) struct Inquiry {
    asked_at: Duration,
    /// The count of replies when the open request was sent.
    open_since_count: Option<u32>,
    has_missed: bool,
    /// Requests answered in a row, and what became of the probes since the first of those.
    answers: i32,
    probes: u32,
    echoes: u32,
}

impl Witness {
    pub(super) fn ignores_probes(&self) -> bool {
        matches!(self, Self::IgnoresProbes { .. })
    }

    /// The detector's verdict, in the light of the answers.
    pub(super) fn amend(&self, verdict: Verdict) -> Verdict {
        match self {
            Self::IgnoresProbes { .. } => Verdict::Trusted,
            Self::Asking(inquiry) if verdict == Verdict::Dead && !inquiry.has_missed => {
                Verdict::Suspect(Doubt::Late)
            }
            _ => verdict,
        }
    }

    pub(super) fn note_probe(&mut self) {
        if let Self::Asking(inquiry) = self {
            inquiry.probes = inquiry.probes.saturating_add(1);
        }
    }

    pub(super) fn note_echo(&mut self) {
        if let Self::Asking(inquiry) = self {
            inquiry.echoes = inquiry.echoes.saturating_add(1);
        }
    }

    /// `replies` counts the neighbour's answers, and `timeout` is when a probe would be overdue.
    pub(super) fn wants_request(
        &mut self,
        now: Duration,
        verdict: Verdict,
        replies: u32,
        timeout: Duration,
    ) -> bool {
        let is_in_doubt =
            !matches!(verdict, Verdict::Trusted | Verdict::Suspect(Doubt::LosesLargeFrames));
        match self {
            Self::IgnoresProbes { last_doubt } if is_in_doubt => *last_doubt = now,
            Self::IgnoresProbes { last_doubt } if now < *last_doubt + STEADY => {}
            _ if !is_in_doubt => *self = Self::Idle,
            Self::Idle | Self::IgnoresProbes { .. } => {
                // A lost carrier makes a link dead at once, and needs no witness.
                *self = Self::Asking(Inquiry {
                    has_missed: verdict == Verdict::Dead,
                    ..Inquiry::default()
                });
            }
            Self::Asking(inquiry) => {
                inquiry.take_answer(now, replies, timeout);
                if !inquiry.is_proof() {
                    return inquiry.ask_if_due(now, verdict, replies);
                }
                *self = Self::IgnoresProbes { last_doubt: now };
            }
        }
        false
    }
}

impl Inquiry {
    fn take_answer(&mut self, now: Duration, replies: u32, timeout: Duration) {
        let Some(count) = self.open_since_count else { return };
        if count != replies {
            if self.answers == 0 {
                (self.probes, self.echoes) = (0, 0);
            }
            (self.answers, self.open_since_count) = (self.answers.saturating_add(1), None);
        } else if now >= self.asked_at + ASK_EVERY + 2 * timeout {
            (self.answers, self.open_since_count, self.has_missed) = (0, None, true);
        }
    }

    fn is_proof(&self) -> bool {
        let returned = f64::from(self.echoes) / f64::from(self.probes.max(1));
        self.answers >= FEWEST_ANSWERS
            && returned < MOSTLY_RETURNED
            && returned.powi(self.answers) < TOO_LUCKY
    }

    fn ask_if_due(&mut self, now: Duration, verdict: Verdict, replies: u32) -> bool {
        let is_dead = verdict == Verdict::Dead && self.has_missed && self.answers == 0;
        let pause = if is_dead { ASK_THE_DEAD_EVERY } else { ASK_EVERY };
        let is_due = self.open_since_count.is_none() && now >= self.asked_at + pause;
        if is_due {
            (self.asked_at, self.open_since_count) = (now, Some(replies));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LATE: Verdict = Verdict::Suspect(Doubt::Late);

    /// Runs some milliseconds, with a probe in each. Returns the verdict at their end.
    fn run(
        witness: &mut Witness,
        milliseconds: std::ops::Range<u64>,
        verdict: Verdict,
        mut returns_probe: impl FnMut() -> bool,
        mut answers: impl FnMut() -> bool,
    ) -> Verdict {
        let mut replies = 0;
        for now in milliseconds.map(|it| Duration::from_millis(1000 + it)) {
            witness.note_probe();
            if returns_probe() {
                witness.note_echo();
            }
            let is_asked = witness.wants_request(now, verdict, replies, Duration::from_millis(1));
            replies += u32::from(is_asked && answers());
        }
        witness.amend(verdict)
    }

    #[test]
    fn a_link_that_answers_nothing_is_dead() {
        let witness = &mut Witness::default();
        assert_eq!(run(witness, 0..200, LATE, || false, || false), LATE);
        assert_eq!(run(witness, 200..201, Verdict::Dead, || false, || false), Verdict::Dead);
    }

    #[test]
    fn a_neighbour_that_drops_or_limits_probes_is_trusted_until_they_are_steady_again() {
        for one_in in [u32::MAX, 10] {
            let (witness, mut count) = (&mut Witness::default(), 0);
            let limit = || {
                count += 1;
                count % one_in == 0
            };
            assert_eq!(run(witness, 0..190, LATE, limit, || true), Verdict::Trusted);
            run(witness, 190..2000, Verdict::Trusted, || true, || true);
            assert!(witness.ignores_probes());
            run(witness, 2000..2300, Verdict::Trusted, || true, || true);
            assert!(!witness.ignores_probes());
        }
    }

    #[test]
    fn a_link_that_loses_all_frames_alike_stays_suspect() {
        let lossy = Verdict::Suspect(Doubt::Lossy);
        for percent in [1, 5, 30] {
            let [mut probes, mut requests] = [1, 2].map(fastrand::Rng::with_seed);
            let (returns, answers) =
                (|| probes.u8(..100) >= percent, || requests.u8(..100) >= percent);
            assert_eq!(run(&mut Witness::default(), 0..60_000, lossy, returns, answers), lossy);
        }
    }
}
