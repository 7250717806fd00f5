//! REPETITA's `.graph` and `.demands` files, which count routers from 0 and rates in kbit/s.

use super::Draft;
use super::edge::Edge;
use crate::read::demand_list::Demands;
use crate::read::error::{Fault, Parsed};
use crate::read::syntax::{Entry, Value, lines};
use crate::topology::{Demand, Node};

const KILOBIT: f64 = 1e3;

pub(crate) fn read(text: &str, draft: &mut Draft) -> Parsed<()> {
    let mut lines = lines::significant(text);
    section(&mut lines, "NODES", &["label", "x", "y"], |index, row| {
        let position = [row.require("x")?.numeric()?, row.require("y")?.numeric()?];
        // Files without a layout put every router at the origin.
        let position = Some(position).filter(|&position| position != [0.0; 2]);
        let id = Value::word(row.at, &index.to_string());
        draft.add_router(&id, Some(row.require("label")?.text()?), position).map(drop)
    })?;
    section(&mut lines, "EDGES", &["label", "src", "dest", "weight", "bw", "delay"], |_, row| {
        let (a, b) = (draft.router(row.require("src")?)?, draft.router(row.require("dest")?)?);
        let mut edge = Edge::new(row.at, a, b);
        edge.directed = true;
        edge.link.capacity = Some(row.require("bw")?.rate_in(KILOBIT)?);
        draft.add_edge(edge, row)
    })?;
    end(lines)
}

pub(crate) fn read_demands(text: &str, routers: usize) -> Parsed<Vec<Demand>> {
    let wanted = format!("a router's number, from 0 to {}", routers - 1);
    let node = |value: &Value| match value.parse(&wanted)? {
        router if router < routers => Ok(Node::Router(router)),
        _ => value.expected(&wanted),
    };
    let (mut lines, mut demands) = (lines::significant(text), Demands::default());
    section(&mut lines, "DEMANDS", &["label", "src", "dest", "bw"], |_, row| {
        let (from, to) = (node(row.require("src")?)?, node(row.require("dest")?)?);
        demands.add(row.at, Demand { from, to, rate: row.require("bw")?.rate_in(KILOBIT)? })
    })?;
    end(lines).map(|()| demands.into_vec())
}

/// A title with a count, a line of column names, then that many rows.
fn section<'a>(
    lines: &mut impl Iterator<Item = (usize, &'a str)>,
    title: &str,
    columns: &[&str],
    mut read: impl FnMut(usize, &Value) -> Parsed<()>,
) -> Parsed<()> {
    let (start, line) = lines.next().ok_or_else(|| Fault::whole(format!("no {title} section")))?;
    let count = line.strip_prefix(title).and_then(|count| count.trim().parse::<usize>().ok());
    let count = count.ok_or_else(|| Fault::new(start, format!("expected {title} and a count")))?;
    let wrong_columns = |at| Fault::new(at, format!("expected the columns {}", columns.join(" ")));
    match lines.next() {
        Some((_, header)) if header.starts_with("label") => {}
        other => return Err(wrong_columns(other.map_or(start, |(at, _)| at))),
    }
    for index in 0..count {
        let short = || Fault::new(start, format!("{count} rows are promised, and {index} follow"));
        let (at, line) = lines.next().ok_or_else(short)?;
        let words: Vec<Value> = lines::words(at, line, false).collect();
        if words.len() != columns.len() {
            return Err(wrong_columns(at));
        }
        let cells = columns.iter().zip(words).map(|(column, word)| Entry::new(column, word));
        read(index, &Value::table(at, cells.collect()))?;
    }
    Ok(())
}

fn end<'a>(mut lines: impl Iterator<Item = (usize, &'a str)>) -> Parsed<()> {
    lines.next().map_or(Ok(()), |(at, _)| Err(Fault::new(at, "more rows than the count promises")))
}
