//! The tree, and typed access to it.

use std::fmt::Display;
use std::str::FromStr;

use crate::read::error::{Fault, Parsed, not_among, quote};
use crate::{Rate, ValueError};

#[derive(Clone, Debug)]
pub(crate) struct Value {
    /// A byte offset in the text.
    pub(crate) at: usize,
    pub(crate) kind: Kind,
}

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Null,
    Bool(bool),
    Integer(i64),
    Float(f64),
    Text(String),
    List(Vec<Value>),
    /// Keys may repeat, as they do in GML.
    Table(Vec<Entry>),
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) at: usize,
    pub(crate) key: String,
    pub(crate) value: Value,
}

impl Kind {
    /// A number, if an unquoted word reads as one.
    pub(super) fn number(word: &str) -> Option<Self> {
        word.parse().map(Self::Integer).or_else(|_| word.parse().map(Self::Float)).ok()
    }
}

impl Entry {
    pub(crate) fn new(key: &str, value: Value) -> Self {
        Self { at: value.at, key: key.to_owned(), value }
    }
}

impl Value {
    pub(crate) fn word(at: usize, text: &str) -> Self {
        Self { at, kind: Kind::Text(text.to_owned()) }
    }

    pub(crate) fn table(at: usize, entries: Vec<Entry>) -> Self {
        Self { at, kind: Kind::Table(entries) }
    }

    pub(crate) fn fault(&self, cause: impl Display) -> Fault {
        Fault::new(self.at, cause)
    }

    pub(crate) fn expected<T>(&self, wanted: &str) -> Parsed<T> {
        let found = match &self.kind {
            Kind::Null => "no usable value".into(),
            Kind::Bool(value) => value.to_string(),
            Kind::Integer(value) => value.to_string(),
            Kind::Float(value) => format!("{value:?}"),
            Kind::Text(text) => quote(text),
            Kind::List(_) => "a list".into(),
            Kind::Table(_) => "a table".into(),
        };
        Err(self.fault(format!("expected {wanted}, found {found}")))
    }

    pub(crate) fn entries(&self) -> Parsed<&[Entry]> {
        match &self.kind {
            Kind::Table(entries) => Ok(entries),
            _ => self.expected("a table"),
        }
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Value> {
        let Kind::Table(entries) = &self.kind else { return None };
        entries.iter().find(|entry| entry.key == key).map(|entry| &entry.value)
    }

    /// The first of `keys` that holds something, in any case of letters.
    pub(crate) fn find(&self, keys: &[&str]) -> Option<&Value> {
        let Kind::Table(entries) = &self.kind else { return None };
        let filled = || entries.iter().filter(|entry| !entry.value.is_blank());
        let entry = keys.iter().find_map(|key| {
            let exact = filled().find(|entry| entry.key == *key);
            exact.or_else(|| filled().find(|entry| entry.key.eq_ignore_ascii_case(key)))
        });
        entry.map(|entry| &entry.value)
    }

    /// How tools write a number that is missing.
    pub(crate) fn is_nan(&self) -> bool {
        self.text().is_ok_and(|text| text.trim().eq_ignore_ascii_case("nan"))
            || matches!(self.kind, Kind::Float(number) if number.is_nan())
    }

    fn is_blank(&self) -> bool {
        matches!(self.kind, Kind::Null) || self.text().is_ok_and(|text| text.trim().is_empty())
    }

    pub(crate) fn require(&self, key: &str) -> Parsed<&Value> {
        self.entries()?;
        self.get(key).ok_or_else(|| self.fault(format!("missing key {key:?}")))
    }

    pub(crate) fn optional<'a, T>(
        &'a self,
        key: &str,
        read: impl FnOnce(&'a Value) -> Parsed<T>,
    ) -> Parsed<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// Reads each item of the list under `key`; a missing list is an empty one.
    pub(crate) fn each<'a, T>(
        &'a self,
        key: &str,
        read: impl FnMut(&'a Value) -> Parsed<T>,
    ) -> Parsed<Vec<T>> {
        self.optional(key, Value::list)?.unwrap_or_default().iter().map(read).collect()
    }

    /// Refuses any key outside `known`.
    pub(crate) fn only(&self, known: &[&str]) -> Parsed<()> {
        match self.entries()?.iter().find(|entry| !known.contains(&&*entry.key)) {
            Some(entry) => Err(Fault::new(entry.at, not_among("key", &entry.key, known))),
            None => Ok(()),
        }
    }

    pub(crate) fn list(&self) -> Parsed<&[Value]> {
        match &self.kind {
            Kind::List(items) => Ok(items),
            _ => self.expected("a list"),
        }
    }

    pub(crate) fn text(&self) -> Parsed<&str> {
        match &self.kind {
            Kind::Text(text) => Ok(text),
            _ => self.expected("a string"),
        }
    }

    pub(crate) fn string(&self) -> Parsed<String> {
        self.text().map(str::to_owned)
    }

    pub(crate) fn choice(&self, what: &str, known: &[&str]) -> Parsed<&str> {
        match self.text()? {
            text if known.contains(&text) => Ok(text),
            text => Err(self.fault(not_among(what, text, known))),
        }
    }

    pub(crate) fn parse<T: FromStr>(&self, wanted: &str) -> Parsed<T> {
        let parsed = self.text().ok().and_then(|text| text.trim().parse().ok());
        parsed.map_or_else(|| self.expected(wanted), Ok)
    }

    pub(crate) fn boolean(&self) -> Parsed<bool> {
        match self.kind {
            Kind::Bool(value) => Ok(value),
            _ => self.expected("true or false"),
        }
    }

    pub(crate) fn integer(&self) -> Parsed<i64> {
        match self.kind {
            Kind::Integer(value) => Ok(value),
            _ => self.expected("a whole number"),
        }
    }

    pub(crate) fn bounded<T: TryFrom<i64, Error = ValueError>>(&self) -> Parsed<T> {
        T::try_from(self.integer()?).map_err(|error| self.fault(error))
    }

    pub(crate) fn number(&self) -> Parsed<f64> {
        match self.kind {
            Kind::Integer(value) => Ok(value as f64),
            Kind::Float(value) if value.is_finite() => Ok(value),
            _ => self.expected("a number"),
        }
    }

    /// A number, even in quotes.
    pub(crate) fn numeric(&self) -> Parsed<f64> {
        match self.parse::<f64>("a number") {
            Ok(number) if number.is_finite() => Ok(number),
            _ => self.number(),
        }
    }

    /// A string, a number, or a list of those, which is how NetworkX writes a tuple.
    pub(crate) fn id(&self) -> Parsed<String> {
        match &self.kind {
            Kind::Text(text) => Ok(text.clone()),
            Kind::Integer(value) => Ok(value.to_string()),
            Kind::Float(value) => Ok(value.to_string()),
            Kind::Bool(value) => Ok(value.to_string()),
            Kind::List(items) => {
                Ok(items.iter().map(Value::id).collect::<Parsed<Vec<_>>>()?.join(","))
            }
            Kind::Null | Kind::Table(_) => self.expected("a name"),
        }
    }

    /// A rate whose bare numbers count in `unit` bits a second.
    pub(crate) fn rate_in(&self, unit: f64) -> Parsed<Rate> {
        match self.numeric() {
            Ok(number) => Rate::new(number * unit).map_err(|error| self.fault(error)),
            Err(_) => self.rate(),
        }
    }

    /// Bits a second, or a string with a unit.
    pub(crate) fn rate(&self) -> Parsed<Rate> {
        let rate = match &self.kind {
            Kind::Text(text) => text.parse(),
            _ => Rate::new(self.number()?),
        };
        rate.map_err(|error| self.fault(error))
    }
}
