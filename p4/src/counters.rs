//! Reads what the program counts.

use std::collections::HashMap;

use tonic::transport::Channel;

use crate::pipeline::{self, Named};
use crate::proto::entity::Entity;
use crate::proto::{CounterEntry, Index};
use crate::{Error, session};

/// The reasons for a drop, in the order of the program's `Drop`.
const DROPS: [&str; 14] = [
    "truncated",
    "endless_stack",
    "reserved_label",
    "unknown_label",
    "not_ip",
    "label_from_host",
    "forged_probe",
    "forged_control",
    "no_path",
    "too_deep",
    "too_many_lookups",
    "ttl_expired",
    "too_big",
    "forged_message",
];
/// The other counters, in the order of the program's `Event`.
const EVENTS: [&str; 7] =
    ["pushed", "delivered", "to_kernel", "to_igp", "probe_looped", "detoured", "to_agent"];

const MAX_DEPTH: i64 = sidestep_planner::Depth::MAX.get() as i64;
const LABEL_LEN: i64 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// In order of switch port.
    pub ports: Vec<PortCounters>,
    /// Every reason, named as the XDP program names it where both have it.
    pub drops: Vec<(&'static str, u64)>,
    /// What else is counted for the whole switch.
    pub events: Vec<(&'static str, u64)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortCounters {
    pub switch_port: u16,
    pub rx_packets: u64,
    pub rx_bytes: u64,
    pub tx_packets: u64,
    pub tx_bytes: u64,
    /// Packets that took an alternative because this port was dead.
    pub repaired: u64,
}

/// A port's cells of `sent`, each with the bytes that its frames grew by after BMv2 sized them.
fn sent_cells(port: u16) -> impl Iterator<Item = (i64, i64)> {
    let unchanged = i64::from(port) * (2 * MAX_DEPTH + 1) + MAX_DEPTH;
    (-MAX_DEPTH..=MAX_DEPTH).map(move |labels| (unchanged + labels, labels * LABEL_LEN))
}

/// What to read for these ports.
pub(crate) fn cells(ports: &[u16]) -> Vec<Entity> {
    let cell = |name, index: Option<i64>| {
        let (counter_id, index) =
            (pipeline::counter(name).id(), index.map(|index| Index { index }));
        Entity::CounterEntry(CounterEntry { counter_id, index, data: None })
    };
    let mut cells = vec![cell("drops", None), cell("events", None)];
    for &port in ports {
        cells.extend(["received", "repaired"].map(|name| cell(name, Some(port.into()))));
        cells.extend(sent_cells(port).map(|(index, _)| cell("sent", Some(index))));
    }
    cells
}

impl Counters {
    /// The totals since the pipeline was pushed. Any client may read, so this disturbs no controller.
    pub async fn read(channel: Channel, device_id: u64, ports: &[u16]) -> Result<Self, Error> {
        Ok(Self::new(
            ports,
            session::read(session::client(channel), device_id, cells(ports)).await?,
        ))
    }

    pub(crate) fn new(ports: &[u16], cells: Vec<Entity>) -> Self {
        let cells = cells.into_iter().filter_map(|entity| match entity {
            Entity::CounterEntry(cell) => Some(((cell.counter_id, cell.index?.index), cell.data?)),
            Entity::TableEntry(_) | Entity::PacketReplicationEngineEntry(_) => None,
        });
        let cells: HashMap<_, _> = cells.collect();
        let read = |name, index: i64| {
            let data = cells.get(&(pipeline::counter(name).id(), index));
            data.map_or((0, 0), |data| (data.packet_count as u64, data.byte_count as u64))
        };
        let named = |counter, names: &[&'static str]| {
            names.iter().zip(0..).map(|(&name, index)| (name, read(counter, index).0)).collect()
        };
        let port = |&switch_port: &u16| {
            let (rx_packets, rx_bytes) = read("received", switch_port.into());
            let (repaired, _) = read("repaired", switch_port.into());
            let (mut tx_packets, mut tx_bytes) = (0u64, 0u64);
            for (index, growth) in sent_cells(switch_port) {
                let (packets, bytes) = read("sent", index);
                let grown = bytes.wrapping_add(packets.wrapping_mul(growth as u64));
                tx_packets = tx_packets.wrapping_add(packets);
                tx_bytes = tx_bytes.wrapping_add(grown);
            }
            PortCounters { switch_port, rx_packets, rx_bytes, tx_packets, tx_bytes, repaired }
        };
        let ports = ports.iter().map(port).collect();
        Self { ports, drops: named("drops", &DROPS), events: named("events", &EVENTS) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_in_the_programs_order() {
        let program = include_str!("../program/work.p4");
        for (counter, names) in [("drops", &DROPS[..]), ("events", &EVENTS[..])] {
            assert_eq!(pipeline::counter(counter).size, names.len() as i64);
            for (index, name) in names.iter().enumerate() {
                assert!(program.contains(&format!(" {} = {index}", name.to_uppercase())), "{name}");
            }
        }
    }
}
