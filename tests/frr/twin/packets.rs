//! The fixed set of marked packets that each twin is sent.

use std::fmt;
use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use ipnet::IpNet;

use super::topology::{BGP_RANGE, FAMILIES, Family, HOSTS, Link, Machine, ROUTERS};

/// Every machine listens on these.
pub(super) const PORTS: [u16; 4] = [7000, 7001, 7002, 7003];
/// Only the hosts listen on this.
pub(super) const BFD_ECHO_PORT: u16 = 3785;
const CLOSED_PORT: u16 = 7009;
const MAGIC: &[u8; 4] = b"twin";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shape {
    Plain,
    Ttl(u8),
    FullSize,
    FullSizeFragmentable,
    BadChecksum,
    SourceRouted,
    ForgedSource(IpAddr),
}

pub(super) struct Packet {
    pub sender: Machine,
    pub destination: IpAddr,
    pub port: u16,
    shape: Shape,
}

/// It follows the UDP header, where an ICMP error quotes it too.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    /// Which sending of the set it belongs to.
    pub volley: u16,
    pub packet: u16,
}

impl Mark {
    pub(super) fn find(bytes: &[u8]) -> Option<Self> {
        let found = bytes.windows(8).take(160).find(|it| it.starts_with(MAGIC))?;
        let word = |at: usize| u16::from_be_bytes([found[at], found[at + 1]]);
        Some(Self { volley: word(4), packet: word(6) })
    }
}

pub(super) fn all() -> Vec<Packet> {
    let mut packets = Vec::new();
    for family in FAMILIES {
        for sender in HOSTS.into_iter().chain(ROUTERS) {
            let is_host = HOSTS.contains(&sender);
            // A router sends from one port, so it has only one flow to each port.
            let many = if is_host { 16 } else { PORTS.len() };
            let mut flows = |destination, count| {
                let ports = PORTS.into_iter().cycle().take(count);
                packets.extend(ports.map(|port| Packet {
                    sender,
                    destination,
                    port,
                    shape: Shape::Plain,
                }));
            };
            let other_hosts = HOSTS.into_iter().filter(|host| *host != sender);
            for host in other_hosts.clone() {
                flows(Link::access(host).address(family, host), many);
                flows(Link::access(host).alias(family), 2);
            }
            for router in ROUTERS.into_iter().filter(|router| *router != sender) {
                flows(family.loopback(router), 2);
            }
            flows(family.outside_range().hosts().nth(7).unwrap(), 2);
            if family == Family::V4 && ["a", "ha"].contains(&sender) {
                flows(BGP_RANGE.parse::<IpNet>().unwrap().hosts().nth(7).unwrap(), many);
            }
            for host in other_hosts {
                let destination = Link::access(host).address(family, host);
                let packet = |port, shape| Packet { sender, destination, port, shape };
                packets.extend([BFD_ECHO_PORT, CLOSED_PORT].map(|port| packet(port, Shape::Plain)));
                // A host's odd packet meets only its own router, on a link outside IS-IS's
                // adjacencies. So two routers pass such packets on to their neighbours too.
                if is_host || ["a", "e"].contains(&sender) {
                    packets.extend(odd_shapes(family).into_iter().map(|it| packet(PORTS[1], it)));
                }
                // A router would remember a smaller path MTU from one volley to the next.
                if is_host || Link::access(host).mtu() == 1500 {
                    packets.push(packet(PORTS[1], Shape::FullSize));
                }
            }
        }
    }
    packets
}

fn odd_shapes(family: Family) -> Vec<Shape> {
    let mut shapes = vec![Shape::Ttl(1), Shape::Ttl(2), Shape::Ttl(3)];
    if family == Family::V4 {
        shapes.extend([Shape::FullSizeFragmentable, Shape::BadChecksum, Shape::SourceRouted]);
    }
    // After the martians come a source that fails a strict reverse-path check, and one that fails
    // a loose one.
    let sources = family.pick(
        ["127.0.0.1", "224.0.0.5", "255.255.255.255", "0.0.0.0", "10.1.3.99", "198.18.0.1"],
        ["::1", "ff02::5", "fe80::99", "::", "fd00:1:3::99", "2001:db8:1::1"],
    );
    shapes.extend(sources.map(|source| Shape::ForgedSource(source.parse().unwrap())));
    shapes
}

impl Packet {
    pub(super) fn payload(&self, mark: Mark) -> Vec<u8> {
        let mut payload =
            [&MAGIC[..], &mark.volley.to_be_bytes(), &mark.packet.to_be_bytes()].concat();
        if matches!(self.shape, Shape::FullSize | Shape::FullSizeFragmentable) {
            let headers = self.family().pick(28, 48);
            payload.resize(self.first_link().mtu() as usize - headers, 0);
        }
        payload
    }

    /// The link onto which it is written as a frame. A router's own packets have none: they come
    /// from a socket, so that its kernel chooses their route and source address.
    pub(super) fn injected_on(&self) -> Option<Link> {
        let is_ordinary = matches!(self.shape, Shape::Plain | Shape::FullSize);
        (HOSTS.contains(&self.sender) || !is_ordinary).then(|| self.first_link())
    }

    pub(super) fn frame(&self, mark: Mark) -> Vec<u8> {
        const IPV4_CHECKSUM: usize = 14 + 10;
        let link = self.first_link();
        let source = match self.shape {
            Shape::ForgedSource(source) => source,
            _ => link.address(self.family(), self.sender),
        };
        // A low TTL keeps a loop among the settings short.
        let ttl = if let Shape::Ttl(ttl) = self.shape { ttl } else { 16 };
        let ethernet = PacketBuilder::ethernet2(
            link.mac(self.sender),
            link.mac(link.peers(self.sender).next().unwrap()),
        );
        let ip = match (source, self.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let mut header =
                    Ipv4Header::new(0, ttl, IpNumber::UDP, from.octets(), to.octets()).unwrap();
                header.dont_fragment = self.shape != Shape::FullSizeFragmentable;
                header.identification = mark.packet;
                if self.shape == Shape::SourceRouted {
                    // A no-op, and a loose source route with one hop to go.
                    header.options = [1, 131, 7, 4, 192, 0, 2, 3].into();
                }
                ethernet.ip(IpHeaders::Ipv4(header, Default::default()))
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), ttl),
            _ => unreachable!(),
        };
        // No two packets share a source port, so NAT never has to pick a random one.
        let mut frame = Vec::new();
        ip.udp(20_000 + mark.packet, self.port).write(&mut frame, &self.payload(mark)).unwrap();
        if self.shape == Shape::BadChecksum {
            frame[IPV4_CHECKSUM] ^= 0x55;
        }
        frame
    }

    fn family(&self) -> Family {
        if self.destination.is_ipv4() { Family::V4 } else { Family::V6 }
    }

    fn first_link(&self) -> Link {
        Link::of(self.sender).next().unwrap()
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} to {} port {}, {:?}", self.sender, self.destination, self.port, self.shape)
    }
}
