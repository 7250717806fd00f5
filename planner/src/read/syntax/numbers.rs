//! Rates as spreadsheets write them, in any locale.

use crate::Rate;
use crate::read::error::quote;

const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// The digits and marks that a cell starts with, and what follows them.
fn split(cell: &str) -> (&str, &str) {
    let rest = cell.trim_start_matches(|c: char| {
        c.is_ascii_digit() || c == '.' || c == ',' || SPACERS.contains(&c)
    });
    (cell[..cell.len() - rest.len()].trim_end(), rest)
}

pub(in crate::read) fn is_number(cell: &str) -> bool {
    let (digits, rest) = split(cell.strip_prefix(['-', '+']).unwrap_or(cell));
    digits.contains(|c: char| c.is_ascii_digit()) && format!("1{rest}").parse::<Rate>().is_ok()
}

/// The decimal mark, if this cell leaves no doubt about it. `1,500` does leave some.
pub(in crate::read) fn decimal_mark(cell: &str) -> Option<char> {
    let (digits, rest) = split(cell);
    let (whole, fraction) = digits.rsplit_once(['.', ','])?;
    let (mark, other) =
        if digits[whole.len()..].starts_with('.') { ('.', ',') } else { (',', '.') };
    if whole.contains(mark) {
        return Some(other);
    }
    let could_group = fraction.len() == 3
        && (1..=3).contains(&whole.len())
        && !whole.starts_with('0')
        && !rest.starts_with(['e', 'E']);
    (!could_group).then_some(mark)
}

/// The bits a second in a unit such as `Mbit/s` or `G`.
pub(in crate::read) fn unit(text: &str) -> Option<f64> {
    let rate: Rate = format!("1 {text}").parse().ok()?;
    text.starts_with(char::is_alphabetic).then_some(rate.get())
}

/// A cell that holds only a unit, perhaps in brackets.
pub(in crate::read) fn lone_unit(cell: &str) -> Option<f64> {
    unit(cell.trim_matches(['(', ')', '[', ']']))
}

/// A unit within a title or a heading, as in `rate (Mbit/s)` or `rate_mbps`.
pub(in crate::read) fn mentioned_unit(text: &str) -> Option<f64> {
    let words = text.split(|c: char| !c.is_alphabetic() && c != '/');
    words.filter(|word| word.len() >= 3).find_map(unit)
}

/// `unit` applies if the cell has none of its own.
pub(in crate::read) fn rate(cell: &str, decimal: Option<char>, unit: f64) -> Result<Rate, String> {
    let refused = || format!("{} is not a rate, such as 1500 or 2.5 Mbit/s", quote(cell));
    let (digits, rest) = split(cell.strip_prefix('+').unwrap_or(cell));
    if decimal.is_none() && digits.contains(['.', ',']) {
        return Err(format!(
            "the mark in {} may be decimal or group thousands; save numbers without grouping, or \
             with other than three decimals",
            quote(cell)
        ));
    }
    let (whole, fraction) = digits.split_once(decimal.unwrap_or('.')).unwrap_or((digits, ""));
    let groups: Vec<&str> = whole.split(|c: char| !c.is_ascii_digit()).collect();
    let leads_well = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
    if groups.len() > 1 && !(leads_well && groups[1..].iter().all(|group| group.len() == 3)) {
        return Err(format!("{} does not use the decimal mark of the other cells", quote(cell)));
    }
    let plain = format!("{}.{fraction}{rest}", groups.concat());
    match plain.parse::<f64>() {
        Ok(number) => Rate::new(number * unit).map_err(|_| refused()),
        Err(_) => plain.parse().map_err(|_| refused()),
    }
}
