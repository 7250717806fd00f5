//! Lays out what the neighbours have said, for the program's registers.

use ipnet::IpNet;
use sidestep_planner::interpret::Advice;
use sidestep_planner::{Depth, Label};

use crate::control::Order;
use crate::fields::{label_words, port_set, widen};

const WAYS: usize = 8;
const STACK_BYTES: usize = 4 * Depth::MAX.get() as usize;

/// One piece of advice, and the ports whose neighbours gave it.
struct Way<'a> {
    egress: Label,
    prefix: IpNet,
    advice: &'a Advice,
    ports: Vec<u16>,
}

fn bucket_of(egress: Label, prefix: IpNet) -> u16 {
    u16::from(egress.get() as u8) << 1 | u16::from(prefix.addr().is_ipv6())
}

/// The frames that bring a switch up to date, when advice about `changed` has come, gone or been
/// renewed. `heard` is all the advice that stands, each with its switch port.
///
/// Where more is said than the switch has room for, it gets the widest prefixes.
pub fn advice_frames(
    changed: (Label, IpNet),
    heard: &[(u16, Label, IpNet, &Advice)],
) -> Vec<Vec<u8>> {
    let bucket = bucket_of(changed.0, changed.1);
    let mut in_bucket: Vec<_> = heard
        .iter()
        .filter(|(_, egress, prefix, _)| bucket_of(*egress, *prefix) == bucket)
        .collect();
    in_bucket.sort_by_key(|(_, _, prefix, _)| prefix.prefix_len());
    let mut ways: Vec<Way> = Vec::new();
    for &(port, egress, prefix, advice) in in_bucket {
        let is_same = |way: &Way| (way.egress, way.prefix, way.advice) == (egress, prefix, advice);
        match ways.iter().position(is_same) {
            Some(index) => ways[index].ports.push(port),
            None if ways.len() < WAYS => {
                ways.push(Way { egress, prefix, advice, ports: vec![port] })
            }
            None => {}
        }
    }
    let count = ways.len() as u8;
    if ways.is_empty() {
        let (egress, prefix) = changed;
        ways.push(Way { egress, prefix, advice: &Advice::Blocked, ports: Vec::new() });
    }
    // The last way goes first, so that the count never takes in one that is left from before.
    ways.iter()
        .enumerate()
        .rev()
        .map(|(index, way)| way.frame(bucket, count, index as u8))
        .collect()
}

impl Way<'_> {
    fn frame(&self, bucket: u16, count: u8, index: u8) -> Vec<u8> {
        let (kind, labels) = match self.advice {
            Advice::Blocked => (1, &[][..]),
            Advice::Detour(labels) => (2, &labels[..]),
            Advice::UseIgp => (3, &[][..]),
        };
        let words = label_words(labels);
        Order::Advice.frame(&[
            &bucket.to_be_bytes(),
            &[count, index],
            &self.egress.get().to_be_bytes(),
            &widen(self.prefix.network()).1.to_be_bytes(),
            &widen(self.prefix.netmask()).1.to_be_bytes(),
            &port_set(self.ports.iter().copied()),
            &[kind, labels.len() as u8],
            &vec![0; STACK_BYTES.saturating_sub(words.len())],
            &words,
        ])
    }
}
