//! What has been told to the neighbours and heard from them. It takes the time as an argument.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use sidestep_planner::Label;
use sidestep_planner::interpret::Advice;

use super::message::{Body, Message, Notice};
use crate::forwarding::{Headers, Heard};
use crate::xdp::{MAX_ADVICE, Subject};

/// Advice that is not repeated within this time lapses.
pub(crate) const LIFETIME: Duration = Duration::from_secs(3);
const HOP_LIMIT: u8 = 64;
const MAX_TOLD: usize = 1024;
/// The wait before an unacknowledged message is sent again; it doubles up to `REFRESH`.
const FIRST_RESEND: Duration = Duration::from_millis(5);
const REFRESH: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub(super) enum Effect {
    Send(u8, Message),
    Apply { subject: Subject, advice: Option<Advice>, is_news: bool },
}

struct Told {
    /// The notice, and the packet that called for it; `None` once it is withdrawn.
    standing: Option<(Notice, Headers)>,
    serial: u32,
    since: Instant,
    due: Instant,
    wait: Duration,
}

#[derive(Default)]
pub(crate) struct Exchange {
    told: BTreeMap<Subject, Told>,
    heard: BTreeMap<Subject, (Notice, Instant)>,
    serial: u32,
    effects: Vec<Effect>,
}

impl Heard for Exchange {
    /// The longest prefix wins, which is how a block splits a rule's prefix.
    fn advice(&self, port: u8, egress: Label, destination: IpAddr) -> Option<&Advice> {
        let on_port =
            self.covering(egress, destination).filter(|(subject, _)| subject.port == port);
        on_port
            .max_by_key(|(subject, _)| subject.prefix.prefix_len())
            .map(|(_, notice)| &notice.advice)
    }
}

impl Exchange {
    pub(crate) fn heard(&self) -> impl Iterator<Item = (&Subject, &Notice)> {
        self.heard.iter().map(|(subject, (notice, _))| (subject, notice))
    }

    pub(crate) fn told(&self) -> impl Iterator<Item = (&Subject, &Notice, &Headers)> {
        self.told
            .iter()
            .filter_map(|(subject, told)| told.standing.as_ref().map(|(n, p)| (subject, n, p)))
    }

    fn covering(
        &self,
        egress: Label,
        destination: IpAddr,
    ) -> impl Iterator<Item = (&Subject, &Notice)> {
        self.heard().filter(move |(subject, _)| {
            subject.egress == egress && subject.prefix.contains(&destination)
        })
    }

    pub(super) fn narrowest_block(
        &self,
        egress: Label,
        destination: IpAddr,
    ) -> Option<(&Subject, &Notice)> {
        let blocks = self
            .covering(egress, destination)
            .filter(|(_, notice)| notice.advice == Advice::Blocked);
        blocks.max_by_key(|(subject, notice)| (subject.prefix.prefix_len(), notice.hops_left))
    }

    pub(super) fn tell(
        &mut self,
        now: Instant,
        subject: Subject,
        advice: Advice,
        origin: u32,
        headers: Headers,
    ) {
        let standing = self.told.get(&subject).and_then(|told| told.standing.as_ref());
        if standing.is_some_and(|(notice, _)| notice.advice == advice)
            || self.told.len() >= MAX_TOLD
        {
            return;
        }
        let notice = match self.narrowest_block(subject.egress, headers.destination) {
            Some((_, Notice { hops_left: 0, .. })) => return,
            Some((_, cause)) => Notice { advice, hops_left: cause.hops_left - 1, ..*cause },
            None => Notice { advice, origin, id: fastrand::u32(..), hops_left: HOP_LIMIT },
        };
        self.start(now, subject, Some((notice, headers)));
    }

    pub(super) fn withdraw(&mut self, now: Instant, subject: Subject) {
        self.start(now, subject, None);
    }

    fn start(&mut self, now: Instant, subject: Subject, standing: Option<(Notice, Headers)>) {
        self.serial = self.serial.wrapping_add(1);
        self.told.insert(
            subject,
            Told { standing, serial: self.serial, since: now, due: now, wait: FIRST_RESEND },
        );
        self.repeat(now);
    }

    /// Sends whatever is due.
    pub(super) fn repeat(&mut self, now: Instant) {
        // A withdrawal is given up after `LIFETIME`, since the neighbour has then let the advice
        // lapse anyway.
        self.told.retain(|_, told| told.standing.is_some() || now - told.since < LIFETIME);
        for (subject, told) in self.told.iter_mut().filter(|(_, told)| told.due <= now) {
            let body = told
                .standing
                .as_ref()
                .map_or(Body::Withdrawn, |(notice, _)| Body::Notice(notice.clone()));
            let message = Message {
                serial: told.serial,
                egress: subject.egress,
                prefix: subject.prefix,
                body,
            };
            self.effects.push(Effect::Send(subject.port, message));
            told.due = now + told.wait;
            told.wait = (told.wait * 2).min(REFRESH);
        }
    }

    /// Returns whether a block was lifted. A withdrawn detour does not count, because our own block
    /// may have caused that.
    pub(super) fn hear(&mut self, now: Instant, port: u8, message: Message) -> bool {
        let subject = Subject { port, egress: message.egress, prefix: message.prefix };
        let acknowledgement = Message { body: Body::Acknowledged, ..message };
        let old = match message.body {
            Body::Acknowledged => {
                match self.told.get_mut(&subject).filter(|told| told.serial == message.serial) {
                    Some(Told { standing: None, .. }) => drop(self.told.remove(&subject)),
                    Some(told) => (told.due, told.wait) = (now + REFRESH, FIRST_RESEND),
                    None => {}
                }
                return false;
            }
            Body::Withdrawn => self.forget(subject),
            Body::Notice(_)
                if self.heard.len() >= MAX_ADVICE && !self.heard.contains_key(&subject) =>
            {
                None
            }
            Body::Notice(notice) => {
                // An id seen before only renews the advice.
                let old = self
                    .heard
                    .insert(subject, (notice.clone(), now + LIFETIME))
                    .map(|(old, _)| old);
                let is_news = old.as_ref() != Some(&notice);
                let old = old.filter(|old| old.advice != notice.advice);
                self.effects.push(Effect::Apply { subject, advice: Some(notice.advice), is_news });
                old
            }
        };
        self.effects.push(Effect::Send(port, acknowledgement));
        old.is_some_and(|old| old.advice == Advice::Blocked)
    }

    fn forget(&mut self, subject: Subject) -> Option<Notice> {
        let (old, _) = self.heard.remove(&subject)?;
        self.effects.push(Effect::Apply { subject, advice: None, is_news: true });
        Some(old)
    }

    /// Forgets the advice that has lapsed. Returns whether a block was among it.
    pub(super) fn expire(&mut self, now: Instant) -> bool {
        let lapsed: Vec<_> = self
            .heard
            .iter()
            .filter(|(_, (_, end))| *end <= now)
            .map(|(subject, _)| *subject)
            .collect();
        let forgotten = lapsed.into_iter().filter_map(|subject| self.forget(subject));
        forgotten.filter(|notice| notice.advice == Advice::Blocked).count() > 0
    }

    pub(crate) fn next_due(&self) -> Option<Instant> {
        self.told
            .values()
            .map(|told| told.due)
            .chain(self.heard.values().map(|(_, end)| *end))
            .min()
    }

    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(1);

    fn subject(port: u8) -> Subject {
        Subject { port, egress: Label::MIN, prefix: "10.1.1.0/24".parse().unwrap() }
    }

    fn block(exchange: &mut Exchange, now: Instant, port: u8, origin: u32) {
        let destination = "10.1.1.7".parse().unwrap();
        let headers =
            Headers { packet: Default::default(), epoch: Default::default(), hash: 0, destination };
        exchange.tell(now, subject(port), Advice::Blocked, origin, headers);
    }

    /// Two neighbours, joined by their ports 0.
    struct Pair {
        ends: [Exchange; 2],
        now: Instant,
        news: usize,
    }

    impl Pair {
        fn blocked() -> Self {
            let mut pair = Self { ends: Default::default(), now: Instant::now(), news: 0 };
            block(&mut pair.ends[0], pair.now, 0, 101);
            pair
        }

        fn run(&mut self, time: Duration, mut arrives: impl FnMut() -> bool) {
            for _ in 0..time.as_millis() {
                self.now += STEP;
                for end in [0, 1] {
                    self.ends[end].expire(self.now);
                    self.ends[end].repeat(self.now);
                    for effect in self.ends[end].take_effects() {
                        match effect {
                            Effect::Send(0, message) if arrives() => {
                                _ = self.ends[1 - end].hear(self.now, 0, message)
                            }
                            Effect::Apply { is_news, .. } => self.news += usize::from(is_news),
                            Effect::Send(..) => {}
                        }
                    }
                }
            }
        }

        fn blocks(&self, address: &str) -> bool {
            self.ends[1].advice(0, Label::MIN, address.parse().unwrap()).is_some()
        }
    }

    #[test]
    fn a_block_covers_only_its_part_of_a_prefix() {
        let mut pair = Pair::blocked();
        pair.run(STEP, || true);
        assert!(pair.blocks("10.1.1.200") && !pair.blocks("10.1.2.1"));
    }

    #[test]
    fn a_link_that_loses_a_third_still_carries_the_block_and_its_withdrawal_once_each() {
        let (mut pair, mut random) = (Pair::blocked(), fastrand::Rng::with_seed(4));
        pair.run(10 * LIFETIME, || random.u8(..3) > 0);
        assert!(pair.blocks("10.1.1.1"));
        pair.ends[0].withdraw(pair.now, subject(0));
        pair.run(REFRESH, || random.u8(..3) > 0);
        assert!(!pair.blocks("10.1.1.1"));
        assert_eq!((pair.news, pair.ends[0].next_due()), (2, None));
    }

    #[test]
    fn a_block_lapses_when_its_sender_falls_silent() {
        let mut pair = Pair::blocked();
        pair.run(STEP, || true);
        pair.run(LIFETIME - STEP, || false);
        assert!(pair.blocks("10.1.1.1"));
        pair.run(STEP, || false);
        assert!(!pair.blocks("10.1.1.1"));
    }

    #[test]
    fn a_block_keeps_its_origin_and_id_upstream_until_the_hop_limit() {
        let now = Instant::now();
        let mut at = Exchange::default();
        block(&mut at, now, 0, 101);
        let mut notices = Vec::new();
        while let Some(Effect::Send(0, message)) = at.take_effects().pop() {
            at = Exchange::default();
            at.hear(now, 1, message);
            notices.extend(at.heard().map(|(_, notice)| (notice.origin, notice.id)));
            block(&mut at, now, 0, 999);
        }
        assert_eq!(notices, vec![(101, notices[0].1); usize::from(HOP_LIMIT) + 1]);
    }
}
