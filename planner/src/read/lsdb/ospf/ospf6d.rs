//! FRR's `show ipv6 ospf6`, `show ipv6 ospf6 interface` and `show ipv6 ospf6 database detail`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

use super::lsa::{
    Interface, Kind, Link, Lsa, MAX_AGE, Process, Vertex, area_number, sequence_number,
};
use crate::read::error::Parsed;
use crate::read::lsdb::log::{self, Budget, value_after, word_after};
use crate::read::lsdb::model::OspfDaemon;

pub(super) const KINDS: [(&str, Kind); 7] = [
    ("Router", Kind::Router),
    ("Network", Kind::Network),
    ("Intra-Prefix", Kind::Prefixes),
    ("Inter-Prefix", Kind::Summary),
    ("Inter-Router", Kind::AsbrSummary),
    ("NSSA", Kind::External),
    ("AS-External", Kind::External),
];

pub(super) const HEADING: &str = "Scoped Link State Database";

#[derive(Clone, Copy, Default)]
enum Section {
    /// The lines before the database.
    #[default]
    Router,
    Area(u32),
    Link,
    AutonomousSystem,
}

/// The link whose lines are being read.
#[derive(Default)]
struct OpenLink {
    /// The first word of its type.
    kind: String,
    metric: u32,
    interface_id: u32,
    neighbours_interface_id: u32,
}

#[derive(Default)]
struct OpenLsa {
    lsa: Lsa,
    link: OpenLink,
    /// The NU bit: the prefix whose lines are being read takes no part in unicast routing.
    is_unused: bool,
}

#[derive(Default)]
struct Reader {
    process: Process,
    section: Section,
    open: Option<OpenLsa>,
}

pub(super) fn read(text: &str) -> Parsed<Process> {
    let (mut reader, mut budget) = (Reader::default(), Budget::default());
    for (at, line) in log::lines(text) {
        budget.spend(at)?;
        reader.line(at, &line)?;
    }
    reader.close();
    Ok(Process { daemon: OspfDaemon::Ospf6d, is_v3: true, ..reader.process })
}

impl Reader {
    fn line(&mut self, at: usize, line: &str) -> Parsed<()> {
        if line.contains(HEADING) {
            self.close();
            self.section = match word_after(line, "(Area").and_then(area_number) {
                Some(area) => Section::Area(area),
                None if line.starts_with("AS") => Section::AutonomousSystem,
                None => Section::Link,
            };
        } else if log::is_prompt(line) {
            self.close();
            self.section = Section::Router;
        } else if matches!(self.section, Section::Router) {
            self.describe_router(line);
        } else if line.starts_with("Age:") {
            self.close();
            let is_flushed = value_after::<u32>(at, line, "Age:", "an age")? >= MAX_AGE;
            let name = word_after(line, "Type:");
            let kind = KINDS.iter().find(|(known, _)| Some(*known) == name);
            let lsa = kind.map(|&(_, kind)| Lsa { at, kind, is_flushed, ..Lsa::default() });
            self.open = lsa.map(|lsa| OpenLsa { lsa, ..OpenLsa::default() });
        } else if let Some(open) = &mut self.open {
            open.line(at, line)?;
            let has_flag = |flag| word_after(line, "Bits:").is_some_and(|it| it.contains(flag));
            if let (Section::Area(area), Kind::Router) = (self.section, open.lsa.kind) {
                self.process.transit_areas.extend(has_flag('V').then_some(area));
            }
        }
        Ok(())
    }

    fn describe_router(&mut self, line: &str) {
        let process = &mut self.process;
        if line.starts_with("OSPFv3 Routing Process") {
            process.router_id = word_after(line, "Router-ID").and_then(|id| id.parse().ok());
        } else if let Some((area, _)) = line.strip_prefix("Area ").and_then(|it| it.split_once('['))
        {
            process.stub_areas.extend(area_number(area.trim()));
        } else if let Some((name, _)) = line.split_once(", type ") {
            let name = name.split(' ').next().unwrap_or_default().into();
            process.interfaces.push(Interface { name, ..Interface::default() });
        } else if let Some(interface) = process.interfaces.last_mut() {
            interface.id = interface.id.or(word_after(line, "Interface ID:").and_then(area_number));
            interface.area = interface.area.or(word_after(line, "Area ID").and_then(area_number));
        }
    }

    fn close(&mut self) {
        let Some(OpenLsa { lsa, is_unused, .. }) = self.open.take() else { return };
        match self.section {
            _ if is_unused && lsa.kind != Kind::Prefixes => {}
            Section::Area(area) => self.process.areas.entry(area).or_default().push(lsa),
            Section::AutonomousSystem => self.process.externals.push(lsa),
            Section::Router | Section::Link => {}
        }
    }
}

impl OpenLsa {
    fn line(&mut self, at: usize, line: &str) -> Parsed<()> {
        let (key, value) = line.split_once(':').unwrap_or((line, ""));
        let id_after = |key| value_after::<Ipv4Addr>(at, line, key, "an id such as 0.0.0.1");
        let has_option = |option| value.split(['|', ' ']).any(|word| word == option);
        let Self { lsa, link, .. } = self;
        match (key, lsa.kind) {
            ("Link State ID", _) => lsa.id = Some(id_after(":")?.to_bits()),
            ("LS Sequence Number", _) => lsa.sequence = sequence_number(value.trim()).unwrap_or(0),
            ("Advertising Router", kind) => {
                let router = *lsa.router.insert(id_after(":")?);
                lsa.network = lsa.id.map(|id| (router, id)).filter(|_| kind == Kind::Network);
            }
            ("Bits", kind) => {
                let bits = word_after(line, ":").unwrap_or_default();
                if kind == Kind::Router {
                    (lsa.is_abr, lsa.is_asbr) = (bits.contains('B'), bits.contains('E'));
                    lsa.no_transit = !has_option("R") || !has_option("V6");
                } else {
                    lsa.is_type_2 = bits.contains('E');
                }
            }
            ("Type", Kind::Router) => {
                link.kind = word_after(line, ":").unwrap_or_default().into();
                link.metric = value_after::<u16>(at, line, "Metric:", "a metric")?.into();
            }
            ("Interface ID", _) => link.interface_id = id_after(":")?.to_bits(),
            ("Neighbor Interface ID", _) => link.neighbours_interface_id = id_after(":")?.to_bits(),
            ("Neighbor Router ID", _) => {
                let to = match &*link.kind {
                    "Point-To-Point" => Vertex::Router(id_after(":")?),
                    "Transit-Network" => {
                        Vertex::Network((id_after(":")?, link.neighbours_interface_id))
                    }
                    _ => Vertex::Virtual,
                };
                let (metric, interface_id) = (link.metric, Some(link.interface_id));
                lsa.links.push(Link { at, to, metric, address: None, interface_id });
            }
            ("Attached Router", _) => lsa.attached.push(id_after(":")?),
            ("Reference", _) if value.contains("Network") => {
                lsa.network = Some((id_after("Adv:")?, id_after("Id:")?.to_bits()));
            }
            ("Prefix Options", _) => {
                (self.is_unused, lsa.propagates) = (has_option("NU"), has_option("P"));
            }
            ("Prefix" | "Metric", Kind::Prefixes) if self.is_unused => {}
            ("Prefix", _) => {
                // An external default route is printed without its length.
                let word = if value.trim() == "::" { "::/0" } else { value.trim() };
                let net: Ipv6Net = log::parse(at, word, "an IPv6 prefix")?;
                lsa.prefixes.push((IpNet::V6(net.trunc()), 0));
            }
            ("Metric", Kind::Prefixes) => {
                let metric = log::parse::<u16>(at, value.trim(), "a metric")?;
                lsa.prefixes.last_mut().into_iter().for_each(|last| last.1 = metric.into());
            }
            ("Metric", _) => lsa.metric = Some(log::parse(at, value.trim(), "a metric")?),
            ("Destination Router ID", _) => lsa.asbr = Some(id_after(":")?),
            ("Forwarding-Address", _) => {
                let address: Ipv6Addr = log::parse(at, value.trim(), "an IPv6 address")?;
                lsa.forwarding_address = (!address.is_unspecified()).then_some(IpAddr::V6(address));
            }
            _ => {}
        }
        Ok(())
    }
}
