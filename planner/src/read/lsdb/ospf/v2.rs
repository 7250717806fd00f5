//! `show ip ospf database router`, and the same for the other types, from FRR and from Cisco IOS.
//!
//! FRR's `show ip ospf` and `show ip ospf interface` may come with them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use super::lsa::{FarEnd, Interface, Kind, Link, Lsa, MAX_AGE, Process, area_number};
use crate::read::error::{Fault, Parsed};
use crate::read::lsdb::log::{self, Budget, value_after, word_after};

/// How each section's heading starts.
const SECTIONS: [(&str, Kind); 6] = [
    ("Router Link States (Area", Kind::Router),
    ("Net Link States (Area", Kind::Network),
    ("Summary Link States (Area", Kind::Summary),
    ("ASBR-Summary Link States (Area", Kind::AsbrSummary),
    ("NSSA-external Link States (Area", Kind::External),
    ("AS External Link States", Kind::External),
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    /// Router and network LSAs.
    Topology,
    Everything,
}

#[derive(Clone, Copy, PartialEq)]
enum LinkType {
    Router,
    Lan,
    Stub,
    Virtual,
}

/// A link whose lines are still to come.
struct OpenLink {
    at: usize,
    kind: LinkType,
    id: Option<Ipv4Addr>,
    data: Option<Ipv4Addr>,
    metric: Option<u32>,
}

#[derive(Default)]
struct OpenLsa {
    lsa: Lsa,
    id: Option<Ipv4Addr>,
    prefix_length: Option<u8>,
    links: Vec<OpenLink>,
    ends_virtual_link: bool,
}

struct Reader {
    wanted: Wanted,
    processes: BTreeMap<String, Process>,
    process: String,
    /// The area, which type 5 has not, and the type. Absent in a section of other LSAs.
    section: Option<(Option<u32>, Kind)>,
    /// Absent while the lines are those of a flushed LSA.
    open: Option<OpenLsa>,
    /// What the addresses of the interface that is being described have in common.
    interface: Option<Interface>,
}

pub(in crate::read::lsdb) fn is_heading(line: &str) -> bool {
    SECTIONS[..2].iter().any(|(start, _)| line.starts_with(start))
}

pub(super) fn read(text: &str, wanted: Wanted) -> Parsed<Vec<Process>> {
    let (processes, process, mut budget) = <(_, _, Budget)>::default();
    let mut reader =
        Reader { wanted, processes, process, section: None, open: None, interface: None };
    for (at, line) in log::lines(text) {
        budget.spend(at)?;
        reader.line(at, &line)?;
    }
    reader.close()?;
    Ok(reader.processes.into_iter().map(|(name, process)| Process { name, ..process }).collect())
}

impl Reader {
    fn process(&mut self) -> &mut Process {
        self.processes.entry(self.process.clone()).or_default()
    }

    fn line(&mut self, at: usize, line: &str) -> Parsed<()> {
        let (key, value) = line.split_once(':').unwrap_or((line, ""));
        if line.starts_with("OSPF Router with ID") {
            self.close()?;
            self.process = word_after(line, "Process ID").unwrap_or_default().into();
            self.process().router_id = word_after(line, "ID (").and_then(|id| id.parse().ok());
        } else if line.contains(" Link States") {
            self.close()?;
            self.start_section(line);
        } else if key == "LS age" {
            self.close()?;
            let age = value.trim().parse::<u32>();
            let is_flushed = value.contains("MAXAGE") || age.is_ok_and(|age| age >= MAX_AGE);
            self.open = (!is_flushed).then(OpenLsa::default);
        } else if self.section.is_none() && self.wanted == Wanted::Everything {
            self.describe_router(line);
        } else if let Some((_, kind)) = self.section {
            // A paste may lack the line of the age.
            if key == "Link State ID" && self.open.as_ref().is_some_and(|open| open.id.is_some()) {
                self.close()?;
                self.open = Some(OpenLsa::default());
            }
            if let Some(open) = &mut self.open {
                open.lsa.kind = kind;
                open.line(at, line, key, value)?;
            }
        }
        Ok(())
    }

    fn start_section(&mut self, line: &str) {
        let is_wanted = self.wanted == Wanted::Everything || is_heading(line);
        let section = SECTIONS.iter().find(|(start, _)| is_wanted && line.starts_with(start));
        let area = word_after(line, "(Area").and_then(area_number);
        let section = section.filter(|(start, _)| area.is_some() || !start.ends_with("(Area"));
        self.section = section.map(|&(_, kind)| (area, kind));
        self.open = Some(OpenLsa::default());
        if line.contains("[Stub]") || line.contains("[NSSA]") {
            self.process().stub_areas.extend(area);
        }
    }

    /// A line of `show ip ospf` or of `show ip ospf interface`.
    fn describe_router(&mut self, line: &str) {
        if line.starts_with("RFC1583Compatibility") {
            self.process().follows_rfc_1583 = line.ends_with("enabled");
        } else if let Some(name) = line.strip_suffix(" is up") {
            self.interface = Some(Interface { name: name.into(), ..Interface::default() });
        } else if line.ends_with(" is down") {
            self.interface = None;
        } else if let Some(interface) = &mut self.interface {
            if line.starts_with("ifindex") {
                interface.id = word_after(line, "ifindex").and_then(|it| it.parse().ok());
            } else if line.starts_with("Internet Address") || line.contains("is UNNUMBERED") {
                let net = word_after(line, "Address").and_then(|it| it.parse::<Ipv4Net>().ok());
                let interface = Interface {
                    area: word_after(line, "Area").and_then(area_number),
                    address: net.map(|net| net.addr()),
                    ..interface.clone()
                };
                self.process().interfaces.push(interface);
            }
        }
    }

    fn close(&mut self) -> Parsed<()> {
        let (Some(open), Some((area, _))) = (self.open.take(), self.section) else { return Ok(()) };
        let Some(id) = open.id else { return Ok(()) };
        let process = self.process();
        process.transit_areas.extend(area.filter(|_| open.ends_virtual_link));
        let lsa = open.finish(id)?;
        match area {
            Some(area) => process.areas.entry(area).or_default().push(lsa),
            None => process.externals.push(lsa),
        }
        Ok(())
    }
}

impl OpenLsa {
    fn line(&mut self, at: usize, line: &str, key: &str, value: &str) -> Parsed<()> {
        let address = |text| value_after::<Ipv4Addr>(at, text, ":", "an IPv4 address");
        let lsa = &mut self.lsa;
        match (key, self.links.last_mut()) {
            ("Options", _) => lsa.propagates = value.contains("N/P"),
            ("Flags", _) => {
                let bits = word_after(value, "0x").and_then(|it| u8::from_str_radix(it, 16).ok());
                [lsa.is_abr, lsa.is_asbr, self.ends_virtual_link] =
                    [1, 2, 4].map(|bit| bits.unwrap_or(0) & bit != 0);
            }
            ("Link State ID", _) => (self.id, lsa.at) = (Some(address(line)?), at),
            _ if self.id.is_none() => {}
            ("Advertising Router", _) => lsa.router = address(line).ok(),
            ("Link connected to", _) => {
                let kinds = [
                    ("Stub", LinkType::Stub),
                    ("Transit", LinkType::Lan),
                    ("point", LinkType::Router),
                ];
                let kind = kinds.iter().find(|(word, _)| value.contains(word));
                let kind = kind.map_or(LinkType::Virtual, |(_, kind)| *kind);
                self.links.push(OpenLink { at, kind, id: None, data: None, metric: None });
            }
            ("Network Mask", _) => {
                self.prefix_length = Some(value_after(at, value, "/", "a length")?)
            }
            ("Attached Router", _) => lsa.attached.push(address(line)?),
            (_, Some(link)) if key.starts_with("(Link ID)") => link.id = Some(address(line)?),
            (_, Some(link)) if key.starts_with("(Link Data)") => link.data = Some(address(line)?),
            (_, Some(link)) if key.starts_with("TOS 0 Metric") => {
                link.metric = Some(value_after::<u16>(at, line, ":", "a metric")?.into());
            }
            _ if matches!(lsa.kind, Kind::Router | Kind::Network) => {}
            ("Metric Type", _) => lsa.is_type_2 = value.trim_start().starts_with('2'),
            ("Metric" | "TOS", _) if line.contains("Metric:") => {
                lsa.metric = Some(value_after(at, line, "Metric:", "a metric")?);
            }
            _ if line.contains("Forward Address:") => {
                let address: Ipv4Addr = value_after(at, line, "Address:", "an IPv4 address")?;
                lsa.forwarding_address = (!address.is_unspecified()).then_some(address.into());
            }
            _ => {}
        }
        Ok(())
    }

    fn finish(self, id: Ipv4Addr) -> Parsed<Lsa> {
        let mut lsa = self.lsa;
        match lsa.kind {
            Kind::Router => {
                lsa.router = Some(id);
                lsa.links = self.links.iter().map(OpenLink::finish).collect::<Parsed<_>>()?;
            }
            Kind::AsbrSummary => lsa.asbr = Some(id),
            _ => {
                lsa.network = (lsa.kind == Kind::Network).then_some((id, 0));
                lsa.prefixes.push((subnet(lsa.at, id, self.prefix_length)?, 0));
            }
        }
        Ok(lsa)
    }
}

impl OpenLink {
    fn finish(&self) -> Parsed<Link> {
        let (at, Some(id), Some(data), Some(metric)) = (self.at, self.id, self.data, self.metric)
        else {
            return Err(Fault::new(self.at, "this link lacks its id, its data or its metric"));
        };
        let to = match self.kind {
            LinkType::Router => FarEnd::Router(id),
            LinkType::Lan => FarEnd::Network((id, 0)),
            LinkType::Stub => FarEnd::Stub(subnet(at, id, ipnet::ipv4_mask_to_prefix(data).ok())?),
            LinkType::Virtual => FarEnd::Virtual,
        };
        // An unnumbered link has its interface's index there.
        let is_numbered = data.octets()[0] != 0;
        let interface_id = (!is_numbered).then_some(data.to_bits());
        Ok(Link { at, to, metric, address: is_numbered.then_some(data), interface_id })
    }
}

fn subnet(at: usize, address: Ipv4Addr, length: Option<u8>) -> Parsed<IpNet> {
    let net = length.and_then(|length| Ipv4Net::new(address, length).ok());
    Ok(net.ok_or_else(|| Fault::new(at, "this network has no valid mask"))?.trunc().into())
}
