//! The detector in virtual time, on seeded traces of delay, loss, queues and stalls.

use std::collections::VecDeque;
use std::time::Duration;

use fastrand::Rng;

use super::{Detector, Doubt, Load, Pace, Size, Start, Verdict};

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const PACE: Pace = Pace { interval: MS, multiplier: 3 };
const MAX_HOLD: Duration = Duration::from_millis(100);
const LATE: Verdict = Verdict::Suspect(Doubt::Late);
const LOSSY: Verdict = Verdict::Suspect(Doubt::Lossy);
const BUSY: f64 = 10e6;

/// Delay, jitter and loss apply each way.
#[derive(Clone, Copy, Default)]
struct Wire {
    delay: Duration,
    jitter: Duration,
    loss: f64,
    loses_large: bool,
    is_queue_stuck: bool,
    bytes_per_second: f64,
    overflows: bool,
}

struct Link {
    wire: Wire,
    detector: Detector,
    random: Rng,
    now: Duration,
    /// Answers on their way, in order.
    in_flight: VecDeque<(u16, Duration)>,
}

impl Link {
    /// One that has been up for a second.
    fn new(seed: u64, delay_ms: u32, jitter_ms: u32) -> Self {
        let start = Start { verdict: Verdict::Dead, timeout: None, first_number: 65_000 };
        let mut link = Self {
            wire: Wire { delay: MS * delay_ms, jitter: MS * jitter_ms, ..Wire::default() },
            detector: Detector::new(SECOND, start, PACE, MAX_HOLD),
            random: Rng::with_seed(seed),
            now: SECOND,
            in_flight: VecDeque::new(),
        };
        link.time_until(Verdict::Trusted);
        link.run(SECOND);
        link
    }

    fn send(&mut self, size: Size) {
        let Wire { delay, jitter, loss, loses_large, is_queue_stuck, .. } = self.wire;
        let is_lost = self.random.f64() < loss || self.random.f64() < loss;
        let jitter = jitter.mul_f64(self.random.f64() + self.random.f64());
        let arrives = self.now + Duration::from_micros(20) + 2 * delay + jitter;
        let arrives = arrives.max(self.in_flight.back().map_or(arrives, |(_, last)| *last));
        self.detector.probe(self.now, size, |number| {
            if !(is_lost || is_queue_stuck || loses_large && size == Size::Large) {
                self.in_flight.push_back((number, arrives));
            }
            !is_queue_stuck
        });
    }

    fn judge(&mut self, now: Duration) {
        while let Some((number, arrived)) = self.in_flight.pop_front_if(|(_, at)| *at <= now) {
            self.detector.note_answer(number, arrived);
        }
        self.detector.judge(now);
    }

    /// One interval, as the real-time thread runs it.
    fn step(&mut self) -> Verdict {
        self.send(Size::Small);
        if self.detector.wants_large_probe() {
            self.send(Size::Large);
        }
        if let Some(alarm) = self.detector.alarm_time().filter(|&alarm| alarm < self.now + MS) {
            self.judge(alarm.max(self.now));
        }
        self.now += MS;
        self.judge(self.now);
        if self.now.as_millis().is_multiple_of(200) {
            self.detector.note_load(Load::Carrying(self.wire.bytes_per_second));
        }
        if self.wire.overflows && self.detector.is_missing_a_probe() {
            self.detector.note_load(Load::Overflowing);
        }
        self.detector.verdict()
    }

    fn run(&mut self, time: Duration) {
        (0..time.as_millis()).for_each(|_| _ = self.step());
    }

    fn time_until(&mut self, verdict: Verdict) -> Duration {
        let steps = (1..100_000).find(|_| self.step() == verdict);
        MS * steps.unwrap_or_else(|| panic!("never {verdict:?}: {:?}", self.detector.figures()))
    }

    fn stays(&mut self, verdict: Verdict, time: Duration) -> bool {
        (0..time.as_millis()).all(|_| self.step() == verdict)
    }

    /// Holds back every answer on its way, and all that follow, until `time` from now.
    fn hold_answers(&mut self, time: Duration) {
        self.in_flight.iter_mut().for_each(|(_, at)| *at = (self.now + time).max(*at));
        let nobodys = self.detector.first_number.wrapping_sub(1);
        self.in_flight.push_back((nobodys, self.now + time));
    }

    fn alarms(&self) -> [u32; 2] {
        let figures = self.detector.figures();
        [figures.alarms, figures.false_alarms]
    }
}

#[test]
fn healthy_links_raise_no_alarm_whatever_their_delay_and_jitter() {
    for (seed, (delay, jitter)) in (0..).zip([(0, 0), (5, 0), (5, 3), (18, 7), (50, 10), (300, 20)])
    {
        let mut link = Link::new(seed, delay, jitter);
        link.run(60 * SECOND);
        assert_eq!(link.alarms(), [0, 0], "{delay} ms, {jitter} ms");
        let figures = link.detector.figures();
        let usual = 2 * MS * delay..2 * MS * (delay + jitter) + MS;
        assert!(usual.contains(&figures.round_trip) && figures.loss == 0.0, "{figures:?}");
    }
}

#[test]
fn a_cut_is_suspect_within_the_detection_time_and_dead_much_later() {
    for seed in 0..20 {
        for (delay, jitter, most) in [(0, 0, 3), (5, 2, 22), (50, 10, 140)] {
            let mut link = Link::new(seed, delay, jitter);
            let promised = link.detector.figures().detection_time;
            link.wire.loss = 1.0;
            let taken = link.time_until(LATE);
            assert!(
                taken <= MS * most && taken.abs_diff(promised) <= promised / 10 + MS,
                "{taken:?}, {promised:?}"
            );
            assert!((190..=200).contains(&link.time_until(Verdict::Dead).as_millis()));
        }
    }
}

#[test]
fn it_takes_three_losses_in_a_row() {
    let mut link = Link::new(0, 0, 0);
    for loss in [1.0, 1.0, 0.0].repeat(5) {
        link.wire.loss = loss;
        assert_eq!(link.step(), Verdict::Trusted);
    }
    link.wire.loss = 1.0;
    assert_eq!(link.time_until(LATE), 3 * MS);
}

#[test]
fn a_late_answer_returns_the_link_at_once_and_the_same_delay_raises_no_second_alarm() {
    for (delay, jitter) in [(0, 0), (5, 2)] {
        let mut link = Link::new(1, delay, jitter);
        let usual = link.detector.figures().detection_time;
        link.hold_answers(40 * MS);
        let until_alarm = link.time_until(LATE);
        assert_eq!(until_alarm + link.time_until(Verdict::Trusted), 40 * MS);
        link.run(SECOND);
        link.hold_answers(40 * MS);
        assert!(link.stays(Verdict::Trusted, SECOND));
        assert_eq!(link.alarms(), [1, 1]);
        link.run(120 * SECOND);
        assert!(link.detector.figures().detection_time < usual + 2 * MS);
    }
}

#[test]
fn answers_that_are_held_back_as_an_outage_ends_do_not_slow_the_next_detection() {
    let mut link = Link::new(1, 0, 0);
    link.wire.loss = 1.0;
    link.run(SECOND);
    link.wire.loss = 0.0;
    link.hold_answers(400 * MS);
    link.time_until(Verdict::Trusted);
    link.wire.loss = 1.0;
    assert_eq!(link.time_until(LATE), 3 * MS);
}

#[test]
fn a_link_that_returns_with_a_far_longer_delay_is_trusted_again() {
    let mut link = Link::new(1, 0, 0);
    link.wire.loss = 1.0;
    link.run(SECOND);
    (link.wire.loss, link.wire.delay) = (0.0, 300 * MS);
    link.run(3 * SECOND);
    assert!(link.stays(Verdict::Trusted, 5 * SECOND));
}

#[test]
fn a_stall_of_the_agent_or_of_the_whole_machine_raises_no_alarm() {
    for (seed, (delay, jitter)) in (0..).zip([(0, 0), (5, 3), (50, 10)]) {
        let mut link = Link::new(seed, delay, jitter);
        for _ in 0..100 {
            let stall = MS * link.random.u32(2..500);
            if link.random.bool() {
                link.in_flight.iter_mut().for_each(|(_, arrives)| *arrives += stall);
            }
            link.now += stall;
            link.run(300 * MS);
        }
        assert_eq!(link.alarms(), [0, 0], "{delay} ms");
    }
}

#[test]
fn a_restart_raises_no_alarm_with_or_without_what_was_learnt() {
    for is_remembered in [true, false] {
        let mut link = Link::new(2, 50, 10);
        let timeout = is_remembered.then_some(link.detector.figures().timeout);
        let start = Start { verdict: Verdict::Trusted, timeout, first_number: 30_000 };
        link.detector = Detector::new(link.now, start, PACE, MAX_HOLD);
        assert!(link.stays(Verdict::Trusted, 5 * SECOND));
    }
}

#[test]
fn a_restart_keeps_a_lossy_link_suspect() {
    let mut link = Link::new(2, 0, 0);
    link.wire.loss = 0.01;
    let start = Start { verdict: LOSSY, timeout: None, first_number: 30_000 };
    link.detector = Detector::new(link.now, start, PACE, MAX_HOLD);
    assert!((0..10_000).all(|_| link.step() != Verdict::Trusted));
}

#[test]
fn flapping_doubles_the_hold_up_to_its_limit_and_calm_resets_it() {
    let mut link = Link::new(0, 0, 0);
    let flap = |link: &mut Link| {
        link.wire.loss = 1.0;
        link.time_until(LATE);
        link.wire.loss = 0.0;
        link.time_until(Verdict::Trusted).as_millis() - 1
    };
    assert_eq!([(); 5].map(|()| flap(&mut link)), [20, 40, 80, 100, 100]);
    link.run(2 * SECOND);
    assert_eq!(flap(&mut link), 20);
}

#[test]
fn a_link_that_flaps_is_only_held_down_and_one_that_loses_most_frames_is_avoided() {
    let mut link = Link::new(1, 0, 0);
    for _ in 0..50 {
        link.wire.loss = 1.0;
        link.run(10 * MS);
        link.wire.loss = 0.0;
        assert!(link.time_until(Verdict::Trusted) <= MAX_HOLD + 2 * MS);
    }
    for loss in [0.2, 0.5, 0.8] {
        let mut link = Link::new(2, 0, 0);
        link.wire.loss = loss;
        link.run(SECOND);
        assert!((0..10_000).all(|_| link.step() != Verdict::Trusted), "{loss}");
    }
}

#[test]
fn a_link_that_never_answers_for_long_is_never_trusted() {
    let mut link = Link::new(0, 0, 0);
    link.detector.lose_carrier(link.now);
    for loss in [[0.0; 10], [1.0; 10]].concat().repeat(20) {
        link.wire.loss = loss;
        assert_ne!(link.step(), Verdict::Trusted);
    }
}

#[test]
fn a_lossy_link_is_left_within_three_seconds_and_comes_back_once_when_clean() {
    for seed in 0..20 {
        for (delay, jitter, loss) in [(0, 0, 0.01), (5, 2, 0.01), (0, 0, 0.05), (0, 0, 0.3)] {
            let mut link = Link::new(seed, delay, jitter);
            link.wire.loss = loss;
            assert!(link.time_until(LOSSY) <= 3 * SECOND, "seed {seed}, loss {loss}");
            assert!((0..10_000).all(|_| link.step() != Verdict::Trusted));
            let measured = link.detector.figures().loss;
            assert!(loss > 0.1 || (loss..3.0 * loss).contains(&measured), "{measured}");
            link.wire.loss = 0.0;
            assert!(link.time_until(Verdict::Trusted) <= 3 * SECOND);
            assert!(link.stays(Verdict::Trusted, SECOND));
        }
    }
}

#[test]
fn loss_that_comes_with_a_longer_path_is_no_saturation() {
    let mut link = Link::new(3, 0, 0);
    link.wire.bytes_per_second = BUSY;
    link.run(SECOND);
    link.wire = Wire { delay: 5 * MS, jitter: 2 * MS, loss: 0.01, ..link.wire };
    assert!(link.time_until(LOSSY) <= 3 * SECOND);
}

#[test]
fn slight_loss_and_rare_bursts_do_not_make_a_link_lossy() {
    let mut link = Link::new(4, 1, 1);
    for _ in 0..100 {
        for (loss, steps) in [(0.0005, 1000), (1.0, 30)] {
            link.wire.loss = loss;
            assert!((0..steps).all(|_| link.step() != LOSSY));
        }
    }
}

#[test]
fn a_link_that_loses_only_large_frames_is_suspect_until_it_stops() {
    let mut link = Link::new(5, 5, 2);
    link.wire.loses_large = true;
    let verdict = Verdict::Suspect(Doubt::LosesLargeFrames);
    assert!(link.time_until(verdict) <= SECOND / 2);
    assert!(link.stays(verdict, 10 * SECOND));
    link.wire.loses_large = false;
    assert!((SECOND / 2..2 * SECOND).contains(&link.time_until(Verdict::Trusted)));
}

#[test]
fn loss_from_a_full_queue_moves_nothing_and_a_cut_is_still_found() {
    for (seed, loss) in (0..).zip([0.01, 0.05, 0.3]) {
        let mut link = Link::new(seed, 1, 0);
        link.wire.bytes_per_second = BUSY;
        for _ in 0..100 {
            link.wire.delay += MS / 10;
            link.step();
        }
        link.wire.loss = loss;
        assert!(link.stays(Verdict::Trusted, 60 * SECOND), "loss {loss}");
        link.wire.loss = 1.0;
        assert!(link.time_until(LATE) < 100 * MS);
    }
}

#[test]
fn loss_while_the_interface_overflows_moves_nothing() {
    let mut link = Link::new(6, 0, 0);
    (link.wire.bytes_per_second, link.wire.overflows) = (BUSY, true);
    link.run(SECOND);
    link.wire.loss = 0.05;
    assert!(link.stays(Verdict::Trusted, 60 * SECOND));
}

#[test]
fn a_policer_moves_traffic_once() {
    let mut link = Link::new(7, 0, 0);
    let mut moves = 0;
    for _ in 0..60_000 {
        let was_lossy = link.detector.verdict() == LOSSY;
        let (loss, bytes_per_second) = if was_lossy { (0.0, 0.0) } else { (0.02, BUSY) };
        (link.wire.loss, link.wire.bytes_per_second) = (loss, bytes_per_second);
        moves += u32::from(link.step() == LOSSY && !was_lossy);
    }
    assert_eq!(moves, 1);
}

#[test]
fn a_queue_that_is_full_for_a_moment_is_no_failure_and_a_stuck_one_is() {
    let mut link = Link::new(8, 0, 0);
    link.wire.is_queue_stuck = true;
    assert!(link.stays(Verdict::Trusted, 40 * MS));
    link.time_until(Verdict::Dead);
}
