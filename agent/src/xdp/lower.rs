//! Lowers one router's rule IR to the contents of one slot.

use std::collections::HashMap;
use std::net::IpAddr;

use anyhow::{Result, bail};
use aya::maps::lpm_trie::Key;
use ipnet::IpNet;
use sidestep_dataplane_ebpf::router::{
    self as layout, Address, EntryKind, LabelEntry, Labels, PrefixKey, Span,
};
use sidestep_planner::ir::{self, Failover, LabelAction, LabelRule, PortId, PrefixRule};
use sidestep_planner::{Depth, Label, interpret};

use crate::rules::Rules;

const _: () = assert!(
    layout::MAX_PORTS == ir::MAX_PORTS
        && layout::MAX_DEPTH == Depth::MAX.get() as usize
        && layout::MAX_NEXT_HOPS == ir::MAX_NEXT_HOPS
        && layout::MAX_ALTERNATIVES == ir::MAX_ALTERNATIVES
        && layout::MAX_REPAIRS == ir::MAX_REPAIRS as u32
        && layout::MAX_LOOKUPS == interpret::MAX_LOOKUPS
        && layout::MAX_SERVICES == 2 * ir::MAX_HITLESS
);

/// The size of one slot.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    pub entries: u32,
    pub lists: u32,
}

impl Capacity {
    pub(super) fn for_rules(rules: u32) -> Self {
        Self { entries: table_size(rules) + LabelEntry::MAX_DISTANCE, lists: rules }
    }
}

/// The table is at most half full, so that a lookup nearly always ends at its first entry.
fn table_size(rules: u32) -> u32 {
    (2 * rules.max(16)).next_power_of_two()
}

/// The contents of one slot.
pub(super) struct Image {
    pub entries: Vec<LabelEntry>,
    pub hash_shift: u32,
    pub lists: Vec<Labels>,
    /// Each service that starts here, and where in `LISTS` its copies are.
    pub copies: Vec<(u8, u32)>,
}

pub(super) fn labels(stack: &[Label]) -> Labels {
    let mut lowered = Labels { depth: stack.len() as u8, ..Labels::default() };
    for (to, label) in lowered.bottom_first.iter_mut().zip(stack.iter().rev()) {
        *to = label.get();
    }
    lowered
}

pub(super) fn prefix_key(slot: u32, prefix: IpNet) -> Key<PrefixKey> {
    let (family, address) = address(prefix.addr());
    Key::new(32 + u32::from(prefix.prefix_len()), PrefixKey { slot: slot as u16, family, address })
}

/// A prefix's entry in the trie.
pub(super) fn prefix(rules: &Rules, rule: &PrefixRule) -> Labels {
    let service = rule.hitless.map_or(0, |index| u32::from(rules.services[usize::from(index)]) + 1);
    Labels { keep_waypoints: rule.keep_waypoints.into(), service, ..labels(&rule.push) }
}

/// A prefix's action in the index: see [`Span::action`].
pub(super) fn span_action(rules: &Rules, rule: &PrefixRule) -> u32 {
    match (rule.hitless, &rule.push[..]) {
        (Some(index), _) => Span::HITLESS + u32::from(rules.services[usize::from(index)]),
        (None, [label]) => label.get(),
        (None, _) => 0,
    }
}

/// The family and the words of an address.
pub(crate) fn address(address: IpAddr) -> (u16, Address) {
    match address {
        IpAddr::V4(v4) => (4, [u32::from_ne_bytes(v4.octets()), 0, 0, 0]),
        IpAddr::V6(v6) => {
            (6, std::array::from_fn(|word| u32::from_ne_bytes(v6.octets().as_chunks().0[word])))
        }
    }
}

struct Lowering<'a> {
    rules: &'a Rules,
    first_list: u32,
    lists: Vec<Labels>,
    known: HashMap<Vec<Labels>, u32>,
}

/// `first_list` is where the slot's part of `LISTS` starts.
pub(super) fn lower(rules: &Rules, capacity: Capacity, first_list: u32) -> Result<Image> {
    let mut lowering = Lowering { rules, first_list, lists: Vec::new(), known: HashMap::new() };
    let mut entries: Vec<_> =
        rules.ir.labels.iter().map(|rule| lowering.label_rule(rule)).collect();
    entries.extend(rules.ir.failover.iter().map(|entry| lowering.failover(entry)));

    let copies = lowering.copies();
    let needed = entries.len().max(lowering.lists.len());
    let smallest = table_size(entries.len() as u32);
    let sizes = std::iter::successors(Some(smallest), |size| size.checked_mul(2));
    let placed = sizes
        .take_while(|&size| size < capacity.entries)
        .find_map(|size| place(&mut entries, size));
    let Some((entries, hash_shift)) = placed.filter(|_| needed <= capacity.lists as usize) else {
        bail!(
            "the plan needs room for {needed} rules, and the maps have {}; restart the agent with --max-rules {}",
            capacity.lists,
            (2 * needed).next_power_of_two()
        );
    };
    Ok(Image { entries, hash_shift, lists: lowering.lists, copies })
}

/// Returns a hash table of this size and its shift, unless an entry would be too far from home.
///
/// Placing entries in the order of their homes keeps the longest search as short as it can be.
fn place(entries: &mut [LabelEntry], size: u32) -> Option<(Vec<LabelEntry>, u32)> {
    let shift = 32 - size.ilog2();
    entries.sort_by_key(|entry| LabelEntry::home(entry.key, shift));
    let mut table = vec![LabelEntry::default(); (size + LabelEntry::MAX_DISTANCE) as usize];
    let mut free = 0;
    for entry in entries {
        let home = LabelEntry::home(entry.key, shift);
        let at = home.max(free);
        if at >= home + LabelEntry::MAX_DISTANCE {
            return None;
        }
        table[at as usize] = *entry;
        free = at + 1;
    }
    Some((table, shift))
}

impl Lowering<'_> {
    fn list(&mut self, list: Vec<Labels>) -> u32 {
        *self.known.entry(list).or_insert_with_key(|list| {
            self.lists.extend(list);
            self.first_list + (self.lists.len() - list.len()) as u32
        })
    }

    fn copies(&mut self) -> Vec<(u8, u32)> {
        let Rules { ir, services, .. } = self.rules;
        let of_service = |(hitless, &service): (&ir::Hitless, &u8)| {
            let copies = hitless.copies.as_ref()?.iter().map(|copy| {
                Some(Labels { port: self.rules.number(ir.port_of(copy)?), ..labels(&copy.labels) })
            });
            let copies = copies.collect::<Option<_>>()?;
            Some((service, self.list(copies)))
        };
        ir.hitless.iter().zip(services).filter_map(of_service).collect()
    }

    /// The number of the service that ends with this label, and which copy it marks.
    fn service(&self, label: Label) -> Option<(u8, u8)> {
        let ends = self.rules.ir.hitless.iter().zip(&self.rules.services);
        ends.filter(|(hitless, _)| hitless.copies.is_none()).find_map(|(hitless, &number)| {
            Some((number, hitless.services.iter().position(|&it| it == label)? as u8))
        })
    }

    /// Where in `LISTS` the alternative is that every flow tries first.
    fn sole_choice(&mut self, port: PortId, label: Label) -> u32 {
        let entry = self.rules.ir.failover_entry(port, label).map(|entry| self.failover(entry));
        let entry = entry.filter(|entry| entry.total_weight == 0);
        entry.map_or(LabelEntry::NO_LIST, |it| it.list + u32::from(it.first_choice))
    }

    fn label_rule(&mut self, rule: &LabelRule) -> LabelEntry {
        let label = rule.label.get();
        let mut entry = match &rule.action {
            LabelAction::Continue(ports) => {
                let mut entry = LabelEntry::new(label, EntryKind::CONTINUE);
                entry.count = ports.len() as u8;
                for (to, &port) in entry.ports.iter_mut().zip(ports.iter()) {
                    *to = self.rules.number(port);
                }
                entry.list = self.sole_choice(ports[0], rule.label);
                entry
            }
            LabelAction::Pop => match self.service(rule.label) {
                Some((number, copy)) => LabelEntry::service_label(label, number, copy),
                None => LabelEntry::new(label, EntryKind::POP),
            },
            LabelAction::Adjacency { port, backup } => {
                LabelEntry::adjacency(label, self.rules.number(*port), *backup)
            }
            LabelAction::Binding(stack) => {
                let mut entry = LabelEntry::new(label, EntryKind::BINDING);
                entry.list = self.list(vec![labels(stack)]);
                entry
            }
        };
        entry.fallback = rule.fallback.map_or(0, Label::get);
        entry
    }

    fn failover(&mut self, failover: &Failover) -> LabelEntry {
        let mut total_weight = 0;
        let mut alternatives = Vec::new();
        for alternative in failover.alternatives.iter() {
            total_weight += u32::from(alternative.weight);
            let ends_elsewhere = alternative.labels.last().is_some_and(|&it| it != failover.label);
            alternatives.push(Labels {
                keep_waypoints: ends_elsewhere.into(),
                weight_so_far: total_weight,
                port: self.rules.number(alternative.port),
                ..labels(&alternative.labels)
            });
        }
        let mut weighted = (0..).zip(failover.alternatives.iter()).filter(|(_, it)| it.weight > 0);
        let first_choice = weighted.next().map_or(0, |(position, _)| position);
        let is_spread = weighted.next().is_some();

        let key =
            LabelEntry::failover_key(self.rules.number(failover.port).into(), failover.label.get());
        let mut entry = LabelEntry::new(key, EntryKind::FAILOVER);
        entry.count = alternatives.len() as u8;
        entry.first_choice = first_choice;
        entry.list = self.list(alternatives);
        entry.total_weight = if is_spread { total_weight } else { 0 };
        entry
    }
}
