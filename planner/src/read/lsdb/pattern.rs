//! The patterns in which a dialect says what each of its lines means.
//!
//! | In a pattern | Matches |
//! | --- | --- |
//! | `{name}` | One word, up to a blank, a comma or a bracket. It may be empty |
//! | `<name>` | Any text, up to what follows in the pattern |
//! | A space | Any blanks. Beside punctuation, there need be none |
//! | `$` | The end of the line. Without it, the rest of the line may be anything |
//!
//! Other characters match themselves, in either case. A name may be left out.

use std::str::FromStr;

use smallvec::SmallVec;

use super::log;
use crate::read::error::{Fault, Parsed};

/// Each pattern with what its lines say. The first that matches counts.
pub(super) type Dialect<Fact> = &'static [(&'static str, Fact)];

/// A line that has matched a pattern.
pub(super) struct Line<'a> {
    pub at: usize,
    pub text: &'a str,
    fields: SmallVec<[(&'static str, &'a str); 6]>,
}

pub(super) fn recognise<'a, Fact: Copy>(
    dialects: &[Dialect<Fact>],
    at: usize,
    text: &'a str,
) -> Option<(Fact, Line<'a>)> {
    let first = text.bytes().next()?;
    let may_match = |pattern: &str| {
        pattern.bytes().next().is_some_and(|it| it.eq_ignore_ascii_case(&first) || is_field(it))
    };
    let mut rows = dialects.iter().copied().flatten().filter(|(pattern, _)| may_match(pattern));
    rows.find_map(|&(pattern, fact)| Some((fact, Line::matching(pattern, at, text)?)))
}

fn is_field(byte: u8) -> bool {
    matches!(byte, b'{' | b'<')
}

/// The pattern up to its next field, and the rest.
fn split_literal(pattern: &str) -> (&str, &str) {
    pattern.split_at(pattern.bytes().position(is_field).unwrap_or(pattern.len()))
}

/// Where in `text` the literal ends, if it starts at `position`.
fn skip_literal(literal: &str, text: &[u8], mut position: usize) -> Option<usize> {
    let is_alphanumeric = |at: usize| text.get(at).is_some_and(u8::is_ascii_alphanumeric);
    for wanted in literal.bytes() {
        position += match wanted {
            b' ' if position > 0 && is_alphanumeric(position - 1) && is_alphanumeric(position) => {
                return None;
            }
            b' ' => text[position..].iter().take_while(|it| it.is_ascii_whitespace()).count(),
            b'$' if position == text.len() => 0,
            _ if wanted != b'$' && text.get(position)?.eq_ignore_ascii_case(&wanted) => 1,
            _ => return None,
        };
    }
    Some(position)
}

impl<'a> Line<'a> {
    fn matching(pattern: &'static str, at: usize, text: &'a str) -> Option<Self> {
        let (literal, mut pattern) = split_literal(pattern);
        let mut position = skip_literal(literal, text.as_bytes(), 0)?;
        let mut fields = SmallVec::new();
        while !pattern.is_empty() {
            let is_word = pattern.starts_with('{');
            let (name, rest) = pattern[1..].split_once(['}', '>'])?;
            let (literal, rest) = split_literal(rest);
            let ends_word = |c: char| c.is_whitespace() || ",()[]".contains(c);
            let is_followed =
                |&end: &usize| skip_literal(literal.trim_start(), text.as_bytes(), end).is_some();
            let end = match literal {
                _ if is_word => text[position..].find(ends_word).map(|length| position + length),
                "" => None,
                _ => Some((position..=text.len()).find(is_followed)?),
            };
            let end = end.unwrap_or(text.len());
            fields.push((name, text.get(position..end)?.trim()));
            position = skip_literal(literal, text.as_bytes(), end)?;
            pattern = rest;
        }
        Some(Self { at, text, fields })
    }

    /// Empty if the pattern has no such field.
    pub(super) fn field(&self, name: &str) -> &'a str {
        self.fields.iter().find(|(known, _)| *known == name).map_or("", |(_, text)| text)
    }

    /// `what` names the value in an error, as in "a metric".
    pub(super) fn parse<T: FromStr>(&self, name: &str, what: &str) -> Parsed<T> {
        log::parse(self.at, self.field(name), what)
    }

    pub(super) fn fault(&self, cause: &str) -> Fault {
        Fault::new(self.at, cause)
    }

    /// Whether the line has one of these words, whole.
    pub(super) fn has_word(&self, words: &[&str]) -> bool {
        self.words().any(|word| words.contains(&word))
    }

    /// A flag that is set is printed as `N:1`, or as `N` in a list.
    pub(super) fn has_flag(&self, letter: char) -> bool {
        self.words().any(|word| matches!(word.strip_prefix(letter), Some("" | ":1")))
    }

    fn words(&self) -> impl Iterator<Item = &str> {
        self.text.split(|c: char| c.is_whitespace() || ",()[]<>|".contains(c))
    }

    /// The name of the instance, with that of its VRF unless that is the default.
    pub(super) fn instance(&self) -> String {
        let instance = self.field("instance").trim_end_matches(':');
        match self.field("vrf") {
            "" | "default" => instance.into(),
            vrf => format!("{instance}:{vrf}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fields(pattern: &'static str, text: &'static str) -> Option<[&'static str; 2]> {
        Line::matching(pattern, 0, text).map(|line| [line.field("a"), line.field("b")])
    }

    #[test]
    fn blanks_may_vary_but_never_join_two_words() {
        let pattern = "IS Neighbor : <a> Metric: {b}";
        assert_eq!(fields(pattern, "IS  neighbor:é 1.00\tMetric:7, x"), Some(["é 1.00", "7"]));
        assert_eq!(fields(pattern, "ISNeighbor: a.00 Metric: 7"), None);
        assert_eq!(fields(pattern, "IS Neighbor: a.00"), None);
    }

    #[test]
    fn the_end_of_a_line_is_matched_only_on_request() {
        assert_eq!(fields("Area {a}", "Area Address: 49"), Some(["Address:", ""]));
        assert_eq!(fields("Area {a}$", "Area Address: 49"), None);
        assert_eq!(fields("Hostname: <a>", "Hostname: new york"), Some(["new york", ""]));
    }
}
