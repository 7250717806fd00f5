//! pyNTM's model files: tables of interfaces, nodes and demands.

use std::collections::HashMap;

use super::edge::Edge;
use super::{Draft, MEGABIT};
use crate::read::error::{Fault, Parsed};
use crate::read::limits::MAX_DEMANDS;
use crate::read::syntax::{Entry, Value, lines};

/// A row's offset in the text, and its cells.
type Row = (usize, Vec<Value>);

/// A spreadsheet may have a title above the first table.
pub(crate) fn is_pyntm(text: &str) -> bool {
    lines::significant(text).take(20).any(|(_, line)| is_title_of(line, "INTERFACES_TABLE"))
}

fn is_title_of(line: &str, table: &str) -> bool {
    let start = line.trim_matches(PADDING).get(..table.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(table))
}

pub(crate) fn read(text: &str, draft: &mut Draft) -> Parsed<()> {
    for (at, row) in table(text, "NODES_TABLE")? {
        let number = |column: usize| row.get(column)?.numeric().ok();
        let name = row.first().ok_or_else(|| Fault::new(at, "expected a node's name"))?;
        draft.add_router(name, None, number(1).zip(number(2)).map(Into::into))?;
    }
    for (at, row) in by_circuit(table(text, "INTERFACES_TABLE")?) {
        let [from, to, _, cost, capacity, ..] = &row[..] else {
            return Err(Fault::new(at, "expected two nodes, a name, a cost and a capacity"));
        };
        let mut edge = Edge::new(at, draft.router_or_new(from)?, draft.router_or_new(to)?);
        edge.directed = true;
        edge.link.capacity = Some(capacity.rate_in(MEGABIT)?);
        draft.add_edge(edge, &Value::table(at, vec![Entry::new("cost", cost.clone())]))?;
    }
    for (at, row) in table(text, "DEMANDS_TABLE")? {
        let [from, to, traffic, ..] = &row[..] else {
            return Err(Fault::new(at, "expected two nodes and their traffic"));
        };
        draft.add_demand(from, to, traffic.rate_in(MEGABIT)?)?;
    }
    for (_, row) in table(text, "RSVP_LSP_TABLE")? {
        draft.warn("RSVP LSPs ignored", row.get(2).map_or(Ok(""), Value::text)?);
    }
    Ok(())
}

/// What a spreadsheet may put around a cell.
const PADDING: [char; 5] = [',', ';', '"', '\t', ' '];

/// The rows under a table's title and its headings. Semicolons or commas part the cells, or else blanks.
fn table(text: &str, title: &str) -> Parsed<Vec<Row>> {
    const MOST_CELLS: usize = 8;
    let is_title = |line: &str| line.trim_matches(PADDING).to_ascii_uppercase().ends_with("_TABLE");
    let from_title = lines::significant(text).skip_while(|(_, line)| !is_title_of(line, title));
    let body = from_title.skip(1).take_while(|(_, line)| !is_title(line));
    let filled = body.filter(|(_, line)| !line.trim_matches(PADDING).is_empty());
    let (mut filled, mut rows) = (filled.peekable(), Vec::new());
    let is_heading = |line: &str| {
        !line.split(PADDING).any(|cell| cell.parse::<f64>().is_ok())
            && ["name", "source"].iter().any(|word| line.to_lowercase().contains(word))
    };
    filled.next_if(|(_, line)| is_heading(line));
    for (at, line) in filled {
        if rows.len() == MAX_DEMANDS {
            return Err(Fault::new(at, format!("more than {MAX_DEMANDS} rows")));
        }
        let cell =
            |cell: &str| Value::word(at + lines::offset(line, cell), cell.trim_matches(PADDING));
        let cells = match [';', ','].into_iter().find(|&separator| line.contains(separator)) {
            Some(separator) => line.split(separator).take(MOST_CELLS).map(cell).collect(),
            None => {
                let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
                words.take(MOST_CELLS).map(cell).collect()
            }
        };
        rows.push((at, cells));
    }
    Ok(rows)
}

/// Puts each circuit's two directions side by side, so that they become one link.
fn by_circuit(interfaces: Vec<Row>) -> Vec<Row> {
    let mut first_rows = HashMap::new();
    let mut place = |(at, cells): &Row| {
        let circuit = cells.get(5).and_then(|id| id.string().ok()).filter(|id| !id.is_empty());
        circuit.map_or(*at, |circuit| *first_rows.entry(circuit).or_insert(*at))
    };
    let mut placed: Vec<_> = interfaces.into_iter().map(|row| (place(&row), row)).collect();
    placed.sort_by_key(|(place, _)| *place);
    placed.into_iter().map(|(_, row)| row).collect()
}
