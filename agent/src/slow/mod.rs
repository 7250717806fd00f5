//! The slow path: frames that the dataplane hands over, and packets of the router's own.
//!
//! It forwards by the reference interpreter, so it needs no forwarding logic of its own.

mod fragment;
mod icmp;
mod raw_sockets;
mod received;

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use sidestep_dataplane_ebpf::frame::{CONTROL_WORD_LEN, Entry, IPV4, MPLS, ROUTER_ALERT};
use sidestep_dataplane_ebpf::router::{EDGE_MAC, Punt, PuntHeader};
use sidestep_linux::word_mac;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{Action, Packet, flow_hash};
use sidestep_planner::ir::{LabelAction, RouterRules};

use self::icmp::Problem;
use self::raw_sockets::RawSockets;
use self::received::Received;
use crate::forwarding::{Forwarding, Headers, Heard};
use crate::interfaces::is_routable;

/// Linux's own default: 1,000 errors a second, in bursts of up to 50.
const ERROR_INTERVAL: Duration = Duration::from_millis(1);
const ERROR_BURST: u32 = 50;
const OWN_TTL: u8 = 255;

/// A frame that the dataplane has handed over.
pub(crate) struct Punted<'a> {
    pub reason: Punt,
    /// With no port, the frame came by the edge.
    pub port: Option<u8>,
    /// For a frame that is too big, the longest IP packet that would have fitted.
    pub room: u32,
    /// For a frame to a stale host, the slot to which that host's MAC address hashes.
    pub stale_slot: usize,
    pub frame: &'a [u8],
}

/// What a frame leaves for another part of the agent to do.
pub(crate) enum FollowUp {
    AdviseSender(u8, Headers),
    CheckStaleHosts { slot: usize },
}

pub(crate) struct SlowPath {
    kernel: RawSockets,
    errors_paid_until: Instant,
}

/// What the slow path needs to know of the router.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub forwarding: Forwarding<'a>,
    pub heard: &'a dyn Heard,
    /// The index of the kernel's end of the edge, if there is one.
    pub edge: Option<u32>,
}

impl View<'_> {
    /// Hands the program an IPv4 packet, as the kernel's routes do.
    fn send_into_edge(self, packet: &[u8]) {
        let Some(edge) = self.edge else { return };
        let mac = word_mac(EDGE_MAC);
        let frame = [&mac[..], &mac, &IPV4.to_be_bytes(), packet].concat();
        self.forwarding.ports.states().send_by(edge, &frame);
    }
}

impl<'a> Punted<'a> {
    /// Reads one record of the `PUNTS` ring.
    pub(crate) fn read(record: &'a [u8]) -> Option<Self> {
        let (header, frame) = record.split_at_checked(size_of::<PuntHeader>())?;
        let [reason, port, detail] = header.as_chunks().0.first_chunk()?.map(u32::from_ne_bytes);
        let reason = *Punt::ALL.get(reason as usize)?;
        let (room, stale_slot) = match reason {
            Punt::StaleHost => (0, detail as usize),
            _ => (detail, 0),
        };
        Some(Self { reason, port: u8::try_from(port).ok(), room, stale_slot, frame })
    }
}

impl SlowPath {
    pub(crate) fn open() -> io::Result<Self> {
        Ok(Self { kernel: RawSockets::open()?, errors_paid_until: Instant::now() })
    }

    pub(crate) fn handle(&mut self, view: View, punted: Punted) -> Option<FollowUp> {
        let Punted { reason, port, room, stale_slot, frame } = punted;
        let forwarding = view.forwarding;
        let mut received = Received::parse(frame, forwarding.store.ingress_epoch())?;
        // For a frame from the edge, the kernel has already lowered the TTL for this router.
        received.ttl = received.ttl.saturating_add(port.is_none().into());
        let headers = &received.headers;
        let has_expired = received.ttl <= 1;
        // Only the first copy of a hitless packet is answered, so traceroute shows one path.
        let is_copy = headers.packet.is_copy;
        let is_second_copy = is_copy && headers.packet.stack.last()?.get() % 2 == 1;
        match reason {
            Punt::TtlExpired if is_second_copy => {}
            Punt::TtlExpired => self.send_error(view, &received, Problem::TimeExceeded),
            Punt::TooBig => {
                let is_in_transit = is_copy && !ends_here(forwarding, &headers.packet);
                let control_word = if is_in_transit { CONTROL_WORD_LEN as u32 } else { 0 };
                let room = room.saturating_sub(control_word);
                match fragment::split(received.ip, room as usize) {
                    None => self.send_error(view, &received, Problem::TooBig(room)),
                    Some(_) if is_second_copy && is_in_transit => {}
                    Some(_) if has_expired => {
                        self.send_error(view, &received, Problem::TimeExceeded)
                    }
                    Some(pieces) => {
                        pieces.iter().for_each(|it| self.send_fragment(view, &received, it))
                    }
                }
            }
            Punt::RouterAlert if has_expired => {
                self.send_error(view, &received, Problem::TimeExceeded)
            }
            Punt::RouterAlert => self.forward(view, headers, received.ttl - 1, true, received.ip),
            Punt::StaleHost => return Some(FollowUp::CheckStaleHosts { slot: stale_slot }),
            Punt::UTurn => return Some(FollowUp::AdviseSender(port?, received.headers)),
            Punt::NoPath => {
                let is_from_host = received.entries.is_empty();
                if is_from_host || ends_here(forwarding, &headers.packet) {
                    self.send_error(view, &received, Problem::Unreachable);
                }
                if !is_from_host && !is_copy {
                    return Some(FollowUp::AdviseSender(port?, received.headers));
                }
            }
        }
        None
    }

    fn send_fragment(&self, view: View, of: &Received, piece: &[u8]) {
        let mut headers = of.headers.clone();
        let rules = view.forwarding.store.running().filter(|_| of.entries.is_empty());
        let rule = rules.and_then(|rules| rules.ir.prefix_rule(headers.destination.into()));
        if rule.is_some_and(|rule| rule.hitless.is_some()) {
            // The program gives each piece a sequence number of its own.
            return view.send_into_edge(&received::with_ttl(piece, of.ttl - 1));
        }
        if headers.packet.is_copy {
            headers.packet.stack.pop();
            headers.packet.is_copy = false;
            headers.packet.repairs = 0;
        }
        self.forward(view, &headers, of.ttl - 1, false, piece);
    }

    /// RFC 3032, section 2.1: a router alert label goes back on top of a packet that travels on.
    fn forward(
        &self,
        View { forwarding, heard, .. }: View,
        headers: &Headers,
        ttl: u8,
        has_alert: bool,
        ip: &[u8],
    ) {
        let Some(rules) = forwarding.store.rules_for(headers.epoch) else { return };
        match forwarding.verdict(heard, None, headers).map(|verdict| verdict.action) {
            Some(Action::Forward(port, packet)) => {
                let stack = label_stack(&packet, headers.epoch, ttl, has_alert);
                forwarding.ports.states().send_frame(rules.number(port), MPLS, &[&stack, ip]);
            }
            Some(Action::Deliver | Action::Igp(_) | Action::NotOurs) => {
                self.kernel.send(headers.destination, &received::with_ttl(ip, ttl));
            }
            Some(Action::Drop(_)) | None => {}
        }
    }

    fn send_error(&mut self, view: View, about: &Received, problem: Problem) {
        let Forwarding { store, ports } = view.forwarding;
        let destination = about.source;
        let preferred = store.running().map_or(&[][..], |rules| &rules.ir.addresses);
        let own = ports.local_addresses().iter();
        let usable = own.filter(|own| own.is_ipv4() == destination.is_ipv4() && is_routable(**own));
        let Some(&source) = usable.max_by_key(|own| preferred.contains(own)) else { return };
        let Some(error) = icmp::error(about, problem, source, OWN_TTL) else { return };
        if !self.may_send_error(Instant::now()) {
            return;
        }
        if ports.local_addresses().contains(&destination) {
            self.kernel.send(destination, &error);
        } else {
            let epoch = store.ingress_epoch();
            let hash = flow_hash(source, destination, 0);
            let headers = Headers { packet: Packet::default(), epoch, hash, destination };
            self.forward(view, &headers, OWN_TTL, false, &error);
        }
    }

    fn may_send_error(&mut self, now: Instant) -> bool {
        let allowed = self.errors_paid_until < now + ERROR_INTERVAL * ERROR_BURST;
        if allowed {
            self.errors_paid_until = self.errors_paid_until.max(now) + ERROR_INTERVAL;
        }
        allowed
    }
}

/// Where the IP packet in a frame is going, under whatever labels.
pub(crate) fn destination_of(frame: &[u8]) -> Option<IpAddr> {
    Some(Received::parse(frame, Epoch::Zero)?.headers.destination)
}

/// Whether a packet has labels, and all are this router's own.
fn ends_here(forwarding: Forwarding, packet: &Packet) -> bool {
    let pops = |rules: &RouterRules, label| rules.label_action(label) == Some(&LabelAction::Pop);
    let rules = forwarding.store.running().filter(|_| !packet.stack.is_empty());
    rules.is_some_and(|rules| packet.stack.iter().all(|&label| pops(&rules.ir, label)))
}

/// The labels of a packet as they go on the wire.
pub(crate) fn label_stack(packet: &Packet, epoch: Epoch, ttl: u8, has_alert: bool) -> Vec<u8> {
    let alert = has_alert.then_some(ROUTER_ALERT);
    let labels: Vec<_> =
        alert.into_iter().chain(packet.stack.iter().map(|label| label.get())).collect();
    let entry = |(index, &label): (usize, &u32)| {
        let class = if index == 0 {
            Entry::top_class(epoch.into(), packet.repairs.into())
        } else {
            packet.keep_waypoints.into()
        };
        Entry::new(label, class, index + 1 == labels.len(), ttl.into()).0.to_be_bytes()
    };
    labels.iter().enumerate().flat_map(entry).collect()
}
