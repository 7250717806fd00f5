//! Rocketfuel's inferred weights: one line for each direction of a link.

use super::Draft;
use super::edge::Edge;
use crate::read::error::{Fault, Parsed};
use crate::read::syntax::{Entry, Value, lines};

pub(crate) fn read(text: &str, draft: &mut Draft) -> Parsed<()> {
    for (at, line) in lines::significant(text) {
        let words: Vec<Value> = lines::words(at, line, false).collect();
        let Ok([from, to, weight]) = <[Value; 3]>::try_from(words) else {
            return Err(Fault::new(at, "expected two routers and a weight"));
        };
        let mut edge = Edge::new(at, draft.router_or_new(&from)?, draft.router_or_new(&to)?);
        edge.directed = true;
        draft.add_edge(edge, &Value::table(at, vec![Entry::new("weight", weight)]))?;
    }
    Ok(())
}
