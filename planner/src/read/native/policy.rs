//! The `[[policy]]` tables.

use std::collections::HashSet;
use std::net::IpAddr;

use super::fields;
use crate::read::error::{Parsed, quote};
use crate::read::names::{Names, Neighbours};
use crate::read::syntax::{Kind, Value};
use crate::topology::{LinkId, Policy, Route, Target, Topology};

struct Reader<'a> {
    topology: &'a Topology,
    names: &'a Names,
    neighbours: Neighbours,
}

pub(super) fn read_all(
    tables: &[Value],
    topology: &Topology,
    names: &Names,
) -> Parsed<Vec<Policy>> {
    let reader = Reader { topology, names, neighbours: Neighbours::of(topology) };
    let given: HashSet<&str> = tables.iter().filter_map(|t| t.get("name")?.text().ok()).collect();
    let read = |(index, table)| {
        let mut default_name = format!("policy-{}", index + 1);
        while given.contains(&*default_name) {
            default_name.push('_');
        }
        reader.policy(table, default_name)
    };
    tables.iter().enumerate().map(read).collect()
}

impl Reader<'_> {
    fn policy(&self, table: &Value, default_name: String) -> Parsed<Policy> {
        table.only(&["name", "from", "to", "path", "via", "avoid", "repair", "hitless"])?;
        let hitless = table.optional("hitless", Value::boolean)?.unwrap_or(false);
        let steering = ["path", "via", "repair"].into_iter().find_map(|key| table.get(key));
        if let Some(steering) = steering.filter(|_| hitless) {
            return Err(
                steering.fault("a hitless policy finds its own two paths, and takes only avoid")
            );
        }
        let repairs = ["destination", "next-segment"];
        let repair = table.optional("repair", |value| value.choice("repair target", &repairs))?;
        Ok(Policy {
            name: table.optional("name", Value::string)?.unwrap_or(default_name),
            from: self.topology.router_of(fields::node(table.require("from")?, self.names)?),
            to: self.target(table.require("to")?)?,
            route: self.route(table, hitless)?,
            hitless,
            keep_waypoints: repair == Some("next-segment"),
        })
    }

    fn target(&self, value: &Value) -> Parsed<Target> {
        let text = value.text()?;
        let is_address = text.split('/').next().is_some_and(|head| head.parse::<IpAddr>().is_ok());
        if is_address && self.names.get(text).is_none() {
            fields::prefix(value).map(Target::Prefix)
        } else {
            fields::node(value, self.names).map(Target::Node)
        }
    }

    fn route(&self, table: &Value, is_hitless: bool) -> Parsed<Route> {
        let routers = |key| table.each(key, |value| fields::router(value, self.names));
        match (table.get("path"), table.get("via").or(table.get("avoid"))) {
            (Some(_), Some(loose)) => {
                Err(loose.fault("a strict path leaves no room for via or avoid"))
            }
            (None, None) if !is_hitless => {
                Err(table.fault("a policy needs path, via or avoid, or hitless = true"))
            }
            (Some(_), None) => routers("path").map(Route::Strict),
            (None, _) => {
                let (mut avoid, mut seen) = (Vec::new(), HashSet::new());
                for item in table.optional("avoid", Value::list)?.unwrap_or_default() {
                    avoid.extend(self.links(item)?.into_iter().filter(|&link| seen.insert(link)));
                }
                Ok(Route::Loose { via: routers("via")?, avoid })
            }
        }
    }

    fn links(&self, value: &Value) -> Parsed<Vec<LinkId>> {
        let count = self.topology.links.len();
        match (&value.kind, value.list()) {
            (&Kind::Integer(id), _) => match usize::try_from(id) {
                Ok(id) if id < count => Ok(vec![id]),
                _ => {
                    Err(value.fault(format!("no link {id}: the file has {count}, counted from 0")))
                }
            },
            (_, Ok([a, b])) => {
                let ends = (fields::router(a, self.names)?, fields::router(b, self.names)?);
                match self.neighbours.links(ends.0, ends.1) {
                    [] => {
                        let (a, b) = (quote(a.text()?), quote(b.text()?));
                        Err(value.fault(format!("no link joins {a} and {b}")))
                    }
                    links => Ok(links.to_vec()),
                }
            }
            _ => {
                value.expected("a link's id or its two routers, as in avoid = [3, [\"A\", \"B\"]]")
            }
        }
    }
}
