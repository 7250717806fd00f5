//! What the router tells those who watch it.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use sidestep_dataplane_ebpf::router::{self as layout, Counters, PortCounters};
use sidestep_planner::interpret::{Advice, PortState};

use crate::advice::{Notice, Subject, kind};
use crate::api::{self, Counter, Event, Status};
use crate::interfaces::Choice;
use crate::ports::{Cause, Port};
use crate::router::Router;
use sidestep_linux::{format_mac, word_mac};

impl Router {
    fn name(&self) -> String {
        self.running().map(|rules| rules.ir.name.clone()).unwrap_or_default()
    }

    pub(crate) fn event(&self, kind: &str, interface: &str, detail: String) -> Event {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Event {
            unix_us: now.as_micros() as u64,
            router: self.name(),
            kind: kind.into(),
            interface: interface.into(),
            detail,
            failed: self.ports.links_that(Port::has_failed),
        }
    }

    pub(crate) fn publish(&self, kind: &str, interface: &str, detail: String) {
        tracing::info!(kind, interface, "{detail}");
        // It fails only if nobody is watching.
        _ = self.events.send(self.event(kind, interface, detail));
    }

    pub(crate) fn status(&self) -> Result<Status> {
        let counters = self.tables.as_ref().map(|tables| tables.counters.read()).transpose()?;
        let counters = counters.unwrap_or(Counters::ZERO);
        let counter = |name: &str, packets: u64| Counter { name: name.into(), packets };
        let heard = self
            .exchange
            .heard()
            .map(|(subject, notice)| self.advice_status(subject, notice, false));
        let told = self
            .exchange
            .told()
            .map(|(subject, notice, _)| self.advice_status(subject, notice, true));
        Ok(Status {
            router: self.name(),
            version: self.saved.version,
            election_id: self.saved.election_id,
            settled: self.is_settled(),
            ports: self
                .ports
                .iter()
                .map(|(number, port)| {
                    self.port_status(number, port, counters.ports[usize::from(number)])
                })
                .collect(),
            drops: layout::Drop::ALL
                .iter()
                .map(|&d| counter(d.name(), counters.drops[d as usize]))
                .collect(),
            counters: layout::Event::ALL
                .iter()
                .map(|&e| counter(e.name(), counters.events[e as usize]))
                .collect(),
            advice: heard.chain(told).collect(),
        })
    }

    fn port_status(&self, number: u8, port: &Port, counted: PortCounters) -> api::Port {
        let entry = self.board.port(number);
        let (cause, figures) = (port.cause(&self.board, number), self.board.figures(number));
        let peer_mac = Some(entry.peer_mac.get()).filter(|&mac| mac != 0);
        let mut status = api::Port {
            interface: port.wanted.interface.clone(),
            peer: port.wanted.peer.as_ref().map(|peer| peer.router.clone()).unwrap_or_default(),
            live: self.board.is_live(number),
            state: cause.map_or("up", Cause::describe).into(),
            suspect: self.board.state_of(number) == PortState::Suspect,
            round_trip_us: figures.round_trip.as_micros() as u32,
            jitter_us: figures.jitter.as_micros() as u32,
            loss: figures.loss,
            detection_time_us: figures.detection_time.as_micros() as u32,
            alarms: figures.alarms.into(),
            false_alarms: figures.false_alarms.into(),
            mode: port.choice.as_ref().map_or("", Choice::mode_name).into(),
            note: port.choice.as_ref().and_then(|choice| choice.note.clone()).unwrap_or_default(),
            mtu: entry.mtu.get(),
            peer_mac: peer_mac.map(|mac| format_mac(word_mac(mac))).unwrap_or_default(),
            failures: port.failures,
            rx_packets: counted.rx_packets,
            rx_bytes: counted.rx_bytes,
            tx_packets: counted.tx_packets,
            tx_bytes: counted.tx_bytes,
            repaired: counted.repaired,
        };
        if port.choice.as_ref().is_some_and(|choice| choice.mode.is_none())
            && let Ok(Some(interface)) = self.netlink.interface_named(&port.wanted.interface)
        {
            [status.rx_packets, status.rx_bytes] = interface.received;
            [status.tx_packets, status.tx_bytes] = interface.sent;
        }
        status
    }

    fn advice_status(&self, subject: &Subject, notice: &Notice, sent: bool) -> api::Advice {
        let port = self.ports.get(subject.port);
        api::Advice {
            interface: port.map(|port| port.wanted.interface.clone()).unwrap_or_default(),
            sent,
            kind: kind(&notice.advice).into(),
            egress: subject.egress.get(),
            prefix: subject.prefix.to_string(),
            labels: match &notice.advice {
                Advice::Detour(labels) => labels.iter().map(|label| label.get()).collect(),
                _ => Vec::new(),
            },
            origin: notice.origin,
        }
    }
}
