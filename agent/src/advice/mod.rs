//! Link failure messages (Desai and Nandagopal, 2010), and word of U-turns, between neighbours.

mod exchange;
mod message;

use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, MESSAGES};
use sidestep_planner::Label;
use sidestep_planner::interpret::Advice;

use self::exchange::Effect;
pub(crate) use self::exchange::{Exchange, Notice};
use self::message::Message;
use crate::router::Router;
use crate::slow::Parcel;

/// Advice that is not repeated within this time lapses.
pub(crate) const LIFETIME: Duration = Duration::from_secs(3);
pub(crate) const MAX_HEARD: usize = 4096;

/// The traffic that a piece of advice is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Subject {
    pub port: u8,
    pub egress: Label,
    /// All of one family, or the part of the egress's prefixes that is cut off.
    pub prefix: IpNet,
}

pub(crate) fn kind(advice: &Advice) -> &'static str {
    match advice {
        Advice::Blocked => "blocked",
        Advice::Detour(_) => "detour",
        Advice::UseIgp => "use_igp",
    }
}

impl Router {
    /// Tells the neighbour that sent `parcel` what it should do instead, if anything.
    pub(crate) fn advise_sender(&mut self, port: u8, parcel: &Parcel) {
        let (Some((advice, prefix)), Some(&egress)) =
            (self.advice_about(port, parcel), parcel.packet.stack.last())
        else {
            return;
        };
        let Some(origin) = self.running().map(|rules| rules.ir.sid.get()) else { return };
        self.exchange.tell(
            Instant::now(),
            Subject { port, egress, prefix },
            advice,
            origin,
            parcel.clone(),
        );
        self.carry_out_advice();
    }

    /// The advice that a packet calls for now, and the destinations that it holds for.
    fn advice_about(&self, port: u8, parcel: &Parcel) -> Option<(Advice, IpNet)> {
        let rules = self.rules_for(parcel.epoch)?;
        let egress = *parcel.packet.stack.last()?;
        if egress == rules.ir.sid
            && rules.ir.ladder.failure_messages
            && let Some(prefix) = self.ports.cut_off_hosts(parcel.destination)
        {
            return Some((Advice::Blocked, prefix));
        }
        let advice = self.interpret(rules, Some(port), parcel)?.tell_sender?;
        // Advice that follows from a neighbour's block is no wider than that block.
        let whole_family = IpNet::new(parcel.destination, 0).ok()?.trunc();
        let cause = self.exchange.narrowest_block(egress, parcel.destination);
        Some((advice, cause.map_or(whole_family, |(subject, _)| subject.prefix)))
    }

    pub(crate) fn hear_message(&mut self, ifindex: u32, frame: &[u8]) {
        let port = self
            .board
            .number_of(ifindex)
            .filter(|&port| self.board.port(port).faces_router.get() != 0);
        let (Some(port), Some(message)) = (port, frame.get(ETHERNET_LEN..).and_then(Message::read))
        else {
            return;
        };
        let has_improved = self.exchange.hear(Instant::now(), port, message);
        self.carry_out_advice();
        if has_improved {
            self.review_advice(true);
        }
    }

    /// Withdraws what no longer holds, and repeats what is due.
    ///
    /// After an improvement, packets are judged as if they had all their repairs left. Otherwise two
    /// routers could keep each other blocked for good.
    pub(crate) fn review_advice(&mut self, has_improved: bool) {
        let now = Instant::now();
        let has_improved = self.exchange.expire(now) | has_improved;
        let no_longer_holds = |(subject, notice, parcel): &(&Subject, &Notice, &Parcel)| {
            let mut parcel = (*parcel).clone();
            if has_improved {
                parcel.packet.repairs = 0;
            }
            self.advice_about(subject.port, &parcel)
                .is_none_or(|(advice, _)| advice != notice.advice)
        };
        let stale: Vec<_> =
            self.exchange.told().filter(no_longer_holds).map(|(subject, ..)| *subject).collect();
        for subject in stale {
            self.exchange.withdraw(now, subject);
        }
        self.exchange.repeat(now);
        self.carry_out_advice();
    }

    fn carry_out_advice(&mut self) {
        for effect in self.exchange.take_effects() {
            match effect {
                Effect::Send(port, message) => self.send_frame(port, MESSAGES, &[&message.write()]),
                Effect::Apply { subject, advice, is_news } => {
                    if let Some(Err(error)) =
                        self.tables.as_mut().map(|t| t.set_advice(&subject, advice.as_ref()))
                    {
                        tracing::warn!("cannot store a neighbour's advice: {error:#}");
                    }
                    let on_port =
                        self.exchange.heard().filter(|(other, _)| other.port == subject.port);
                    self.board.port(subject.port).advice.set(on_port.count() as u32);
                    if let Some(port) = self.ports.get(subject.port).filter(|_| is_news) {
                        let detail = format!("{} behind SID {}", subject.prefix, subject.egress);
                        self.publish(
                            advice.as_ref().map_or("withdrawn", kind),
                            &port.wanted.interface,
                            detail,
                        );
                    }
                }
            }
        }
    }
}
