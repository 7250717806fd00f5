//! The `topology` of a p4-utils `p4app.json`, and the `topology.json` of the P4 tutorials.

use std::collections::{HashMap, HashSet};

use super::edge::Edge;
use super::{Draft, MEGABIT};
use crate::read::error::Parsed;
use crate::read::native::{host_address, mac, switch_port};
use crate::read::syntax::{Entry, Kind, Value};
use crate::topology::{Host, RouterId};

/// The link options that `default` may set.
const INHERITED: [&str; 2] = ["weight", "bw"];

/// Where a link meets a switch.
struct Port {
    router: RouterId,
    interface: Option<String>,
    number: Option<u16>,
}

pub(super) fn read(topology: &Value, draft: &mut Draft) -> Parsed<()> {
    for (name, _) in [members(topology, "switches")?, members(topology, "routers")?].concat() {
        draft.add_router(&name, None, None)?;
    }
    let members = members(topology, "hosts")?;
    let hosts: HashMap<&str, &Value> =
        members.iter().map(|(name, host)| Ok((name.text()?, *host))).collect::<Parsed<_>>()?;
    let defaults = defaults(topology)?;
    let mut attached = HashSet::new();
    for link in topology.require("links")?.list()? {
        let [a, b, rest @ ..] = link.list()? else { return link.expected("two nodes") };
        let own = match rest {
            // The tutorials give latency, then bandwidth.
            [_, bandwidth] => vec![Entry::new("bw", bandwidth.clone())],
            _ => rest.first().and_then(|table| table.entries().ok()).unwrap_or_default().to_vec(),
        };
        let options = Value::table(link.at, [own, defaults.clone()].concat());
        let (name, side, port) =
            match (hosts.contains_key(a.text()?), hosts.contains_key(b.text()?)) {
                (true, true) => return Err(link.fault("a link cannot join two hosts")),
                (true, false) => (a.text()?, 1, port(draft, b, 2, &options)?),
                (false, true) => (b.text()?, 2, port(draft, a, 1, &options)?),
                (false, false) => {
                    let ports = [port(draft, a, 1, &options)?, port(draft, b, 2, &options)?];
                    draft.add_edge(edge(ports, &options)?, &options)?;
                    continue;
                }
            };
        if attached.insert(name) {
            draft.add_host(link.at, host(name, hosts[name], side, port, &options)?);
        } else {
            draft.warn("further links of a host dropped", name);
        }
    }
    for name in members.iter().filter_map(|(name, _)| name.text().ok()) {
        if !attached.contains(name) {
            draft.warn("hosts without a link dropped", name);
        }
    }
    Ok(())
}

/// Names and their settings, from a table or from a bare list of names.
fn members<'a>(topology: &'a Value, key: &str) -> Parsed<Vec<(Value, &'a Value)>> {
    let Some(members) = topology.find(&[key]) else { return Ok(Vec::new()) };
    if let Ok(names) = members.list() {
        return Ok(names.iter().map(|name| (name.clone(), name)).collect());
    }
    let member = |entry: &'a Entry| (Value::word(entry.at, &entry.key), &entry.value);
    Ok(members.entries()?.iter().map(member).collect())
}

/// From the `default` table, or from older keys such as `default_bw`.
fn defaults(topology: &Value) -> Parsed<Vec<Entry>> {
    let mut defaults = Vec::new();
    for key in INHERITED {
        let current = topology.get("default").and_then(|table| table.find(&[key]));
        if let Some(value) = current.or_else(|| topology.find(&[&format!("default_{key}")])) {
            let kind = Kind::Float(value.numeric()?);
            defaults.push(Entry::new(key, Value { at: value.at, kind }));
        }
    }
    Ok(defaults)
}

/// `side` is 1 or 2, as in the option `port1`.
fn port(draft: &Draft, name: &Value, side: u8, options: &Value) -> Parsed<Port> {
    let option = |stem| options.find(&[&format!("{stem}{side}")]);
    let interface = option("intfName").map(Value::string).transpose()?;
    // The tutorials write port 2 of s1 as "s1-p2".
    if draft.known(name.text()?).is_none()
        && let Some((switch, number)) = name.text()?.rsplit_once("-p")
        && let Ok(number) = number.parse()
    {
        let number = switch_port(&Value { at: name.at, kind: Kind::Integer(number) })?;
        let router = draft.router(&Value::word(name.at, switch))?;
        return Ok(Port { router, interface, number: Some(number) });
    }
    let number = option("port").map(switch_port).transpose()?;
    Ok(Port { router: draft.router(name)?, interface, number })
}

fn edge(ports: [Port; 2], options: &Value) -> Parsed<Edge> {
    let mut edge = Edge::new(options.at, ports[0].router, ports[1].router);
    edge.link.capacity = options.find(&["bw"]).map(|bw| bw.rate_in(MEGABIT)).transpose()?;
    for (end, port) in edge.link.ends.iter_mut().zip(ports) {
        (end.interface, end.switch_port) = (port.interface, port.number);
    }
    Ok(edge)
}

fn host(name: &str, settings: &Value, side: u8, port: Port, options: &Value) -> Parsed<Host> {
    let on_link = options.get(&format!("params{side}")).and_then(|params| params.find(&["ip"]));
    let address = on_link.or(settings.find(&["ip"])).filter(|ip| ip.text().ok() != Some("auto"));
    let hardware = options.find(&[&format!("addr{side}")]).or(settings.find(&["mac"]));
    Ok(Host {
        name: name.to_owned(),
        router: port.router,
        more_uplinks: Vec::new(),
        addresses: address.into_iter().map(host_address).collect::<Parsed<_>>()?,
        mac: hardware.map(mac).transpose()?,
        interface: port.interface,
        switch_port: port.number,
    })
}
