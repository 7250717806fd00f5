//! Lowers one router's rule IR to the contents of one slot.

use std::collections::HashMap;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use sidestep_dataplane_ebpf::router::{
    self as layout, Address, Labels, MAX_PROBES, Row, Span, row,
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
    pub rows: u32,
    pub lists: u32,
}

impl Capacity {
    pub(super) fn for_rules(rules: u32) -> Self {
        Self { rows: table_size(rules) + MAX_PROBES, lists: rules }
    }
}

/// At most half full, so that a lookup nearly always ends at its first row.
fn table_size(rules: u32) -> u32 {
    (2 * rules.max(16)).next_power_of_two()
}

pub(super) struct Image {
    pub rows: Vec<Row>,
    pub shift: u32,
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

/// A prefix's entry in the trie.
pub(super) fn prefix(rules: &Rules, rule: &PrefixRule) -> Labels {
    let service = rule.hitless.map_or(0, |index| u32::from(rules.services[usize::from(index)]) + 1);
    Labels { keep_waypoints: rule.keep_waypoints.into(), service, ..labels(&rule.push) }
}

/// What the index says of it.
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
    let mut rows: Vec<_> = rules.ir.labels.iter().map(|rule| lowering.label_rule(rule)).collect();
    rows.extend(rules.ir.failover.iter().map(|entry| lowering.failover(entry)));

    let copies = lowering.copies();
    let needed = rows.len().max(lowering.lists.len());
    let sizes =
        std::iter::successors(Some(table_size(rows.len() as u32)), |size| size.checked_mul(2));
    let placed =
        sizes.take_while(|&size| size < capacity.rows).find_map(|size| place(&mut rows, size));
    ensure!(
        placed.is_some() && needed <= capacity.lists as usize,
        "the plan needs room for {needed} rules, and the maps have {}; restart the agent with --max-rules {}",
        capacity.lists,
        (2 * needed).next_power_of_two()
    );
    let (rows, shift) = placed.unwrap_or_default();
    Ok(Image { rows, shift, lists: lowering.lists, copies })
}

/// Placing rows in the order of their homes keeps the longest search as short as it can be.
fn place(rows: &mut [Row], size: u32) -> Option<(Vec<Row>, u32)> {
    let shift = 32 - size.ilog2();
    rows.sort_by_key(|row| Row::home(row.key, shift));
    let mut table = vec![Row::default(); (size + MAX_PROBES) as usize];
    let mut free = 0;
    for row in rows {
        let home = Row::home(row.key, shift);
        let at = home.max(free);
        if at >= home + MAX_PROBES {
            return None;
        }
        table[at as usize] = *row;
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
        entry.map_or(Row::NO_LIST, |it| it.list + u32::from(it.first_choice))
    }

    fn label_rule(&mut self, rule: &LabelRule) -> Row {
        let fallback = rule.fallback.map_or(0, Label::get);
        let mut lowered = Row { key: rule.label.get(), fallback, ..Row::default() };
        match &rule.action {
            LabelAction::Continue(ports) => {
                (lowered.kind, lowered.count) = (row::CONTINUE, ports.len() as u8);
                for (to, &port) in lowered.ports.iter_mut().zip(ports.iter()) {
                    *to = self.rules.number(port);
                }
                lowered.list = self.sole_choice(ports[0], rule.label);
            }
            LabelAction::Pop => match self.service(rule.label) {
                Some((number, copy)) => {
                    (lowered.kind, lowered.service, lowered.tag) =
                        (row::SERVICE, number.into(), copy);
                }
                None => lowered.kind = row::POP,
            },
            LabelAction::Adjacency { port, backup } => {
                (lowered.kind, lowered.tag) = (row::ADJACENCY, backup.map_or(0, |tag| tag + 1));
                lowered.ports[0] = self.rules.number(*port);
            }
            LabelAction::Binding(stack) => {
                (lowered.kind, lowered.list) = (row::BINDING, self.list(vec![labels(stack)]));
            }
        }
        lowered
    }

    fn failover(&mut self, entry: &Failover) -> Row {
        let mut total = 0;
        let alternatives = entry.alternatives.iter().map(|alternative| {
            total += u32::from(alternative.weight);
            Labels {
                keep_waypoints: alternative
                    .labels
                    .last()
                    .is_some_and(|last| *last != entry.label)
                    .into(),
                weight_so_far: total,
                port: self.rules.number(alternative.port),
                ..labels(&alternative.labels)
            }
        });
        let alternatives = alternatives.collect();
        let mut weighted = (0..).zip(entry.alternatives.iter()).filter(|(_, a)| a.weight > 0);
        let first_choice = weighted.next().map_or(0, |(index, _)| index);
        let is_spread = weighted.next().is_some();
        Row {
            key: Row::failover_key(self.rules.number(entry.port).into(), entry.label.get()),
            kind: row::FAILOVER,
            count: entry.alternatives.len() as u8,
            first_choice,
            list: self.list(alternatives),
            total_weight: if is_spread { total } else { 0 },
            ..Row::default()
        }
    }
}
