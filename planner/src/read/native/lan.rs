//! The `[[lan]]` tables.

use super::fields;
use crate::Metric;
use crate::read::check::room_for_lan;
use crate::read::error::{Parsed, quote};
use crate::read::names::Names;
use crate::read::syntax::Value;
use crate::topology::{End, Topology};

pub(super) fn read(table: &Value, names: &Names, topology: &mut Topology) -> Parsed<()> {
    table.only(&["name", "members"])?;
    let (name, list) = (table.require("name")?.text()?, table.require("members")?);
    let values = list.list()?;
    if values.len() < 2 {
        return Err(list.fault("a LAN has at least two members"));
    }
    room_for_lan(topology, values.len()).map_err(|cause| list.fault(cause))?;
    let mut members: Vec<End> = Vec::new();
    for value in values {
        let member = member(value, names)?;
        if members.iter().any(|known| known.router == member.router) {
            let name = quote(&topology.routers[member.router].name);
            return Err(value.fault(format!("{name} is already a member of this LAN")));
        }
        members.push(member);
    }
    topology.add_lan(name, &members);
    Ok(())
}

/// A table, or just a router's name.
fn member(value: &Value, names: &Names) -> Parsed<End> {
    if value.text().is_ok() {
        return Ok(End::new(fields::router(value, names)?, Metric::MIN));
    }
    value.only(&["router", "metric", "interface", "address", "port"])?;
    Ok(End {
        router: fields::router(value.require("router")?, names)?,
        metric: value.optional("metric", Value::bounded)?.unwrap_or(Metric::MIN),
        interface: value.optional("interface", Value::string)?,
        address: value.optional("address", fields::address)?,
        switch_port: value.optional("port", fields::switch_port)?,
    })
}
