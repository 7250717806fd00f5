//! Sends the packets into one twin, and records what becomes of each.

use std::fs::File;
use std::io::{ErrorKind, Seek};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice};
use nix::sys::socket::{setsockopt, sockopt};
use sidestep_linux::PacketSocket;

use super::packets::{BFD_ECHO_PORT, Mark, PORTS, Packet};
use super::topology::{HOSTS, Link, MACHINES, Machine, number};
use crate::support::Site;

const EVERY_ETHER_TYPE: u16 = 3;
const RECEIVE_BUFFER: usize = 4 << 20;
/// Far fewer than any queue on the way holds.
const BURST: usize = 32;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Outcome {
    /// Why the sender's own kernel would not send it.
    pub refusal: Option<ErrorKind>,
    /// Each machine whose socket got it, and from which address.
    pub deliveries: Vec<(Machine, IpAddr)>,
    /// In the order of its travel.
    pub path: Vec<Sighting>,
    /// Those that came back to the sender.
    pub errors: Vec<IcmpError>,
}

/// What tcpdump on a machine would show.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Sighting {
    pub machine: Machine,
    pub link: Link,
    pub is_inbound: bool,
    pub source: IpAddr,
    pub ttl: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct IcmpError {
    pub kind: u8,
    pub code: u8,
    pub source: IpAddr,
}

impl IcmpError {
    /// The kernel limits IPv4's "network unreachable" and IPv6's redirects by the clock, whatever
    /// the namespace's sysctls say.
    fn is_rate_limited(self) -> bool {
        if self.source.is_ipv4() { (self.kind, self.code) == (3, 0) } else { self.kind == 137 }
    }
}

pub(super) struct Capture {
    taps: Vec<Tap>,
    volley: u16,
    senders: Vec<Machine>,
    pub outcomes: Vec<Outcome>,
}

/// One machine's sockets.
struct Tap {
    machine: Machine,
    frames: PacketSocket,
    sender: UdpSocket,
    listeners: Vec<UdpSocket>,
    /// The kernel's counters for IPv4 and for IPv6.
    counters: [File; 2],
}

impl Tap {
    fn open(machine: Machine) -> Self {
        let bind = |port: u16| {
            let socket = UdpSocket::bind(("::", port)).unwrap();
            socket.set_nonblocking(true).unwrap();
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER).unwrap();
            socket
        };
        let frames = PacketSocket::open(EVERY_ETHER_TYPE).unwrap();
        setsockopt(&frames, sockopt::RcvBufForce, &RECEIVE_BUFFER).unwrap();
        let ports = PORTS.into_iter().chain(HOSTS.contains(&machine).then_some(BFD_ECHO_PORT));
        let sender = bind(10_000 + u16::from(number(machine)));
        let counters =
            ["snmp", "snmp6"].map(|it| File::open(format!("/proc/thread-self/net/{it}")).unwrap());
        Self { machine, frames, sender, listeners: ports.map(bind).collect(), counters }
    }

    fn unsent_errors(&self) -> u64 {
        let [v4, v6] = self.counters.each_ref().map(|mut file| {
            file.rewind().unwrap();
            std::io::read_to_string(file).unwrap()
        });
        // IPv4 has a line of names and a line of values. IPv6 has a line for each counter.
        let mut lines = v4.lines().filter(|it| it.starts_with("Icmp:")).map(str::split_whitespace);
        let mut columns = lines.next().unwrap().zip(lines.next().unwrap());
        let (_, v4) = columns.find(|(name, _)| *name == "OutErrors").unwrap();
        let v6 = v6.lines().find_map(|line| line.strip_prefix("Icmp6OutErrors")).unwrap();
        [v4, v6].iter().map(|count| count.trim().parse::<u64>().unwrap()).sum()
    }

    fn send(&self, packet: &Packet, mark: Mark) -> std::io::Result<()> {
        if let Some(link) = packet.injected_on() {
            return self.frames.send(link.ifindex(self.machine), &packet.frame(mark));
        }
        let to = SocketAddr::new(packet.destination, packet.port);
        self.sender.send_to(&packet.payload(mark), to).map(drop)
    }

    /// `None` for a frame on an interface of the agent's, or one that the LAN floods.
    fn read(&self, ifindex: u32, frame: &[u8]) -> Option<(Sighting, Option<IcmpError>)> {
        let machine = self.machine;
        let link = Link::of(machine).find(|link| link.ifindex(machine) == ifindex)?;
        let is_inbound = frame[..6] == link.mac(machine);
        if !is_inbound && frame[6..12] != link.mac(machine) {
            return None;
        }
        let ip = &frame[14..];
        let (source, ttl, protocol, length) = if let Ok(v4) = Ipv4HeaderSlice::from_slice(ip) {
            (v4.source_addr().into(), v4.ttl(), v4.protocol(), v4.slice().len())
        } else {
            let v6 = Ipv6HeaderSlice::from_slice(ip).ok()?;
            (v6.source_addr().into(), v6.hop_limit(), v6.next_header(), v6.slice().len())
        };
        let is_error = [IpNumber::ICMP, IpNumber::IPV6_ICMP].contains(&protocol);
        let error = is_error.then(|| IcmpError { kind: ip[length], code: ip[length + 1], source });
        Some((Sighting { machine, link, is_inbound, source, ttl }, error))
    }
}

impl Capture {
    pub(super) fn open(site: &Site) -> Self {
        let taps = MACHINES.map(|machine| site.inside(machine, || Tap::open(machine))).into();
        Self { taps, volley: 0, senders: Vec::new(), outcomes: Vec::new() }
    }

    /// How many ICMP errors the kernels have had no buffer for.
    pub(super) fn unsent_errors(&self) -> u64 {
        self.taps.iter().map(Tap::unsent_errors).sum()
    }

    /// Forgets the last volley, and sends the next.
    pub(super) fn send(&mut self, packets: &[Packet]) {
        // Probes and hellos have filled the sockets since.
        self.collect();
        self.volley += 1;
        self.senders = packets.iter().map(|packet| packet.sender).collect();
        self.outcomes = vec![Outcome::default(); packets.len()];
        for (index, packet) in packets.iter().enumerate() {
            let tap = self.taps.iter().find(|tap| tap.machine == packet.sender).unwrap();
            let sent = tap.send(packet, Mark { volley: self.volley, packet: index as u16 });
            self.outcomes[index].refusal = sent.err().map(|error| error.kind());
            if index % BURST == BURST - 1 {
                self.collect();
            }
        }
    }

    /// Records what has arrived. Returns whether any of it was of this volley.
    pub(super) fn collect(&mut self) -> bool {
        let (mut buffer, mut has_news) = ([0; 256], false);
        let mut index_in = |bytes: &[u8]| {
            let mark = Mark::find(bytes).filter(|mark| mark.volley == self.volley)?;
            has_news = true;
            Some(usize::from(mark.packet))
        };
        for tap in &self.taps {
            while let Some((ifindex, frame)) = tap.frames.receive(&mut buffer) {
                let Some(index) = index_in(frame) else { continue };
                let outcome = &mut self.outcomes[index];
                match tap.read(ifindex, frame) {
                    Some((sighting, None)) => {
                        outcome.path.push(sighting);
                        outcome
                            .path
                            .sort_by_key(|it| (!it.ttl, it.is_inbound, it.machine, it.link));
                    }
                    Some((seen, Some(error))) => {
                        let is_back = seen.is_inbound && seen.machine == self.senders[index];
                        if is_back && !error.is_rate_limited() {
                            outcome.errors.push(error);
                            outcome.errors.sort();
                        }
                    }
                    None => {}
                }
            }
            for listener in &tap.listeners {
                while let Ok((length, from)) = listener.recv_from(&mut buffer) {
                    let Some(index) = index_in(&buffer[..length]) else { continue };
                    self.outcomes[index].deliveries.push((tap.machine, from.ip().to_canonical()));
                    self.outcomes[index].deliveries.sort();
                }
            }
        }
        has_news
    }
}
