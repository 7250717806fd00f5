//! CSV as a grid of cells, whatever separates them.

use std::ops::Range;

use csv::{ReaderBuilder, StringRecord};

use super::numbers;
use crate::read::error::{Fault, Parsed};
use crate::read::limits::MAX_DEMANDS;
use crate::read::names::Names;

const SEPARATORS: [u8; 4] = *b"|,;\t";
/// Enough rows to get past any title.
const SAMPLE_ROWS: usize = 50;

pub(in crate::read) struct Sheet<'a> {
    text: &'a str,
    pub(in crate::read) separator: u8,
    /// Columns on the left that are blank in every row.
    margin: usize,
}

pub(in crate::read) struct Row<'a> {
    text: &'a str,
    record: StringRecord,
    margin: usize,
}

impl<'a> Sheet<'a> {
    /// Takes the separator that reveals the most known names, and then the most cells.
    pub(in crate::read) fn new(text: &'a str, names: &Names) -> Parsed<Self> {
        let score = |&separator: &u8| {
            let sheet = Self { text, separator, margin: 0 };
            sheet.rows().take(SAMPLE_ROWS).fold((0, 0), |(known, cells), row| {
                let here = row.cells().filter(|cell| names.get(cell).is_some()).count();
                (known + here, cells + row.record.len())
            })
        };
        let separator = SEPARATORS.into_iter().max_by_key(score).unwrap_or(b',');
        let sheet = Self { text, separator, margin: 0 };
        let mut margin = usize::MAX;
        for (index, row) in sheet.rows().enumerate() {
            if index > MAX_DEMANDS + SAMPLE_ROWS {
                return Err(Fault::new(row.at(0), format!("more than {MAX_DEMANDS} rows")));
            }
            if row.filled() > 1 {
                margin = margin.min(row.cells().take_while(|cell| cell.is_empty()).count());
            }
        }
        Ok(Self { margin: if margin == usize::MAX { 0 } else { margin }, ..sheet })
    }

    /// Every row but blank ones and `#` comments.
    pub(in crate::read) fn rows(&self) -> impl Iterator<Item = Row<'a>> + use<'a> {
        let (text, margin) = (self.text, self.margin);
        let mut builder = ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(self.separator);
        // Valid UTF-8 in memory, with rows of any length, cannot fail to read.
        let records = builder.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
        records.map(move |record| Row { text, record, margin }).filter(|row| {
            row.whole().any(|cell| !cell.is_empty()) && !row.record[0].starts_with('#')
        })
    }
}

impl Row<'_> {
    /// Every cell, the margin's too.
    pub(in crate::read) fn whole(&self) -> impl Iterator<Item = &str> {
        self.record.iter().map(bare)
    }

    pub(in crate::read) fn cells(&self) -> impl Iterator<Item = &str> {
        self.whole().skip(self.margin)
    }

    pub(in crate::read) fn cell(&self, column: usize) -> &str {
        bare(self.record.get(self.margin + column).unwrap_or_default())
    }

    pub(in crate::read) fn filled(&self) -> usize {
        self.cells().filter(|cell| !cell.is_empty()).count()
    }

    /// Where a cell starts in the text. It searches, so it is for errors only.
    pub(in crate::read) fn at(&self, column: usize) -> usize {
        let mut at = self.start();
        let mut start = at;
        for cell in self.whole().take(self.margin + column + 1).filter(|cell| !cell.is_empty()) {
            let line = self.text[at..].trim_start_matches('\n');
            let Some(skipped) = line.lines().next().and_then(|line| line.find(cell)) else { break };
            start = self.text.len() - line.len() + skipped;
            at = start + cell.len();
        }
        start
    }

    pub(in crate::read) fn start(&self) -> usize {
        self.text.floor_char_boundary(self.record.position().map_or(0, |at| at.byte() as usize))
    }
}

pub(in crate::read) fn decimal_mark<'a, Rows: Iterator<Item = Row<'a>>>(
    body: impl Fn() -> Rows,
    columns: Range<usize>,
    separator: u8,
) -> Option<char> {
    let in_any_cell = |test: fn(&str) -> Option<char>| {
        body().find_map(|row| row.cells().take(columns.end).skip(columns.start).find_map(test))
    };
    // Without proof, a point is decimal unless something suggests a locale of decimal commas.
    in_any_cell(numbers::decimal_mark).or_else(|| {
        let comma = in_any_cell(|cell| cell.contains(',').then_some(','));
        (separator != b';' && comma.is_none()).then_some('.')
    })
}

/// The CSV parser leaves the quotes on a cell if a space comes before them.
fn bare(cell: &str) -> &str {
    let cell = cell.trim();
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).map_or(cell, str::trim)
}
