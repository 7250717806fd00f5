//! Graphs with free attributes: GML, node-link JSON, and what GraphML shares with them.

use super::edge::Edge;
use super::{Draft, MEGABIT};
use crate::read::error::Parsed;
use crate::read::syntax::{Kind, Value, gml};

pub(super) const NAME_KEYS: [&str; 2] = ["label", "name"];
const CAPACITY_KEYS: [&str; 3] = ["capacity", "bandwidth", "LinkSpeedRaw"];

pub(crate) fn read_gml(text: &str, draft: &mut Draft) -> Parsed<()> {
    let file = gml::parse(text)?;
    let graph = file.require("graph")?;
    let entries = graph.entries()?;
    let all = |key| entries.iter().filter(move |entry| entry.key == key).map(|entry| &entry.value);
    // yEd's groups are boxes around routers.
    for node in all("node").filter(|node| !is_set(node, "isGroup")) {
        add_node(draft, node.require("id")?, node)?;
    }
    let directed = is_set(graph, "directed");
    all("edge").try_for_each(|edge| {
        add_edge(draft, [edge.require("source")?, edge.require("target")?], directed, edge)
    })
}

pub(super) fn read_node_link(file: &Value, draft: &mut Draft) -> Parsed<()> {
    for (index, node) in file.require("nodes")?.list()?.iter().enumerate() {
        node.entries()?;
        let index = Value { at: node.at, kind: Kind::Integer(index as i64) };
        add_node(draft, node.get("id").unwrap_or(&index), node)?;
    }
    let missing = || file.fault("missing key \"edges\" or \"links\"");
    let directed = is_set(file, "directed");
    for edge in file.find(&["edges", "links"]).ok_or_else(missing)?.list()? {
        add_edge(draft, [edge.require("source")?, edge.require("target")?], directed, edge)?;
    }
    let demands = file.get("graph").and_then(|graph| graph.find(&["demands"]));
    match demands.or_else(|| file.find(&["demands"])) {
        Some(list @ Value { kind: Kind::List(_), .. }) => read_demand_list(list, draft),
        Some(matrix) => read_demand_matrix(matrix, draft),
        None => Ok(()),
    }
}

fn read_demand_list(list: &Value, draft: &mut Draft) -> Parsed<()> {
    for demand in list.list()? {
        let from = demand.find(&["source", "from", "src"]);
        let to = demand.find(&["target", "to", "dst", "destination"]);
        match (from, to, demand.find(&["demand_value", "value", "rate", "demand", "traffic"])) {
            (Some(from), Some(to), Some(rate)) => {
                draft.add_demand(from, to, rate.rate_in(MEGABIT)?)?
            }
            _ => draft.warn(
                "demands without a source, target and value ignored; pass --demands",
                "demands",
            ),
        }
    }
    Ok(())
}

fn read_demand_matrix(matrix: &Value, draft: &mut Draft) -> Parsed<()> {
    for row in matrix.entries()? {
        let from = Value::word(row.at, &row.key);
        for cell in row.value.entries()? {
            draft.add_demand(
                &from,
                &Value::word(cell.at, &cell.key),
                cell.value.rate_in(MEGABIT)?,
            )?;
        }
    }
    Ok(())
}

fn is_set(table: &Value, key: &str) -> bool {
    table.get(key).is_some_and(|value| matches!(value.kind, Kind::Bool(true) | Kind::Integer(1)))
}

pub(super) fn add_node(draft: &mut Draft, id: &Value, attributes: &Value) -> Parsed<()> {
    let name = attributes.find(&NAME_KEYS).and_then(|name| name.id().ok());
    draft.add_router(id, name.as_deref(), position(attributes)).map(drop)
}

pub(super) fn add_edge(
    draft: &mut Draft,
    [source, target]: [&Value; 2],
    directed: bool,
    attributes: &Value,
) -> Parsed<()> {
    let mut edge = Edge::new(attributes.at, draft.router(source)?, draft.router(target)?);
    edge.directed = directed;
    if let Some(capacity) = attributes.find(&["pre_installed_capacity"]) {
        edge.link.capacity = capacity.rate_in(MEGABIT).ok();
    }
    if let Some(capacity) = attributes.find(&CAPACITY_KEYS).filter(|value| !value.is_nan()) {
        edge.link.capacity = capacity.rate().ok();
        if edge.link.capacity.is_none() {
            draft.warn_at("capacities ignored, as they are not rates", draft.router(source)?);
        }
    }
    draft.add_edge(edge, attributes)
}

pub(super) fn position(node: &Value) -> Option<[f64; 2]> {
    let pair = |table: &Value, x: &[&str], y: &[&str]| {
        Some([table.find(x)?.numeric().ok()?, table.find(y)?.numeric().ok()?])
    };
    let listed = || match node.find(&["pos", "position"])?.list().ok()? {
        [x, y, ..] => Some([x.numeric().ok()?, y.numeric().ok()?]),
        _ => None,
    };
    // NetworkX writes a list in GML by repeating the key.
    let repeated = || {
        let mut values = node.entries().ok()?.iter().filter(|entry| entry.key == "pos");
        Some([values.next()?.value.number().ok()?, values.next()?.value.number().ok()?])
    };
    // A drawing's y grows downward.
    let drawn = || pair(node.get("graphics")?, &["x"], &["y"]).map(|[x, y]| [x, 0.0 - y]);
    pair(node, &["longitude", "lon", "lng"], &["latitude", "lat"])
        .or_else(listed)
        .or_else(repeated)
        .or_else(|| pair(node, &["x"], &["y"]))
        .or_else(drawn)
}
