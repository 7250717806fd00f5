//! Graphviz DOT.

use std::collections::HashSet;

use super::{Draft, graph};
use crate::read::error::Parsed;
use crate::read::syntax::{Value, dot};

pub(crate) fn read(text: &str, draft: &mut Draft) -> Parsed<()> {
    let file = dot::parse(text)?;
    for (id, attributes) in &file.nodes {
        let attributes = Value::table(id.at, attributes.clone());
        // A label is for drawing, and may have several lines. It names only a node that is a number.
        let label = attributes.get("label").and_then(|label| label.text().ok());
        let name = label.filter(|label| id.numeric().is_ok() && !label.contains(['<', '\\']));
        draft.add_router(
            id,
            name,
            drawn_at(&attributes).or_else(|| graph::position(&attributes)),
        )?;
    }
    let mut joined = HashSet::new();
    for &([a, b], attributes) in &file.edges {
        let attributes = &file.edge_attributes[attributes];
        let arrows = attributes.get("dir").and_then(|arrows| arrows.text().ok());
        let is_directed = file.is_directed && !matches!(arrows, Some("both" | "none"));
        let key = if file.is_directed { [a, b] } else { [a.min(b), a.max(b)] };
        if !file.is_strict || joined.insert(key) {
            graph::add_edge(draft, [&file.nodes[a].0, &file.nodes[b].0], is_directed, attributes)?;
        }
    }
    Ok(())
}

/// From `pos="1,2!"`.
fn drawn_at(node: &Value) -> Option<[f64; 2]> {
    let mut numbers = node.get("pos")?.text().ok()?.trim_end_matches('!').split(',');
    let mut next = || numbers.next()?.trim().parse().ok().filter(|number: &f64| number.is_finite());
    Some([next()?, next()?])
}
