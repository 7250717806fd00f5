//! The JSON that FRR prints, perhaps several answers with prompts between them.

use crate::read::error::Parsed;
use crate::read::syntax::{Kind, Value, json};

/// Keys that only a database has.
const MARKS: [&str; 4] =
    ["\"lsp\"", "\"routerLinkStates\"", "\"networkLinkStates\"", "\"areaScopedLinkStateDb\""];

pub(in crate::read) fn has_database(text: &str) -> bool {
    let is_key = |(at, mark): (usize, &str)| {
        let value = text[at + mark.len()..].trim_start().strip_prefix(':');
        value.is_some_and(|value| value.trim_start().starts_with(['{', '[']))
    };
    MARKS.iter().any(|mark| text.match_indices(mark).any(is_key))
}

/// Each object that starts a line.
pub(super) fn documents(text: &str) -> Parsed<Vec<Value>> {
    if has_database(text) { json::objects_in_log(text) } else { Ok(Vec::new()) }
}

/// The items of the list under `key`, if there is one.
pub(super) fn items<'a>(table: &'a Value, key: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    let items = match table.get(key) {
        Some(Value { kind: Kind::List(items), .. }) => &items[..],
        _ => &[],
    };
    items.iter()
}

pub(super) fn number<T: TryFrom<i64>>(table: &Value, key: &str) -> Parsed<T> {
    let value = table.require(key)?;
    value.integer()?.try_into().or_else(|_| value.expected(&format!("a value that {key} can have")))
}

pub(super) fn flag(table: &Value, key: &str) -> bool {
    table.get(key).is_some_and(|value| matches!(value.kind, Kind::Bool(true)))
}
