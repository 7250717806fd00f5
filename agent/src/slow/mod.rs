//! The slow path: frames that the XDP program hands over, and packets of the router's own.
//!
//! It forwards by the reference interpreter, so it needs no forwarding logic of its own.

mod fragment;
mod icmp;
mod received;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrStorage, sendto, setsockopt,
    socket, sockopt,
};
use sidestep_dataplane_ebpf::frame::{Entry, MPLS, ROUTER_ALERT};
use sidestep_dataplane_ebpf::router::{Punt, PuntHeader};
use sidestep_planner::Label;
use sidestep_planner::interpret::{
    Action, Advice, Conditions, Flow, Packet, PortState, Verdict, Visit, flow_hash,
};
use sidestep_planner::ir::PortId;

use self::icmp::Problem;
use self::received::Received;
use crate::interfaces::{BYPASS_MARK, is_routable};
use crate::router::Router;
use crate::rules::Rules;
use sidestep_linux::word_mac;

/// Linux's own default: 1,000 errors a second, in bursts of up to 50.
const ERROR_INTERVAL: Duration = Duration::from_millis(1);
const ERROR_BURST: u32 = 50;
const OWN_TTL: u8 = 255;

/// What the interpreter needs to know of a packet.
#[derive(Clone, Debug)]
pub(crate) struct Parcel {
    /// With no labels, it is from a host or from the router itself.
    pub packet: Packet,
    pub epoch: u32,
    pub hash: u32,
    pub destination: IpAddr,
}

/// Hands whole IP packets to the kernel's routing.
pub(crate) struct Outlet {
    v4: OwnedFd,
    /// Absent on a kernel without IPv6.
    v6: Option<OwnedFd>,
    errors_paid_until: Instant,
}

impl Outlet {
    pub(crate) fn open() -> io::Result<Self> {
        let open = |family| {
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let socket = socket(family, SockType::Raw, flags, SockProtocol::Raw)?;
            setsockopt(&socket, sockopt::Mark, &BYPASS_MARK).map(|()| socket)
        };
        Ok(Self {
            v4: open(AddressFamily::Inet)?,
            v6: open(AddressFamily::Inet6).ok(),
            errors_paid_until: Instant::now(),
        })
    }

    fn send(&self, destination: IpAddr, packet: &[u8]) {
        let socket = if destination.is_ipv4() { Some(&self.v4) } else { self.v6.as_ref() };
        let to = SockaddrStorage::from(SocketAddr::new(destination, 0));
        if let Some(Err(error)) =
            socket.map(|socket| sendto(socket.as_raw_fd(), packet, &to, MsgFlags::empty()))
        {
            tracing::debug!(%destination, %error, "the kernel did not take a packet");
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

struct Here<'a> {
    router: &'a Router,
    rules: &'a Rules,
    destination: IpAddr,
}

impl Conditions for Here<'_> {
    fn is_live(&self, port: PortId) -> bool {
        self.router.board.state_of(self.rules.number(port)) != PortState::Dead
    }

    fn is_suspect(&self, port: PortId) -> bool {
        self.router.board.state_of(self.rules.number(port)) == PortState::Suspect
    }

    fn advice(&self, port: PortId, egress: Label) -> Option<&Advice> {
        self.router.exchange.advice(self.rules.number(port), egress, self.destination)
    }

    fn igp_next_hop(&self) -> Option<PortId> {
        let number = self
            .router
            .board
            .number_of(self.router.netlink.route_to(self.destination, BYPASS_MARK)?)?;
        self.rules
            .port_numbered(number)
            .filter(|port| self.rules.ir.ports[port.index()].peer.is_some())
    }
}

impl Router {
    /// Takes one record of the `PUNTS` ring.
    pub(crate) fn handle_record(&mut self, record: &[u8]) {
        let Some((header, frame)) = record.split_at_checked(size_of::<PuntHeader>()) else {
            return;
        };
        let [reason, port, detail] =
            [0, 1, 2].map(|index| u32::from_ne_bytes(header.as_chunks().0[index]));
        if let Some(&reason) = Punt::ALL.get(reason as usize) {
            self.handle_punt(reason, u8::try_from(port).ok(), detail, frame);
        }
    }

    /// With no port, the frame came by the edge.
    pub(crate) fn handle_punt(
        &mut self,
        reason: Punt,
        port: Option<u8>,
        detail: u32,
        frame: &[u8],
    ) {
        let Some(mut received) = Received::parse(frame, self.saved.ingress_epoch) else { return };
        // The kernel has counted this router already.
        received.ttl = received.ttl.saturating_add(port.is_none().into());
        let parcel = &received.parcel;
        let is_from_host = received.entries.is_empty();
        match reason {
            Punt::TtlExpired => self.complain(&received, Problem::TimeExceeded),
            Punt::TooBig => match fragment::split(received.ip, detail as usize) {
                Some(_) if received.ttl <= 1 => self.complain(&received, Problem::TimeExceeded),
                Some(pieces) => pieces
                    .iter()
                    .for_each(|piece| self.forward(parcel, received.ttl - 1, false, piece)),
                None => self.complain(&received, Problem::TooBig(detail)),
            },
            Punt::RouterAlert if received.ttl <= 1 => {
                self.complain(&received, Problem::TimeExceeded)
            }
            Punt::RouterAlert => self.forward(parcel, received.ttl - 1, true, received.ip),
            Punt::StaleHost => {
                self.ports.interfaces.iter_mut().for_each(|xdp| xdp.check_stale_hosts(detail));
            }
            Punt::UTurn => port.into_iter().for_each(|port| self.advise_sender(port, parcel)),
            Punt::NoPath => {
                let is_egress =
                    self.running().is_some_and(|rules| parcel.packet.stack[..] == [rules.ir.sid]);
                if is_from_host || is_egress {
                    self.complain(&received, Problem::Unreachable);
                }
                if let Some(port) = port.filter(|_| !is_from_host) {
                    self.advise_sender(port, parcel);
                }
            }
        }
    }

    pub(crate) fn interpret(
        &self,
        rules: &Rules,
        from: Option<u8>,
        parcel: &Parcel,
    ) -> Option<Verdict> {
        let conditions = &Here { router: self, rules, destination: parcel.destination };
        let from = from.and_then(|number| rules.port_numbered(number));
        let visit = Visit { rules: &rules.ir, conditions, flow: Flow::Hashed(parcel.hash), from };
        let mut verdict = None;
        if parcel.packet.stack.is_empty() {
            visit.ingress(parcel.destination.into(), &mut |only| verdict = Some(only));
        } else {
            visit.labelled(parcel.packet.clone(), &mut |only| verdict = Some(only));
        }
        verdict
    }

    /// RFC 3032, section 2.1: a router alert label goes back on top of a packet that travels on.
    fn forward(&self, parcel: &Parcel, ttl: u8, has_alert: bool, ip: &[u8]) {
        let Some(rules) = self.rules_for(parcel.epoch) else { return };
        match self.interpret(rules, None, parcel).map(|verdict| verdict.action) {
            Some(Action::Forward(port, packet)) => {
                let stack = label_stack(&packet, parcel.epoch, ttl, has_alert);
                self.send_frame(rules.number(port), MPLS, &[&stack, ip]);
            }
            Some(Action::Deliver | Action::Igp(_) | Action::NotOurs) => {
                self.outlet.send(parcel.destination, &received::with_ttl(ip, ttl));
            }
            Some(Action::Drop(_)) | None => {}
        }
    }

    fn complain(&mut self, about: &Received, problem: Problem) {
        let preferred = self.running().map_or(&[][..], |rules| &rules.ir.addresses);
        let usable = self
            .ports
            .local_addresses()
            .iter()
            .filter(|own| own.is_ipv4() == about.source.is_ipv4() && is_routable(**own));
        let Some(&source) = usable.max_by_key(|own| preferred.contains(own)) else { return };
        let Some(error) = icmp::error(about, problem, source, OWN_TTL) else { return };
        if !self.outlet.may_send_error(Instant::now()) {
            return;
        }
        if self.ports.local_addresses().contains(&about.source) {
            self.outlet.send(about.source, &error);
        } else {
            let (epoch, hash) = (self.saved.ingress_epoch, flow_hash(source, about.source, 0));
            self.forward(
                &Parcel { packet: Packet::default(), epoch, hash, destination: about.source },
                OWN_TTL,
                false,
                &error,
            );
        }
    }

    pub(crate) fn send_frame(&self, number: u8, ether_type: u16, parts: &[&[u8]]) {
        let port = self.board.port(number);
        let mut frame = [word_mac(port.peer_mac.get()), word_mac(port.own_mac.get())].concat();
        frame.extend(ether_type.to_be_bytes());
        frame.extend(parts.iter().copied().flatten());
        if let Err(error) = self.board.socket.send(port.ifindex.get(), &frame) {
            tracing::debug!(port = number, %error, "a frame was not sent");
        }
    }
}

/// The labels of a packet as they go on the wire.
pub(crate) fn label_stack(packet: &Packet, epoch: u32, ttl: u8, has_alert: bool) -> Vec<u8> {
    let alert = has_alert.then_some(ROUTER_ALERT);
    let labels: Vec<_> =
        alert.into_iter().chain(packet.stack.iter().map(|label| label.get())).collect();
    let entry = |(index, &label): (usize, &u32)| {
        let class = if index == 0 {
            Entry::top_class(epoch, packet.repairs.into())
        } else {
            packet.keep_waypoints.into()
        };
        Entry::new(label, class, index + 1 == labels.len(), ttl.into()).0.to_be_bytes()
    };
    labels.iter().enumerate().flat_map(entry).collect()
}
