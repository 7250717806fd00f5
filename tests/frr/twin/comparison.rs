//! Finds where the twins treat a packet differently.

use std::fmt::{self, Write};
use std::net::IpAddr;

use super::capture::Outcome;
use super::packets::Packet;
use super::topology::{FAMILIES, Link, Machine, ROUTERS};

/// The first thing that differs, the gravest first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Aspect {
    Fate,
    Source,
    Ttl,
    Path,
    IcmpError,
    QdiscCounter,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Forwarder {
    Kernel,
    /// It makes its own choice among equal-cost paths, and passes by captures and qdiscs.
    Xdp,
}

/// What one twin did with a volley.
pub(super) struct Record<'a> {
    pub outcomes: &'a [Outcome],
    pub qdisc_packets: Option<u64>,
}

pub(super) struct Differences(Vec<(Aspect, String)>);

impl Differences {
    pub(super) fn between(
        packets: &[Packet],
        plain: &Record,
        protected: &Record,
        forwarder: Forwarder,
    ) -> Self {
        let mut found = Vec::new();
        for (packet, (alone, beside)) in
            packets.iter().zip(plain.outcomes.iter().zip(protected.outcomes))
        {
            if let Some(aspect) = first_difference(alone, beside, forwarder) {
                found.push((aspect, contrast(packet, alone, beside)));
            }
        }
        let (alone, beside) = (plain.qdisc_packets, protected.qdisc_packets);
        if forwarder == Forwarder::Kernel && alone != beside {
            found
                .push((Aspect::QdiscCounter, format!("{alone:?} with no agents, {beside:?} with")));
        }
        found.sort_by_key(|(aspect, _)| *aspect as u8);
        Self(found)
    }

    /// Where the twin without agents is losing packets: what differs for those that it delivers.
    pub(super) fn among_delivered(
        packets: &[Packet],
        plain: &[Outcome],
        protected: &[Outcome],
    ) -> Self {
        let delivered = packets
            .iter()
            .zip(plain.iter().zip(protected))
            .filter(|(_, (it, _))| !it.deliveries.is_empty());
        let difference = |(packet, (alone, beside)): (&Packet, (&Outcome, &Outcome))| {
            let aspect = first_difference(alone, beside, Forwarder::Kernel)
                .filter(|it| *it != Aspect::IcmpError)?;
            Some((aspect, contrast(packet, alone, beside)))
        };
        Self(delivered.filter_map(difference).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has(&self, aspect: Aspect) -> bool {
        self.0.iter().any(|(other, _)| *other == aspect)
    }
}

impl fmt::Display for Differences {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for alike in self.0.chunk_by(|one, other| one.0 == other.0) {
            writeln!(f, "{} differ in {:?}, such as:", alike.len(), alike[0].0)?;
            alike.iter().take(3).try_for_each(|(_, text)| writeln!(f, "- {text}"))?;
        }
        Ok(())
    }
}

fn first_difference(one: &Outcome, other: &Outcome, forwarder: Forwarder) -> Option<Aspect> {
    let fate = |it: &Outcome| (it.refusal, it.deliveries.iter().map(|it| it.0).collect::<Vec<_>>());
    let is_exact = forwarder == Forwarder::Kernel;
    let is_same_fate = if is_exact {
        fate(one) == fate(other)
    } else {
        let receivers = |it| fate(it).1.into_iter().map(either_path).collect::<Vec<_>>();
        one.refusal == other.refusal && receivers(one) == receivers(other)
    };
    let sources = |it: &Outcome| it.deliveries.iter().map(|it| it.1).collect::<Vec<_>>();
    let errors = |it: &Outcome| -> Vec<_> {
        it.errors.iter().map(|it| (it.kind, it.code, owner(it.source).map(either_path))).collect()
    };
    let checks = [
        (Aspect::Fate, is_same_fate),
        (Aspect::Source, sources(one) == sources(other)),
        (Aspect::Ttl, ttl_on_arrival(one) == ttl_on_arrival(other)),
        (Aspect::Path, !is_exact || one.path == other.path),
        (
            Aspect::IcmpError,
            if is_exact { one.errors == other.errors } else { errors(one) == errors(other) },
        ),
    ];
    checks.into_iter().find(|(_, is_same)| !is_same).map(|(aspect, _)| aspect)
}

fn ttl_on_arrival(outcome: &Outcome) -> Option<u8> {
    let (receiver, _) = outcome.deliveries.first()?;
    outcome.path.iter().rfind(|it| it.is_inbound && it.machine == *receiver).map(|it| it.ttl)
}

/// `b` and `d` lie on equal-cost paths, so either may stand for the other.
fn either_path(machine: Machine) -> Machine {
    if machine == "d" { "b" } else { machine }
}

fn owner(address: IpAddr) -> Option<Machine> {
    let by_loopback =
        ROUTERS.into_iter().find(|it| FAMILIES.iter().any(|f| f.loopback(it) == address));
    let by_link = |link: Link| {
        link.members().iter().copied().find(|it| link.addresses(it).contains(&address))
    };
    by_loopback.or_else(|| Link::ALL.into_iter().find_map(by_link))
}

fn contrast(packet: &Packet, alone: &Outcome, beside: &Outcome) -> String {
    format!("{packet}\n  no agents: {}\n  agents:    {}", describe(alone), describe(beside))
}

fn describe(outcome: &Outcome) -> String {
    let mut text = match (outcome.refusal, &outcome.deliveries[..]) {
        (Some(refusal), _) => format!("not sent ({refusal})"),
        (None, []) => "dropped".into(),
        (None, deliveries) => format!("delivered {deliveries:?}"),
    };
    for seen in outcome.path.iter().take(12) {
        let (direction, interface) =
            (if seen.is_inbound { "in" } else { "out" }, seen.link.interface(seen.machine));
        write!(text, "; {} {direction} {interface}", seen.machine).unwrap();
    }
    if let Some(last) = outcome.path.last() {
        write!(text, "; last seen from {} with TTL {}", last.source, last.ttl).unwrap();
    }
    for error in &outcome.errors {
        write!(text, "; ICMP {}/{} from {}", error.kind, error.code, error.source).unwrap();
    }
    text
}
