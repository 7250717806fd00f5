//! A table of links, as a spreadsheet saves it: two ends, then a metric and a capacity.

use std::collections::HashSet;

use super::Draft;
use super::edge::{Edge, names_a_weight};
use crate::read::error::{Fault, Parsed};
use crate::read::limits::MAX_NAME_BYTES;
use crate::read::names::Names;
use crate::read::syntax::sheet::{Row, Sheet, decimal_mark};
use crate::read::syntax::{Entry, Kind, Value, numbers};

const MAX_COLUMNS: usize = 256;
/// What a heading may call each end, less words such as "router".
const ENDS: [&[&str]; 2] = [
    &["from", "source", "src", "origin", "start", "local", "a", "1", "u"],
    &[
        "to",
        "target",
        "dst",
        "dest",
        "destination",
        "remote",
        "peer",
        "neighbor",
        "neighbour",
        "b",
        "z",
        "2",
        "v",
    ],
];
const NOUNS: [&str; 7] = ["router", "node", "device", "switch", "name", "end", "site"];
const CAPACITY: [&str; 4] = ["capacity", "bandwidth", "speed", "bw"];

struct Columns {
    ends: [usize; 2],
    /// Each column's name as an attribute of the link.
    names: Vec<String>,
    /// The column, and the bits a second of a bare number there.
    capacity: Option<(usize, f64)>,
    is_headed: bool,
}

/// For a file whose name does not say: it has headings, or a number after two names.
pub(crate) fn is_link_table(text: &str) -> bool {
    let start = &text[..text.floor_char_boundary(1 << 16)];
    let first = Sheet::new(start, &Names::default()).ok().and_then(|sheet| rows(&sheet).next());
    first.is_some_and(|row| Columns::of(&row).is_headed || numbers::is_number(row.cell(2)))
}

/// A title has one cell.
fn rows<'a>(sheet: &Sheet<'a>) -> impl Iterator<Item = Row<'a>> + use<'a> {
    sheet.rows().skip_while(|row| row.filled() < 2)
}

fn words(heading: &str) -> Vec<String> {
    heading.split(|c: char| !c.is_alphanumeric()).map(str::to_lowercase).collect()
}

impl Columns {
    fn of(first: &Row) -> Self {
        let cells: Vec<_> = first.cells().take(MAX_COLUMNS).collect();
        let bare = |cell: &&str| {
            NOUNS.iter().fold(words(cell).concat(), |rest, noun| rest.replace(noun, ""))
        };
        let ends = ENDS.map(|names| cells.iter().position(|cell| names.contains(&&*bare(cell))));
        let is_capacity = |cell: &&str| words(cell).iter().any(|word| CAPACITY.contains(&&**word));
        let (metric, capacity) = (
            cells.iter().position(|cell| names_a_weight(cell)),
            cells.iter().position(is_capacity),
        );
        // Routers may well be called A and B, or node1 and node2.
        let could_be_routers = |[a, b]: [usize; 2]| {
            first.filled() == 2 && bare(&cells[a]).len() + bare(&cells[b]).len() == 2
        };
        let ends =
            ends[0].zip(ends[1]).map(<[usize; 2]>::from).filter(|&ends| !could_be_routers(ends));
        let has_number = cells.iter().any(|cell| cell.parse::<f64>().is_ok())
            || numbers::is_number(first.cell(2));
        if has_number || ends.is_none() && metric.or(capacity).is_none_or(|column| column < 2) {
            let names = ["", "", "metric"].map(String::from).into();
            return Self { ends: [0, 1], names, capacity: Some((3, 1.0)), is_headed: false };
        }
        let name = |(column, cell): (usize, &&str)| match cell.len() {
            _ if Some(column) == metric => "metric".into(),
            ..=MAX_NAME_BYTES => cell.to_string(),
            _ => String::new(),
        };
        Self {
            ends: ends.unwrap_or([0, 1]),
            names: cells.iter().enumerate().map(name).collect(),
            capacity: capacity
                .map(|column| (column, numbers::mentioned_unit(cells[column]).unwrap_or(1.0))),
            is_headed: true,
        }
    }
}

pub(crate) fn read(text: &str, draft: &mut Draft) -> Parsed<()> {
    let sheet = Sheet::new(text, &Names::default())?;
    let first = rows(&sheet)
        .next()
        .ok_or_else(|| Fault::whole("no links here: expected rows that name two routers"))?;
    let columns = Columns::of(&first);
    let body = || rows(&sheet).skip(columns.is_headed.into());
    let mark_of = |column: usize| decimal_mark(body, column..column + 1, sheet.separator);
    let capacity_mark = columns.capacity.and_then(|(column, _)| mark_of(column));
    let metric_mark =
        columns.names.iter().position(|name| name == "metric").map_or(Some('.'), mark_of);
    let width = columns.names.len().max(columns.capacity.map_or(0, |(column, _)| column + 1));
    for row in body() {
        let fault = |column, cause: &str| Fault::new(row.at(column), cause);
        let mut router = |column| match row.cell(column) {
            "" => Err(fault(column, "a router's name is missing from this row")),
            name => draft.router_or_new(&Value::word(row.start(), name)),
        };
        let mut edge = Edge::new(row.start(), router(columns.ends[0])?, router(columns.ends[1])?);
        if let Some((column, unit)) =
            columns.capacity.filter(|&(column, _)| !row.cell(column).is_empty())
        {
            let rate = numbers::rate(row.cell(column), capacity_mark, unit);
            edge.link.capacity = Some(rate.map_err(|cause| fault(column, &cause))?);
        }
        if row.cells().skip(width).any(numbers::is_number) {
            draft.warn(
                "rows with a number under no heading, which is ignored",
                row.cell(columns.ends[0]),
            );
        }
        let attribute = |(column, name): (usize, &String)| {
            let at = if name == "metric" { row.at(column) } else { row.start() };
            let kind = match numbers::rate(row.cell(column), metric_mark, 1.0) {
                Ok(number) => Kind::Float(number.get()),
                Err(_) => Kind::Text(row.cell(column).into()),
            };
            Entry::new(name, Value { at, kind })
        };
        let filled =
            columns.names.iter().enumerate().filter(|(column, _)| !row.cell(*column).is_empty());
        let others = filled.filter(|(column, _)| !columns.ends.contains(column));
        draft.add_edge(edge, &Value::table(row.start(), others.map(attribute).collect()))?;
    }
    // Some tables have a row for each direction.
    let pairs: HashSet<_> = draft.edges.iter().map(|edge| edge.link.routers()).collect();
    let is_directed = pairs.iter().all(|&[a, b]| pairs.contains(&[b, a]));
    draft.edges.iter_mut().for_each(|edge| edge.directed = is_directed);
    Ok(())
}
