//! Our own TOML format.

mod fields;
mod lan;
mod policy;
mod settings;
mod write;

pub(super) use fields::{host_address, mac, switch_port};
pub use write::to_toml;

use ipnet::IpNet;

use super::Loaded;
use super::check::{Flaw, check};
use super::error::{Fault, Parsed};
use super::limits::MAX_PORTS;
use super::names::Names;
use super::syntax::{Value, toml};
use crate::Metric;
use crate::topology::{Demand, Host, Link, Node, Router, Switch, Topology, Uplink};

const VERSION: i64 = 1;

pub(super) fn read(text: &str) -> Parsed<Loaded> {
    let file = toml::parse(text)?;
    // The version comes first: a later one may have keys that we would call misspelt.
    file.optional("version", version)?;
    file.only(&[
        "version", "network", "balance", "router", "link", "lan", "host", "policy", "demand",
    ])?;
    let mut topology = Topology { settings: settings::read(&file)?, ..Topology::default() };
    let mut names = Names::default();
    for table in tables(&file, "router")? {
        let router = router(table)?;
        names.insert(
            &router.name,
            Node::Router(topology.routers.len()),
            table.require("name")?.at,
        )?;
        topology.routers.push(router);
    }
    for table in tables(&file, "host")? {
        let host = host(table, &names)?;
        names.insert(&host.name, Node::Host(topology.hosts.len()), table.require("name")?.at)?;
        topology.hosts.push(host);
    }
    for table in tables(&file, "link")? {
        topology.links.push(link(table, &names)?);
    }
    for table in tables(&file, "lan")? {
        lan::read(table, &names, &mut topology)?;
    }
    for table in tables(&file, "demand")? {
        topology.demands.push(demand(table, &names)?);
    }
    topology.policies = policy::read_all(tables(&file, "policy")?, &topology, &names)?;
    let warnings = check(&topology).map_err(|flaw| locate(flaw, &file))?;
    Ok(Loaded::new(topology, warnings))
}

fn version(value: &Value) -> Parsed<()> {
    match value.integer()? {
        VERSION => Ok(()),
        later if later > VERSION => Err(value.fault(format!(
            "the file is in format version {later}, and this Sidestep reads only version {VERSION}"
        ))),
        _ => value.expected("version 1"),
    }
}

fn tables<'a>(file: &'a Value, section: &str) -> Parsed<&'a [Value]> {
    let Some(value) = file.get(section) else { return Ok(&[]) };
    value.list().or_else(|_| value.expected(&format!("[[{section}]] tables")))
}

fn locate(Flaw { place, cause }: Flaw, file: &Value) -> Fault {
    let Some(table) = tables(file, place.section).ok().and_then(|all| all.get(place.index)) else {
        return Fault::whole(cause);
    };
    let singular = || table.get("address").filter(|_| place.key == "addresses");
    let value = table.get(place.key).or_else(singular).unwrap_or(table);
    place.item.and_then(|item| value.list().ok()?.get(item)).unwrap_or(value).fault(cause)
}

fn router(table: &Value) -> Parsed<Router> {
    let is_overload = |key: &str| key.starts_with("overload") || key.starts_with("stub");
    if let Some(entry) = table.entries()?.iter().find(|entry| is_overload(&entry.key)) {
        return Err(Fault::new(
            entry.at,
            "unknown key; to keep transit off a router, write `transit = false`",
        ));
    }
    table.only(&[
        "name",
        "sid",
        "max_depth",
        "position",
        "prefixes",
        "interfaces",
        "agent",
        "backend",
        "p4runtime",
        "device_id",
        "transit",
    ])?;
    let prefixes = table.each("prefixes", prefix_with_metric)?;
    Ok(Router {
        name: table.require("name")?.string()?,
        sid: table.optional("sid", Value::bounded)?,
        max_depth: table.optional("max_depth", Value::bounded)?,
        position: table.optional("position", fields::position)?,
        prefix_metrics: prefixes.iter().filter_map(|&(net, metric)| Some((net, metric?))).collect(),
        prefixes: prefixes.into_iter().map(|(prefix, _)| prefix).collect(),
        interfaces: table.each("interfaces", Value::string)?,
        agent: table.optional("agent", fields::endpoint)?,
        switch: switch(table)?,
        no_transit: table.optional("transit", Value::boolean)? == Some(false),
    })
}

/// A metric of 0 is returned as `None`.
fn prefix_with_metric(value: &Value) -> Parsed<(IpNet, Option<Metric>)> {
    if value.entries().is_err() {
        return Ok((fields::prefix(value)?, None));
    }
    value.only(&["prefix", "metric"])?;
    let metric = value.optional("metric", |metric| match metric.integer()? {
        0 => Ok(None),
        other => Metric::new(other)
            .map(Some)
            .or_else(|_| metric.expected(&format!("a metric from 0 to {}", Metric::MAX))),
    })?;
    Ok((fields::prefix(value.require("prefix")?)?, metric.flatten()))
}

fn switch(table: &Value) -> Parsed<Option<Switch>> {
    let backend = table.optional("backend", |value| value.choice("backend", &["xdp", "bmv2"]))?;
    match (backend, table.get("p4runtime").or(table.get("device_id"))) {
        (Some("xdp"), Some(value)) => {
            Err(value.fault("p4runtime and device_id need backend = \"bmv2\""))
        }
        (Some("xdp") | None, None) => Ok(None),
        _ => Ok(Some(Switch {
            address: table.optional("p4runtime", fields::endpoint)?,
            device_id: table.optional("device_id", fields::device_id)?.unwrap_or_default(),
        })),
    }
}

fn link(table: &Value, names: &Names) -> Parsed<Link> {
    table.only(&[
        "a",
        "b",
        "metric",
        "reverse_metric",
        "capacity",
        "srlg",
        "delay",
        "jitter",
        "loss",
        "max_frame",
        "a_interface",
        "b_interface",
        "a_address",
        "b_address",
        "a_port",
        "b_port",
    ])?;
    let router = |key| fields::router(table.require(key)?, names);
    let metric = table.optional("metric", Value::bounded)?.unwrap_or(Metric::MIN);
    let mut link = Link::new(router("a")?, router("b")?, metric);
    link.ends[1].metric = table.optional("reverse_metric", Value::bounded)?.unwrap_or(metric);
    link.capacity = table.optional("capacity", Value::rate)?;
    link.srlg = table.each("srlg", Value::string)?;
    link.impairment = fields::impairment(table)?;
    for (end, side) in link.ends.iter_mut().zip(["a", "b"]) {
        end.interface = table.optional(&format!("{side}_interface"), Value::string)?;
        end.address = table.optional(&format!("{side}_address"), fields::address)?;
        end.switch_port = table.optional(&format!("{side}_port"), switch_port)?;
    }
    Ok(link)
}

fn host(table: &Value, names: &Names) -> Parsed<Host> {
    table.only(&["name", "router", "address", "addresses", "mac", "interface", "port"])?;
    let addresses = match (table.get("address"), table.get("addresses")) {
        (Some(_), Some(list)) => return Err(list.fault("give address or addresses, not both")),
        (Some(one), None) => vec![host_address(one)?],
        (None, _) => table.each("addresses", host_address)?,
    };
    let name = table.require("name")?.string()?;
    let mut host = Host { name, addresses, mac: table.optional("mac", mac)?, ..Host::default() };
    host.set_uplinks(uplinks(table, names)?);
    Ok(host)
}

/// A host that hangs from several routers has lists for these keys.
fn uplinks(table: &Value, names: &Names) -> Parsed<Vec<Uplink>> {
    fn items(value: &Value) -> &[Value] {
        value.list().unwrap_or(std::slice::from_ref(value))
    }
    let routers = items(table.require("router")?);
    if routers.is_empty() {
        return table.require("router")?.expected("a router, or a list of them");
    }
    let nth = |key, index| match table.get(key) {
        Some(value) if items(value).len() != routers.len() => {
            Err(value.fault(format!("give one {key} for each router of the host")))
        }
        value => Ok(value.and_then(|value| items(value).get(index))),
    };
    let mut uplinks: Vec<Uplink> = Vec::new();
    for (index, value) in routers.iter().enumerate().take(MAX_PORTS + 1) {
        let router = fields::router(value, names)?;
        if index == MAX_PORTS || uplinks.iter().any(|known| known.router == router) {
            return Err(
                value.fault(format!("a host hangs from up to {MAX_PORTS} routers, once each"))
            );
        }
        let interface = nth("interface", index)?.map(Value::string).transpose()?;
        let switch_port = nth("port", index)?.map(switch_port).transpose()?;
        uplinks.push(Uplink { router, interface, switch_port });
    }
    Ok(uplinks)
}

fn demand(table: &Value, names: &Names) -> Parsed<Demand> {
    table.only(&["from", "to", "rate"])?;
    Ok(Demand {
        from: fields::node(table.require("from")?, names)?,
        to: fields::node(table.require("to")?, names)?,
        rate: table.require("rate")?.rate()?,
    })
}
