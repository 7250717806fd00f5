//! A topology as TOML, with defaults left out.

use std::fmt::Display;
use std::time::Duration;

use crate::Metric;
use crate::read::names::Neighbours;
use crate::topology::{
    Balance, BalanceMethod, End, Host, LanId, Link, LinkId, Policy, Route, Router, RouterId,
    Settings, Target, Topology,
};

/// Writes TOML that reads back as the same topology.
pub fn to_toml(topology: &Topology) -> String {
    let mut out = Writer { topology, text: format!("version = {}\n", super::VERSION) };
    out.network(&topology.settings);
    topology.settings.balance.iter().for_each(|balance| out.balance(balance));
    topology.routers.iter().for_each(|router| out.router(router));
    topology.links.iter().filter(|link| link.lan.is_none()).for_each(|link| out.link(link));
    (0..topology.lans.len()).for_each(|lan| out.lan(lan));
    topology.hosts.iter().for_each(|host| out.host(host));
    let neighbours = Neighbours::of(topology);
    topology.policies.iter().for_each(|policy| out.policy(policy, &neighbours));
    for demand in &topology.demands {
        out.header("[[demand]]");
        out.set("from", string(topology.name_of(demand.from)));
        out.set("to", string(topology.name_of(demand.to)));
        out.set("rate", string(demand.rate));
    }
    out.text
}

const LINE_WIDTH: usize = 100;

struct Writer<'a> {
    topology: &'a Topology,
    text: String,
}

impl Writer<'_> {
    fn header(&mut self, header: &str) {
        self.text.extend(["\n", header, "\n"]);
    }

    fn set(&mut self, key: &str, value: impl Display) {
        self.text.extend([key, " = ", &value.to_string(), "\n"]);
    }

    fn maybe(&mut self, key: &str, value: Option<impl Display>) {
        if let Some(value) = value {
            self.set(key, value);
        }
    }

    fn unless_default<T: Display + PartialEq>(&mut self, key: &str, value: T, default: T) {
        self.maybe(key, (value != default).then_some(value));
    }

    /// Writes nothing for no time.
    fn time(&mut self, key: &str, time: Duration) {
        match time.as_micros() {
            0 => {}
            us if us % 1000 == 0 => self.set(key, string(format!("{}ms", us / 1000))),
            us => self.set(key, string(format!("{us}us"))),
        }
    }

    /// Writes nothing for an empty list.
    fn list(&mut self, key: &str, items: impl IntoIterator<Item = String>) {
        let items: Vec<String> = items.into_iter().collect();
        let line = items.join(", ");
        if key.len() + " = []".len() + line.len() > LINE_WIDTH {
            self.set(key, format!("[\n    {},\n]", items.join(",\n    ")));
        } else if !items.is_empty() {
            self.set(key, format!("[{line}]"));
        }
    }

    fn network(&mut self, settings: &Settings) {
        let default = Settings::default();
        if (Settings { balance: None, ..settings.clone() }) == default {
            return;
        }
        self.header("[network]");
        self.unless_default("protect", string(settings.protect), string(default.protect));
        self.unless_default("max_depth", settings.max_depth, default.max_depth);
        self.maybe("igp", settings.igp);
        self.unless_default(
            "failure_messages",
            settings.failure_messages,
            default.failure_messages,
        );
        self.unless_default("cut_u_turns", settings.cut_u_turns, default.cut_u_turns);
        if let Some(probes) = settings.probes {
            self.time("probe_interval", Duration::from_micros(probes.interval_us.into()));
            self.set("probe_multiplier", probes.multiplier);
        }
    }

    fn balance(&mut self, balance: &Balance) {
        let default = Balance::default();
        self.header("[balance]");
        let method = match balance.method {
            BalanceMethod::Network => "network",
            BalanceMethod::Paper => "paper",
        };
        self.set("method", string(method));
        self.unless_default("k", balance.k, default.k);
        self.unless_default("gamma", number(balance.gamma), number(default.gamma));
        self.unless_default("tau", number(balance.tau), number(default.tau));
        self.unless_default("alpha", number(balance.alpha), number(default.alpha));
        self.unless_default("w", number(balance.w), number(default.w));
    }

    fn router(&mut self, router: &Router) {
        self.header("[[router]]");
        self.set("name", string(&router.name));
        self.maybe("sid", router.sid);
        self.maybe("max_depth", router.max_depth);
        self.unless_default("transit", !router.no_transit, true);
        self.list("position", router.position.into_iter().flatten().map(number));
        let prefix = |prefix| match router.prefix_metrics.get(prefix) {
            Some(metric) => format!("{{ prefix = {}, metric = {metric} }}", string(prefix)),
            None => string(prefix),
        };
        self.list("prefixes", router.prefixes.iter().map(prefix));
        self.list("interfaces", router.interfaces.iter().map(string));
        self.maybe("agent", router.agent.as_ref().map(string));
        if let Some(switch) = &router.switch {
            self.set("backend", string("bmv2"));
            self.maybe("p4runtime", switch.address.as_ref().map(string));
            match i64::try_from(switch.device_id) {
                Ok(id) => self.unless_default("device_id", id, 0),
                Err(_) => self.set("device_id", string(switch.device_id)),
            }
        }
    }

    fn link(&mut self, link: &Link) {
        let [a, b] = &link.ends;
        self.header("[[link]]");
        self.set("a", router_name(self.topology, a.router));
        self.set("b", router_name(self.topology, b.router));
        self.unless_default("metric", a.metric, Metric::MIN);
        self.unless_default("reverse_metric", b.metric, a.metric);
        self.maybe("capacity", link.capacity.map(string));
        self.list("srlg", link.srlg.iter().map(string));
        self.time("delay", link.impairment.delay);
        self.time("jitter", link.impairment.jitter);
        let percent = (link.impairment.loss * 1e6).round() / 1e4;
        self.maybe("loss", (percent > 0.0).then(|| string(format!("{percent}%"))));
        self.maybe("max_frame", link.impairment.max_frame);
        for (end, side) in [(a, "a"), (b, "b")] {
            self.maybe(&format!("{side}_interface"), end.interface.as_ref().map(string));
            self.maybe(&format!("{side}_address"), end.address.map(string));
            self.maybe(&format!("{side}_port"), end.switch_port);
        }
    }

    fn lan(&mut self, lan: LanId) {
        let topology = self.topology;
        let member = |end: &End| {
            let keys = [
                ("router", Some(router_name(topology, end.router))),
                ("metric", (end.metric != Metric::MIN).then(|| end.metric.to_string())),
                ("interface", end.interface.as_ref().map(string)),
                ("address", end.address.map(string)),
                ("port", end.switch_port.map(|port| port.to_string())),
            ];
            let given = keys.into_iter().filter_map(|(key, it)| Some(format!("{key} = {}", it?)));
            format!("{{ {} }}", given.collect::<Vec<_>>().join(", "))
        };
        self.header("[[lan]]");
        self.set("name", string(&topology.lans[lan].name));
        self.list("members", topology.members_of(lan).into_iter().map(member));
    }

    /// One value for each of a host's routers, unless any is missing.
    fn for_uplinks(&mut self, key: &str, values: impl Iterator<Item = Option<String>>) {
        match values.collect::<Option<Vec<_>>>().unwrap_or_default() {
            one if one.len() == 1 => self.set(key, &one[0]),
            values => self.list(key, values),
        }
    }

    fn host(&mut self, host: &Host) {
        let (topology, uplinks) = (self.topology, host.uplinks());
        self.header("[[host]]");
        self.set("name", string(&host.name));
        self.for_uplinks("router", host.routers().map(|it| Some(router_name(topology, it))));
        self.list("addresses", host.addresses.iter().map(string));
        let mac = host.mac.map(|mac| mac.map(|octet| format!("{octet:02x}")).join(":"));
        self.maybe("mac", mac.map(string));
        self.for_uplinks("interface", uplinks.iter().map(|it| it.interface.as_ref().map(string)));
        self.for_uplinks("port", uplinks.iter().map(|it| Some(it.switch_port?.to_string())));
    }

    fn policy(&mut self, policy: &Policy, neighbours: &Neighbours) {
        let topology = self.topology;
        let name = |&router: &RouterId| router_name(topology, router);
        // A pair of names would take parallel links with it.
        let link = |&id: &LinkId| match topology.links[id].routers() {
            [a, b] if neighbours.links(a, b).len() == 1 => format!("[{}, {}]", name(&a), name(&b)),
            _ => id.to_string(),
        };
        self.header("[[policy]]");
        self.set("name", string(&policy.name));
        self.set("from", name(&policy.from));
        match policy.to {
            Target::Node(node) => self.set("to", string(topology.name_of(node))),
            Target::Prefix(prefix) => self.set("to", string(prefix)),
        }
        match &policy.route {
            Route::Strict(path) => self.list("path", path.iter().map(name)),
            Route::Loose { via, avoid }
                if via.is_empty() && avoid.is_empty() && !policy.hitless =>
            {
                self.set("via", "[]");
            }
            Route::Loose { via, avoid } => {
                self.list("via", via.iter().map(name));
                self.list("avoid", avoid.iter().map(link));
            }
        }
        self.maybe("repair", policy.keep_waypoints.then(|| string("next-segment")));
        self.unless_default("hitless", policy.hitless, false);
    }
}

fn router_name(topology: &Topology, router: RouterId) -> String {
    string(&topology.routers[router].name)
}

fn string(value: impl Display) -> String {
    let mut quoted = String::from('"');
    for c in value.to_string().chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            _ if c.is_control() => quoted.push_str(&format!("\\u{:04X}", u32::from(c))),
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}

fn number(value: f64) -> String {
    let exact = format!("{value:?}");
    exact.strip_suffix(".0").unwrap_or(&exact).to_owned()
}
