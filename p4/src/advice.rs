//! Lays out what the neighbours have said, for the program's registers.

use ipnet::IpNet;
use sidestep_planner::interpret::Advice;
use sidestep_planner::{Depth, Label};

use crate::control::Order;
use crate::fields::{label_words, port_set, widen};

/// The program calls this `WAYS`, as in a set-associative cache.
const ENTRIES_PER_BUCKET: usize = 8;
const STACK_BYTES: usize = 4 * Depth::MAX.get() as usize;

/// One piece of advice, and the ports whose neighbours gave it.
struct AdviceEntry<'a> {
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
/// If there is more advice than the switch has room for, it gets the widest prefixes.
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
    let mut entries: Vec<AdviceEntry> = Vec::new();
    for &(port, egress, prefix, advice) in in_bucket {
        let is_same = |entry: &AdviceEntry| {
            (entry.egress, entry.prefix, entry.advice) == (egress, prefix, advice)
        };
        match entries.iter().position(is_same) {
            Some(index) => entries[index].ports.push(port),
            None if entries.len() < ENTRIES_PER_BUCKET => {
                entries.push(AdviceEntry { egress, prefix, advice, ports: vec![port] })
            }
            None => {}
        }
    }
    let count = entries.len() as u8;
    // An empty bucket still needs one frame, to set its count to zero.
    if entries.is_empty() {
        let (egress, prefix) = changed;
        entries.push(AdviceEntry { egress, prefix, advice: &Advice::Blocked, ports: Vec::new() });
    }
    // The last entry is sent first, so that the new count never covers an entry that is left from
    // before.
    entries
        .iter()
        .enumerate()
        .rev()
        .map(|(index, entry)| entry.frame(bucket, count, index as u8))
        .collect()
}

impl AdviceEntry<'_> {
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
