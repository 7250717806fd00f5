//! A reader's warnings, each counted rather than repeated.

use crate::read::error::quote;

const MOST_NOTES: usize = 50;

/// Each with its count and its first example.
#[derive(Default)]
pub(super) struct Notes(Vec<(String, usize, String)>);

impl Notes {
    pub(super) fn add(&mut self, what: &str, example: &str) {
        let has_room = self.0.len() < MOST_NOTES;
        match self.0.iter_mut().find(|(known, ..)| *known == what) {
            Some((_, count, _)) => *count += 1,
            None if has_room => self.0.push((what.into(), 1, quote(example))),
            None => {}
        }
    }

    pub(super) fn into_warnings(self) -> Vec<String> {
        let warning = |(what, count, example)| match count {
            1 => format!("{what}: 1, at {example}"),
            _ => format!("{what}: {count}, the first at {example}"),
        };
        self.0.into_iter().map(warning).collect()
    }
}
