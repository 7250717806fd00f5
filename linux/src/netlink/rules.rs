//! Adds and removes routing rules.

use std::collections::BTreeSet;
use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::route::RouteProtocol;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage, RulePortRange};
use netlink_packet_route::{AddressFamily, IpProtocol, RouteNetlinkMessage as Message};

use super::{Netlink, TableRoute};

/// Marks the rules as ours. No routing daemon has registered this number.
pub(super) const PROTOCOL_NUMBER: u8 = 74;
const PROTOCOL: RouteProtocol = RouteProtocol::Other(PROTOCOL_NUMBER);

/// They sort in an order in which they can be added safely.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// Does nothing; a place to jump to.
    Label { priority: u32 },
    /// Packets with this mark go on at a later rule.
    Skip { priority: u32, mark: u32, to: u32 },
    /// Packets from this interface go on at a later rule. Only earlier releases add these rules.
    SkipFrom { priority: u32, from: String, to: u32 },
    /// Packets from this interface, or with no name from any, try this table.
    Lookup { priority: u32, from: String, table: u32 },
}

impl Rule {
    fn message(&self, family: AddressFamily) -> RuleMessage {
        use RuleAttribute::{FwMark, Goto, Iifname, Priority, Protocol, Table};
        let mut message = RuleMessage::default();
        message.header.family = family;
        (message.header.action, message.attributes) = match self.clone() {
            Self::Label { priority } => (RuleAction::Nop, vec![Priority(priority)]),
            Self::Skip { priority, mark, to } => {
                (RuleAction::Goto, vec![Priority(priority), FwMark(mark), Goto(to)])
            }
            Self::SkipFrom { priority, from, to } => {
                (RuleAction::Goto, vec![Priority(priority), Iifname(from), Goto(to)])
            }
            Self::Lookup { priority, from, table } => {
                (RuleAction::ToTable, vec![Priority(priority), Iifname(from), Table(table)])
            }
        };
        message.attributes.retain(|attribute| *attribute != Iifname(String::new()));
        message.attributes.push(Protocol(PROTOCOL));
        message
    }

    /// `None` for a rule that is not ours.
    fn read(reply: Message, family: AddressFamily) -> Option<Self> {
        let Message::NewRule(rule) = reply else { return None };
        let is_ours = rule.attributes.contains(&RuleAttribute::Protocol(PROTOCOL));
        let (mut priority, mut mark, mut to, mut from, mut table) = (0, 0, 0, String::new(), 0);
        for attribute in rule.attributes {
            match attribute {
                RuleAttribute::Priority(value) => priority = value,
                RuleAttribute::FwMark(value) => mark = value,
                RuleAttribute::Goto(value) => to = value,
                RuleAttribute::Iifname(name) => from = name,
                RuleAttribute::Table(value) => table = value,
                _ => {}
            }
        }
        match rule.header.action {
            _ if !is_ours || rule.header.family != family => None,
            RuleAction::Nop => Some(Self::Label { priority }),
            RuleAction::Goto if from.is_empty() => Some(Self::Skip { priority, mark, to }),
            RuleAction::Goto => Some(Self::SkipFrom { priority, from, to }),
            RuleAction::ToTable => Some(Self::Lookup { priority, from, table }),
            _ => None,
        }
    }
}

impl Netlink {
    /// Makes our rules of one family these and no others. Returns whether that changed any.
    pub fn set_rules(&self, is_ipv6: bool, wanted: &BTreeSet<Rule>) -> io::Result<bool> {
        let family = if is_ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet };
        let mut question = RuleMessage::default();
        question.header.family = family;
        let held = self.dump(&Message::GetRule(question), |reply| Rule::read(reply, family))?;
        let held = BTreeSet::from_iter(held);
        for rule in wanted.difference(&held) {
            self.request(Message::NewRule(rule.message(family)), NLM_F_CREATE | NLM_F_EXCL)?;
        }
        for rule in held.iter().rev().filter(|rule| !wanted.contains(rule)) {
            self.request(Message::DelRule(rule.message(family)), 0)?;
        }
        Ok(held != *wanted)
    }

    /// Stops the kernel forwarding a packet out of the interface that it came in by.
    ///
    /// A rule can refuse a route only by its interface's group, so this one gets a group of its own.
    pub fn forbid_turning_back(&self, interface: &str) -> io::Result<()> {
        use RuleAttribute::{Iifname, Priority, SuppressIfGroup, Table};
        let ifindex = self.interface_named(interface)?.ok_or(io::ErrorKind::NotFound)?.index;
        self.set_group(ifindex, ifindex)?;
        let onward = vec![Priority(101), Table(TableRoute::MAIN), SuppressIfGroup(ifindex)];
        let rules = [(RuleAction::ToTable, onward), (RuleAction::Blackhole, vec![Priority(102)])];
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            for (action, attributes) in rules.clone() {
                let mut message = RuleMessage::default();
                (message.header.family, message.header.action) = (family, action);
                message.attributes = attributes;
                message.attributes.push(Iifname(interface.into()));
                self.request(Message::NewRule(message), NLM_F_CREATE)?;
            }
        }
        Ok(())
    }

    /// Stops the kernel forwarding what comes in by an interface, or only its UDP to one port.
    pub fn forbid_forwarding(&self, interface: &str, udp_port: Option<u16>) -> io::Result<()> {
        [AddressFamily::Inet, AddressFamily::Inet6].into_iter().try_for_each(|family| {
            let mut message = RuleMessage::default();
            (message.header.family, message.header.action) = (family, RuleAction::Blackhole);
            message.attributes =
                vec![RuleAttribute::Priority(100), RuleAttribute::Iifname(interface.into())];
            if let Some(port) = udp_port {
                message.attributes.push(RuleAttribute::IpProtocol(IpProtocol::Udp));
                message.attributes.push(RuleAttribute::DestinationPortRange(RulePortRange {
                    start: port,
                    end: port,
                }));
            }
            self.request(Message::NewRule(message), NLM_F_CREATE).map(drop)
        })
    }
}
