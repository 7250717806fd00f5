//! Formats that have one record on each line.

use super::Value;

/// Lines that are neither blank nor `#` comments, trimmed, with their offsets.
pub(crate) fn significant(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.lines().map(str::trim);
    lines
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(|line| (offset(text, line), line))
}

/// The words of a line at offset `at`, up to a `#` comment. Each bracket is a word of its own
/// if `brackets` is set.
pub(crate) fn words(at: usize, line: &str, brackets: bool) -> impl Iterator<Item = Value> {
    let is_bracket = move |c| brackets && (c == '(' || c == ')');
    line.split_whitespace()
        .take_while(|word| !word.starts_with('#'))
        .flat_map(move |word| word.split_inclusive(is_bracket))
        .flat_map(move |piece| {
            let (word, bracket) = piece.split_at(piece.trim_end_matches(is_bracket).len());
            [word, bracket]
        })
        .filter(|word| !word.is_empty())
        .map(move |word| Value::word(at + offset(line, word), word))
        .take(MAX_WORDS)
}

/// No record has this many words, so a reader still sees that a line cut here is too long.
const MAX_WORDS: usize = 1000;

pub(crate) fn offset(whole: &str, part: &str) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}
