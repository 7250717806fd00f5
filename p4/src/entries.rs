//! Table entries in canonical form, so that what is read back compares equal to what was written.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use prost::Message;

use crate::pipeline::{self, Named};
use crate::proto::field_match::{Exact, FieldMatchType as Match, Lpm, Range, Ternary};
use crate::proto::update::Type as Verb;
use crate::proto::{Action, FieldMatch, TableAction, TableEntry, action};

/// A big-endian number of any length.
pub(crate) type Bytes = Vec<u8>;

/// The shortest form, which is one byte for zero (P4Runtime, "Bytestrings").
fn canonical(bytes: &[u8]) -> Bytes {
    let first = bytes.iter().position(|&byte| byte != 0);
    first.map_or_else(|| vec![0], |first| bytes[first..].to_vec())
}

pub(crate) fn number(value: impl Into<u128>) -> Bytes {
    canonical(&value.into().to_be_bytes())
}

/// The value of a number's low 128 bits.
fn value_of(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |value, &byte| value << 8 | u128::from(byte))
}

/// An entry whose key is being written.
#[derive(Clone)]
pub(crate) struct Key {
    table: &'static str,
    entry: TableEntry,
}

impl Key {
    pub(crate) fn of(table: &'static str) -> Self {
        let table_id = pipeline::table(table).id();
        Self { table, entry: TableEntry { table_id, ..TableEntry::default() } }
    }

    fn with(mut self, field: &str, kind: Match) -> Self {
        let field_id = pipeline::table(self.table).field(field).id;
        self.entry.r#match.push(FieldMatch { field_id, field_match_type: Some(kind) });
        self
    }

    pub(crate) fn exact(self, field: &str, value: impl Into<u128>) -> Self {
        self.with(field, Match::Exact(Exact { value: number(value) }))
    }

    /// P4Runtime requires a field that matches everything to be left out.
    pub(crate) fn prefix(self, field: &str, value: u128, length: u8) -> Self {
        let lpm = Lpm { value: number(value), prefix_len: length.into() };
        if length == 0 { self } else { self.with(field, Match::Lpm(lpm)) }
    }

    pub(crate) fn has_bits(self, field: &str, bits: Bytes) -> Self {
        self.with(field, Match::Ternary(Ternary { value: bits.clone(), mask: bits }))
    }

    pub(crate) fn within(self, field: &str, range: RangeInclusive<u32>) -> Self {
        let (low, high) = (number(*range.start()), number(*range.end()));
        self.with(field, Match::Range(Range { low, high }))
    }

    /// Of the entries that match, the one with the highest priority wins.
    pub(crate) fn priority(mut self, priority: i32) -> Self {
        self.entry.priority = priority;
        self
    }

    pub(crate) fn runs(self, name: &str, params: &[(&str, Bytes)]) -> TableEntry {
        let action = pipeline::action(name);
        let param = |(name, value): &(&str, Bytes)| action::Param {
            param_id: action.param(name).id,
            value: value.clone(),
        };
        let action = Action { action_id: action.id(), params: params.iter().map(param).collect() };
        TableEntry { action: Some(TableAction { action: Some(action) }), ..self.entry }
    }
}

impl TableEntry {
    fn make_canonical(&mut self) {
        let shorten = |bytes: &mut Bytes| *bytes = canonical(bytes);
        self.r#match.sort_by_key(|field| field.field_id);
        for kind in self.r#match.iter_mut().filter_map(|field| field.field_match_type.as_mut()) {
            match kind {
                Match::Exact(Exact { value }) | Match::Lpm(Lpm { value, .. }) => shorten(value),
                Match::Ternary(Ternary { value: a, mask: b })
                | Match::Range(Range { low: a, high: b }) => [a, b].into_iter().for_each(shorten),
            }
        }
        if let Some(TableAction { action: Some(action) }) = &mut self.action {
            action.params.sort_by_key(|param| param.param_id);
            action.params.iter_mut().for_each(|param| shorten(&mut param.value));
        }
    }

    /// The value of an exact field, if this entry's table has one of that name.
    pub(crate) fn exact(&self, name: &str) -> Option<u128> {
        let fields = &pipeline::table_with_id(self.table_id)?.match_fields;
        let id = fields.iter().find(|field| field.name == name)?.id;
        match &self.r#match.iter().find(|field| field.field_id == id)?.field_match_type {
            Some(Match::Exact(exact)) => Some(value_of(&exact.value)),
            _ => None,
        }
    }

    /// The value of a parameter, if this entry runs that action.
    pub(crate) fn param(&self, action: &str, name: &str) -> Option<u128> {
        let (wanted, run) = (pipeline::action(action), self.action.as_ref()?.action.as_ref()?);
        let param = run.params.iter().find(|param| param.param_id == wanted.param(name).id)?;
        (run.action_id == wanted.id()).then(|| value_of(&param.value))
    }

    /// The table's name, and the key in words.
    pub(crate) fn describe(&self) -> (String, String) {
        let Some(table) = pipeline::table_with_id(self.table_id) else {
            return (self.table_id.to_string(), String::new());
        };
        let show = |bytes: &[u8]| match bytes.len() {
            ..=3 => value_of(bytes).to_string(),
            _ => bytes.iter().fold("0x".to_owned(), |text, byte| format!("{text}{byte:02x}")),
        };
        let words = table.match_fields.iter().filter_map(|field| {
            let found = self.r#match.iter().find(|found| found.field_id == field.id)?;
            let value = match found.field_match_type.as_ref()? {
                Match::Exact(exact) => show(&exact.value),
                Match::Lpm(lpm) => format!("{}/{}", show(&lpm.value), lpm.prefix_len),
                Match::Ternary(bits) => format!("{}&{}", show(&bits.value), show(&bits.mask)),
                Match::Range(range) => format!("{}..{}", show(&range.low), show(&range.high)),
            };
            Some(format!("{}={value}", field.name))
        });
        let priority = (self.priority != 0).then(|| format!("priority={}", self.priority));
        (table.name().to_owned(), words.chain(priority).collect::<Vec<_>>().join(" "))
    }
}

/// The entries of one slot, by their encoded keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Entries(BTreeMap<Bytes, TableEntry>);

impl Entries {
    pub(crate) fn insert(&mut self, mut entry: TableEntry) {
        entry.make_canonical();
        let action = entry.action.take();
        self.0.insert(entry.encode_to_vec(), TableEntry { action, ..entry });
    }

    pub(crate) fn in_table(&self, name: &str) -> impl Iterator<Item = &TableEntry> {
        let id = pipeline::table(name).id();
        self.0.values().filter(move |entry| entry.table_id == id)
    }

    /// What turns these into `wanted`: first the deletions, which make room, and then the rest.
    pub(crate) fn changes_to(&self, wanted: &Self) -> [Vec<(Verb, TableEntry)>; 2] {
        let gone = self.0.iter().filter(|(key, _)| !wanted.0.contains_key(*key));
        let rest = wanted.0.iter().filter_map(|(key, entry)| match self.0.get(key) {
            None => Some((Verb::Insert, entry.clone())),
            Some(old) => (old != entry).then(|| (Verb::Modify, entry.clone())),
        });
        [gone.map(|(_, entry)| (Verb::Delete, entry.clone())).collect(), rest.collect()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limits(rows: &[(u16, &[u8])]) -> Entries {
        let mut entries = Entries::default();
        for &(port, depth) in rows {
            let key = Key::of("depth_limits").exact("port", port);
            entries.insert(key.runs("limit_depth", &[("depth", depth.to_vec())]));
        }
        entries
    }

    #[test]
    fn padding_is_no_difference() {
        assert_eq!(limits(&[(1, &[0, 0, 5]), (2, &[])]), limits(&[(2, &[0, 0]), (1, &[5])]));
    }

    #[test]
    fn only_differences_are_written_and_deletions_come_first() {
        let old = limits(&[(1, &[5]), (2, &[5]), (3, &[5])]);
        let changes = old.changes_to(&limits(&[(2, &[5]), (3, &[6]), (4, &[5])])).concat();
        let changes: Vec<_> = changes.iter().map(|(verb, e)| (*verb, e.exact("port"))).collect();
        let wanted = [(Verb::Delete, Some(1)), (Verb::Modify, Some(3)), (Verb::Insert, Some(4))];
        assert_eq!(changes, wanted);
    }
}
