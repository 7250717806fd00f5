//! A traffic matrix in CSV: a square, or rows of from, to and rate.

use std::collections::HashSet;
use std::ops::Range;

use crate::read::demand_list::Demands;
use crate::read::error::{Fault, Parsed, quote};
use crate::read::names::Names;
use crate::read::syntax::numbers;
use crate::read::syntax::sheet::{Row, Sheet, decimal_mark};
use crate::topology::{Demand, Node};

const FROM: [&str; 5] = ["from", "source", "src", "origin", "ingress"];
const TO: [&str; 6] = ["to", "target", "dst", "dest", "destination", "egress"];
const RATE: [&str; 8] = ["rate", "demand", "traffic", "bandwidth", "bw", "volume", "value", "load"];
const TOTAL: [&str; 4] = ["total", "totals", "sum", "grand"];
const NOTHING: [&str; 6] = ["", "-", "–", "—", "n/a", "x"];

enum Layout {
    /// The column of each field, and the number of columns that have a meaning.
    List { from: usize, to: usize, rate: usize, unit: Option<usize>, width: usize },
    /// The destination of each column; `None` for a total, a blank or remarks.
    Square(Vec<Option<Node>>),
}

struct Reader<'a> {
    names: &'a Names,
    decimal: Option<char>,
    unit: f64,
    demands: Demands,
}

pub(super) fn read(text: &str, names: &Names) -> Parsed<Vec<Demand>> {
    let sheet = Sheet::new(text, names)?;
    let mut reader = Reader { names, decimal: None, unit: 1.0, demands: Demands::default() };
    let (layout, first) = reader.layout(&sheet)?;
    let header = sheet.rows().take(first).last();
    // A long export may repeat its header.
    let body = || {
        let repeats = |row: &Row| header.as_ref().is_some_and(|h| h.cells().eq(row.cells()));
        sheet.rows().skip(first).filter(move |row| !repeats(row))
    };
    reader.decimal = decimal_mark(body, layout.rate_columns(), sheet.separator);
    for row in body() {
        reader.row(&row, &layout)?;
    }
    Ok(reader.demands.into_vec())
}

impl Layout {
    fn rate_columns(&self) -> Range<usize> {
        match self {
            Self::List { rate, .. } => *rate..rate + 1,
            Self::Square(columns) => 1..columns.len(),
        }
    }
}

fn columns_with_numbers<'a>(rows: impl Iterator<Item = Row<'a>>) -> HashSet<usize> {
    let mut columns = HashSet::new();
    for row in rows {
        let numeric = row.cells().enumerate().filter(|(_, cell)| numbers::is_number(cell));
        columns.extend(numeric.map(|(column, _)| column));
    }
    columns
}

fn is_nothing(cell: &str) -> bool {
    NOTHING.iter().any(|nothing| nothing.eq_ignore_ascii_case(cell))
}

/// Whether a heading starts with one of `words`.
fn says(cell: &str, words: &[&str]) -> bool {
    let first = cell.split(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
    words.iter().any(|word| word.eq_ignore_ascii_case(first))
}

impl Reader<'_> {
    fn knows(&self, cell: &str) -> bool {
        self.names.get(cell).is_some()
    }

    fn is_total(&self, cell: &str) -> bool {
        says(cell, &TOTAL) && !self.knows(cell)
    }

    fn node(&self, row: &Row, column: usize) -> Parsed<Node> {
        let name = row.cell(column);
        if name.is_empty() {
            return Err(Fault::new(row.at(column), "a router's name is missing from this row"));
        }
        self.names.get(name).map_or_else(|| self.names.node(name, row.at(column)), Ok)
    }

    /// Skips title rows, noting a unit in them, and returns the number of the first row of data.
    fn layout(&mut self, sheet: &Sheet) -> Parsed<(Layout, usize)> {
        // A name in the wrong case still marks the heading row, so that the error points there.
        let in_any_case: HashSet<_> = self.names.all().map(str::to_lowercase).collect();
        for (index, row) in sheet.rows().enumerate() {
            if self.is_list_row(&row) {
                let unit = numbers::unit(row.cell(3)).map(|_| 3);
                return Ok((Layout::List { from: 0, to: 1, rate: 2, unit, width: 3 }, index));
            }
            let unit =
                row.whole().filter(|cell| !self.knows(cell)).find_map(numbers::mentioned_unit);
            self.unit = unit.unwrap_or(self.unit);
            if let Some(layout) = self.list_header(&row) {
                return Ok((layout, index + 1));
            }
            if row
                .cells()
                .skip(1)
                .any(|cell| self.knows(cell) || in_any_case.contains(&cell.to_lowercase()))
            {
                let with_numbers = columns_with_numbers(sheet.rows().skip(index + 1));
                let destination = |(column, cell): (usize, &str)| {
                    let is_remark = !self.knows(cell) && !with_numbers.contains(&column);
                    let skipped =
                        column == 0 || cell.is_empty() || self.is_total(cell) || is_remark;
                    (!skipped).then(|| self.node(&row, column)).transpose()
                };
                let columns = row.cells().enumerate().map(destination).collect::<Parsed<_>>()?;
                return Ok((Layout::Square(columns), index + 1));
            }
        }
        Err(Fault::whole(
            "no traffic matrix here: expected rows of from, to and rate, or a square matrix with \
             the topology's routers along its top and down its side",
        ))
    }

    /// Routers may be called 1, 2 and 3, which makes a matrix's top row look like data.
    fn is_list_row(&self, row: &Row) -> bool {
        let [from, to, rate, next] = [0, 1, 2, 3].map(|column| row.cell(column));
        if from.is_empty() || to.is_empty() {
            return false;
        }
        self.knows(from) || (numbers::is_number(rate) && !says(from, &FROM) && !self.knows(next))
    }

    fn list_header(&mut self, row: &Row) -> Option<Layout> {
        let column = |words: &[&str]| row.cells().position(|c| says(c, words) && !self.knows(c));
        let (from, to) = (column(&FROM)?, column(&TO)?);
        let with_unit = || row.cells().position(|cell| numbers::mentioned_unit(cell).is_some());
        let next = || (0..3).find(|column| ![from, to].contains(column));
        let rate = column(&RATE).or_else(with_unit).or_else(next)?;
        let unit = column(&["unit", "units"]);
        self.unit = numbers::mentioned_unit(row.cell(rate)).unwrap_or(self.unit);
        let width = row.cells().count().max(rate + 1);
        Some(Layout::List { from, to, rate, unit, width })
    }

    /// Whether the row holds nothing but, at most, one unit for the rows below it.
    fn take_units(&mut self, row: &Row) -> bool {
        let mut units = row
            .cells()
            .filter(|cell| !is_nothing(cell) || self.knows(cell))
            .map(|cell| numbers::lone_unit(cell).filter(|_| !self.knows(cell)));
        let first = units.next().unwrap_or(Some(self.unit));
        let agreed = first.filter(|_| units.all(|unit| unit == first));
        self.unit = agreed.unwrap_or(self.unit);
        agreed.is_some()
    }

    fn row(&mut self, row: &Row, layout: &Layout) -> Parsed<()> {
        if self.is_total(row.cell(0)) || self.take_units(row) {
            return Ok(());
        }
        match *layout {
            Layout::List { from, to, rate, unit, width } => {
                // An unquoted decimal comma would otherwise lose its fraction in silence.
                if numbers::is_number(row.cell(width)) {
                    return Err(Fault::new(row.at(width), "this cell is under no heading"));
                }
                let ends = [self.node(row, from)?, self.node(row, to)?];
                let unit = match unit.filter(|&column| !row.cell(column).is_empty()) {
                    Some(column) => numbers::unit(row.cell(column)).ok_or_else(|| {
                        let cause = format!("{} is not a unit of rate", quote(row.cell(column)));
                        Fault::new(row.at(column), cause)
                    })?,
                    None => self.unit,
                };
                self.cell(row, rate, ends, unit)
            }
            Layout::Square(ref columns) => {
                let from = self.node(row, 0)?;
                for (column, cell) in row.cells().enumerate().skip(1) {
                    match columns.get(column) {
                        Some(&Some(to)) if to != from => {
                            self.cell(row, column, [from, to], self.unit)?
                        }
                        None if !cell.is_empty() => {
                            return Err(Fault::new(row.at(column), "this cell is under no router"));
                        }
                        _ => {}
                    }
                }
                Ok(())
            }
        }
    }

    fn cell(&mut self, row: &Row, column: usize, [from, to]: [Node; 2], unit: f64) -> Parsed<()> {
        let cell = row.cell(column);
        if is_nothing(cell) {
            return Ok(());
        }
        let rate = numbers::rate(cell, self.decimal, unit);
        let rate = rate.map_err(|cause| Fault::new(row.at(column), cause))?;
        self.demands.add(row.start(), Demand { from, to, rate })
    }
}
