//! The router's state, as the API gives it.

use anyhow::Result;
use sidestep_api::agent::{self as api, AdviceKind, Counter, Status, XdpMode};
use sidestep_dataplane_ebpf::router::{
    self as layout, Counters, LONGEST_SKEW, PortCounters, ticks,
};
use sidestep_linux::{format_mac, since_boot, word_mac};
use sidestep_planner::interpret::{Advice, PortState};
use sidestep_planner::ir::Hitless;

use crate::advice::{Exchange, Notice};
use crate::interfaces::Choice;
use crate::ports::{Cause, Port, Ports};
use crate::rules::Rules;
use crate::store::RuleStore;
use crate::xdp::{CounterTable, Subject};

pub(crate) fn describe(
    store: &RuleStore,
    ports: &Ports,
    exchange: &Exchange,
    counters: &Counters,
) -> Status {
    let heard =
        exchange.heard().map(|(subject, notice)| describe_advice(ports, subject, notice, false));
    let told =
        exchange.told().map(|(subject, notice, _)| describe_advice(ports, subject, notice, true));
    Status {
        router: store.router_name(),
        version: store.version(),
        election_id: store.election_id(),
        settled: store.is_settled(),
        advice: heard.chain(told).collect(),
        ..of_ports(ports, counters)
    }
}

/// The ports and the counters alone.
pub(crate) fn of_ports(ports: &Ports, counters: &Counters) -> Status {
    let counter = |name: &str, packets: u64| Counter { name: name.into(), packets };
    let drops =
        layout::Drop::ALL.iter().map(|&drop| counter(drop.name(), counters.drops[drop as usize]));
    let events = layout::Event::ALL
        .iter()
        .map(|&event| counter(event.name(), counters.events[event as usize]));
    let describe =
        |(number, port)| describe_port(ports, number, port, counters.ports[usize::from(number)]);
    Status {
        ports: ports.iter().map(describe).collect(),
        drops: drops.collect(),
        counters: events.collect(),
        ..Status::default()
    }
}

pub(crate) fn describe_hitless(
    rules: &Rules,
    ports: &Ports,
    table: &CounterTable,
) -> Result<Vec<api::Hitless>> {
    let states = ports.states();
    let now = ticks(since_boot().as_nanos() as u64);
    let describe = |(hitless, &number): (&Hitless, &u8)| {
        let counted = table.of_service(number)?;
        let path = |copy: usize| {
            let port = hitless.copies.as_ref().and_then(|copies| rules.ir.port_of(&copies[copy]));
            let since = states.state().services[usize::from(number)].missed_since[copy].get();
            api::HitlessPath {
                port: port.map(|port| rules.ir.ports[port.index()].name()).unwrap_or_default(),
                packets: counted.copies[copy],
                saved: counted.packets.saturating_sub(counted.copies[copy]),
                live: match port {
                    Some(port) => states.state_of(rules.number(port)) != PortState::Dead,
                    None => {
                        since == 0
                            || now.wrapping_sub(since).cast_signed() <= LONGEST_SKEW.cast_signed()
                    }
                },
            }
        };
        let paths = vec![path(0), path(1)];
        Ok(api::Hitless {
            policy: hitless.policy.clone(),
            ingress: hitless.copies.is_some(),
            packets: counted.packets,
            whole: hitless.shared.is_empty() && paths.iter().all(|path| path.live),
            shared: hitless.shared.len() as u32,
            paths,
        })
    };
    rules.ir.hitless.iter().zip(&rules.services).map(describe).collect()
}

fn describe_port(ports: &Ports, number: u8, port: &Port, counted: PortCounters) -> api::Port {
    let states = ports.states();
    let entry = states.port(number);
    let cause = port.cause(states, number);
    let figures = states.figures(number);
    let peer_mac = Some(entry.peer_mac.get()).filter(|&mac| mac != 0);
    let mode = port.choice.as_ref().map_or(XdpMode::Unspecified, Choice::kind);
    let by_kernel = (mode == XdpMode::Kernel || states.kernel_forwards)
        .then(|| ports.kernel_counts(port))
        .flatten();
    let by_program =
        [[counted.rx_packets, counted.rx_bytes], [counted.tx_packets, counted.tx_bytes]];
    let [[rx_packets, rx_bytes], [tx_packets, tx_bytes]] = by_kernel.unwrap_or(by_program);
    api::Port {
        interface: port.wanted.interface.clone(),
        name: port.wanted.name(),
        peer: port.wanted.peer.as_ref().map(|peer| peer.router.clone()).unwrap_or_default(),
        live: states.is_live(number),
        state: cause.map_or("up", Cause::describe).into(),
        cause: cause.map_or(api::Cause::Up, Cause::kind).into(),
        suspect: states.state_of(number) == PortState::Suspect,
        round_trip_us: figures.round_trip.as_micros() as u32,
        jitter_us: figures.jitter.as_micros() as u32,
        loss: figures.loss,
        detection_time_us: figures.detection_time.as_micros() as u32,
        alarms: figures.alarms.into(),
        false_alarms: figures.false_alarms.into(),
        mode: mode.name().into(),
        xdp_mode: mode.into(),
        note: port.choice.as_ref().and_then(|choice| choice.note.clone()).unwrap_or_default(),
        mtu: entry.mtu.get(),
        peer_mac: peer_mac.map(|mac| format_mac(word_mac(mac))).unwrap_or_default(),
        mac: format_mac(word_mac(entry.own_mac.get())),
        addresses: port.subnets.iter().map(|net| net.addr().to_string()).collect(),
        peer_address: port.peer_address().map(|it| it.to_string()).unwrap_or_default(),
        failures: port.failures,
        rx_packets,
        rx_bytes,
        tx_packets,
        tx_bytes,
        repaired: counted.repaired,
        ..api::Port::default()
    }
}

fn describe_advice(ports: &Ports, subject: &Subject, notice: &Notice, sent: bool) -> api::Advice {
    let (kind, labels) = match &notice.advice {
        Advice::Blocked => (AdviceKind::Blocked, &[][..]),
        Advice::Detour(labels) => (AdviceKind::Detour, &labels[..]),
        Advice::UseIgp => (AdviceKind::UseIgp, &[][..]),
    };
    let port = ports.get(subject.port);
    api::Advice {
        interface: port.map(|port| port.wanted.name()).unwrap_or_default(),
        sent,
        kind: kind.name().into(),
        advice_kind: kind.into(),
        egress: subject.egress.get(),
        prefix: subject.prefix.to_string(),
        labels: labels.iter().map(|label| label.get()).collect(),
        origin: notice.origin,
    }
}
