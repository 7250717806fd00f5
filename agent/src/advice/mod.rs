//! Link failure messages (Desai and Nandagopal, 2010), and word of U-turns, between neighbours.

mod exchange;
mod message;

use std::time::Instant;

use ipnet::IpNet;
use sidestep_dataplane_ebpf::frame::{ETHERNET_LEN, MESSAGES};
use sidestep_planner::interpret::Advice;

use self::exchange::Effect;
pub(crate) use self::exchange::{Exchange, LIFETIME};
use self::message::Message;
pub(crate) use self::message::Notice;
use crate::forwarding::{Forwarding, Headers};
use crate::ports::Ports;
use crate::switch::Orders;
use crate::xdp::{AdviceTable, Subject};

pub(crate) struct Adviser {
    exchange: Exchange,
    /// The XDP program has a table, and a software switch takes orders.
    table: Option<AdviceTable>,
    orders: Option<Orders>,
    /// What neighbours have newly said, or withdrawn.
    news: Vec<(Subject, Option<Advice>)>,
}

impl Adviser {
    pub(crate) fn new(table: Option<AdviceTable>, orders: Option<Orders>) -> Self {
        Self { exchange: Exchange::default(), table, orders, news: Vec::new() }
    }

    pub(crate) fn exchange(&self) -> &Exchange {
        &self.exchange
    }

    pub(crate) fn take_news(&mut self) -> Vec<(Subject, Option<Advice>)> {
        std::mem::take(&mut self.news)
    }

    /// Tells the neighbour that sent a packet what it should do instead, if anything.
    pub(crate) fn advise_sender(&mut self, forwarding: Forwarding, port: u8, headers: Headers) {
        if let Some((advice, prefix)) = self.advice_about(forwarding, port, &headers)
            && let Some(&egress) = headers.packet.stack.last()
            && let Some(rules) = forwarding.store.running()
        {
            let subject = Subject { port, egress, prefix };
            let origin = rules.ir.sid.get();
            self.exchange.tell(Instant::now(), subject, advice, origin, headers);
            self.carry_out(forwarding.ports);
        }
    }

    /// The advice that a packet calls for now, and the destinations that it holds for.
    fn advice_about(
        &self,
        forwarding: Forwarding,
        port: u8,
        headers: &Headers,
    ) -> Option<(Advice, IpNet)> {
        let rules = forwarding.store.rules_for(headers.epoch)?;
        let egress = *headers.packet.stack.last()?;
        if egress == rules.ir.sid
            && rules.ir.ladder.failure_messages
            && let Some(prefix) = forwarding.ports.cut_off_hosts(headers.destination)
        {
            return Some((Advice::Blocked, prefix));
        }
        let advice = forwarding.verdict(&self.exchange, Some(port), headers)?.tell_sender?;
        // Advice that follows from a neighbour's block is no wider than that block.
        let whole_family = IpNet::new(headers.destination, 0).ok()?.trunc();
        let block = self.exchange.narrowest_block(egress, headers.destination);
        let own_hosts = || forwarding.ports.cut_off_hosts(headers.destination);
        let cause = block.map(|(subject, _)| subject.prefix).or_else(own_hosts);
        Some((advice, cause.unwrap_or(whole_family)))
    }

    pub(crate) fn hear(&mut self, forwarding: Forwarding, ifindex: u32, frame: &[u8]) {
        let states = forwarding.ports.states();
        let port = states.sender_of(ifindex, frame);
        let port = port.filter(|&port| states.port(port).faces_router.get() != 0);
        let message = frame.get(ETHERNET_LEN..).and_then(Message::read);
        let (Some(port), Some(message)) = (port, message) else { return };
        let has_improved = self.exchange.hear(Instant::now(), port, message);
        self.carry_out(forwarding.ports);
        if has_improved {
            self.review(forwarding, true);
        }
    }

    /// Withdraws what no longer holds, and repeats what is due.
    ///
    /// After an improvement, packets are judged as if they had all their repairs left. Otherwise
    /// two routers could keep each other blocked for good.
    pub(crate) fn review(&mut self, forwarding: Forwarding, has_improved: bool) {
        let now = Instant::now();
        let has_improved = self.exchange.expire(now) | has_improved;
        let no_longer_holds = |(subject, notice, headers): &(&Subject, &Notice, &Headers)| {
            let mut headers = (*headers).clone();
            if has_improved {
                headers.packet.repairs = 0;
            }
            let advice = self.advice_about(forwarding, subject.port, &headers);
            advice.is_none_or(|(advice, _)| advice != notice.advice)
        };
        let stale: Vec<_> =
            self.exchange.told().filter(no_longer_holds).map(|(subject, ..)| *subject).collect();
        for subject in stale {
            self.exchange.withdraw(now, subject);
        }
        self.exchange.repeat(now);
        self.carry_out(forwarding.ports);
    }

    fn carry_out(&mut self, ports: &Ports) {
        let states = ports.states();
        for effect in self.exchange.take_effects() {
            match effect {
                Effect::Send(port, message) => {
                    states.send_frame(port, MESSAGES, &[&message.write()])
                }
                Effect::Apply { subject, advice, is_news } => {
                    if let Some(table) = &mut self.table
                        && let Err(error) = table.set(&subject, advice.as_ref(), LIFETIME)
                    {
                        tracing::warn!("cannot store a neighbour's advice: {error:#}");
                    }
                    if let Some(orders) = &self.orders {
                        let heard = self.exchange.heard().map(|(about, it)| (about, &it.advice));
                        orders.set_advice(ports, &subject, heard);
                    }
                    let on_port =
                        self.exchange.heard().filter(|(other, _)| other.port == subject.port);
                    states.port(subject.port).advice.set(on_port.count() as u32);
                    if is_news {
                        self.news.push((subject, advice));
                    }
                }
            }
        }
    }
}
