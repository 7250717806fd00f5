//! Where the kernel forwards: how one next hop can be probed, and the frames that do it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use etherparse::PacketBuilder;
use sidestep_dataplane_ebpf::frame::PING_MARK;
use sidestep_dataplane_ebpf::router::Port;
use sidestep_linux::{Mac, word_mac};

use super::detector::{Pace, Size};
use super::probe::Probe;
use crate::arp;

/// The address of the probes on a link that has no IPv4 address. Only another Sidestep router
/// returns those.
pub(crate) const UNNUMBERED: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 1);

const IN_IGP: Duration = Duration::from_millis(1);
/// An echo costs the neighbour no more than any packet that it forwards.
const OUTSIDE_IGP: Duration = Duration::from_millis(10);
/// A ping or an address request is answered by the neighbour's CPU, so it is sent less often.
const POLITE: Duration = Duration::from_millis(100);

/// How a next hop is probed. The best method comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    Echo,
    Ping,
    /// ARP, or neighbour discovery.
    Address,
}

impl Method {
    pub(crate) const ALL: [Self; 3] = [Self::Echo, Self::Ping, Self::Address];

    pub(crate) fn name(self) -> &'static str {
        ["echo", "ping", "arp"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Endpoints {
    pub source: IpAddr,
    pub destination: IpAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Target {
    /// The addresses for each [`Method`], or `None` if that one may not be used.
    pub ends: [Option<Endpoints>; 3],
    /// The ping goes to an address beyond the gateway, and nothing else counts.
    pub is_beyond: bool,
    pub is_of_igp: bool,
    /// The interval that the user has set. It holds for every method.
    pub interval: Option<Duration>,
    pub multiplier: u32,
}

/// One frame to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub method: Method,
    pub number: u16,
    pub size: Size,
    pub is_answered: bool,
    /// A request is broadcast if the neighbour may have a new MAC address.
    pub is_broadcast: bool,
}

impl Target {
    pub(crate) fn ends_of(&self, method: Method) -> Option<Endpoints> {
        self.ends[method as usize]
    }

    pub(crate) fn pace(&self, method: Option<Method>) -> Pace {
        let interval = match method {
            Some(Method::Echo) if self.is_of_igp => self.interval.unwrap_or(IN_IGP),
            Some(Method::Echo) => self.interval.unwrap_or(OUTSIDE_IGP),
            Some(_) => self.interval.unwrap_or(POLITE),
            None => POLITE,
        };
        Pace { interval, multiplier: self.multiplier }
    }

    /// The frame always has an Ethernet header. It is left empty if the method cannot be used.
    pub(super) fn write(&self, request: Request, port: &Port, frame: &mut Vec<u8>) {
        let Request { method, number, size, is_answered, is_broadcast } = request;
        let own = word_mac(port.own_mac.get());
        let peer = word_mac(port.peer_mac.get());
        frame.clear();
        let Some(Endpoints { source, destination }) = self.ends_of(method) else { return };
        let discriminator = port.discriminator.get();
        let id = discriminator as u16;
        let data = [PING_MARK, discriminator].map(u32::to_be_bytes);
        let ethernet = PacketBuilder::ethernet2(own, peer);
        let data = data.as_flattened();
        // A write to memory cannot fail, and none of these is too long.
        match (method, source, destination) {
            (Method::Echo, address, _) => {
                let multiplier = self.multiplier as u8;
                Probe { address, number, size, is_answered, multiplier, label: None }
                    .write(port, frame);
            }
            (Method::Ping, IpAddr::V4(from), IpAddr::V4(to)) => {
                let ip = ethernet.ipv4(from.octets(), to.octets(), 64);
                _ = ip.icmpv4_echo_request(id, number).write(frame, data);
            }
            (Method::Ping, IpAddr::V6(from), IpAddr::V6(to)) => {
                let ip = ethernet.ipv6(from.octets(), to.octets(), 64);
                _ = ip.icmpv6_echo_request(id, number).write(frame, data);
            }
            (Method::Address, IpAddr::V4(from), IpAddr::V4(to)) => {
                let mac = if is_broadcast { arp::BROADCAST } else { peer };
                frame.extend(arp::request_from(from, own, mac, to));
            }
            (Method::Address, IpAddr::V6(from), IpAddr::V6(to)) => {
                solicit(from, own, (!is_broadcast).then_some(peer), to, frame);
            }
            _ => {}
        }
    }
}

/// RFC 4861, section 4.3. With no `peer`, it goes to the target's solicited-node group.
fn solicit(source: Ipv6Addr, own: Mac, peer: Option<Mac>, target: Ipv6Addr, frame: &mut Vec<u8>) {
    const SOLICITATION: u8 = 135;
    const GROUPS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0);
    let group = Ipv6Addr::from_bits(GROUPS.to_bits() | target.to_bits() & 0xff_ffff);
    let [.., a, b, c, d] = group.octets();
    let (mac, to) = peer.map_or(([0x33, 0x33, a, b, c, d], group), |mac| (mac, target));
    let body = [&target.octets()[..], &[1, 1], &own].concat();
    let ip = PacketBuilder::ethernet2(own, mac).ipv6(source.octets(), to.octets(), 255);
    // A write to memory cannot fail.
    _ = ip.icmpv6_raw(SOLICITATION, 0, [0; 4]).write(frame, &body);
}
