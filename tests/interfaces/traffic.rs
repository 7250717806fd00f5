//! Ping, TCP and UDP between two machines of a site.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use crate::support::{PATIENCE, Site, eventually};

/// Enough for TCP to send, and the receiver to merge, many segments at a time.
const TRANSFER: usize = 256 * 1024;
const UDP_HEADER: usize = 8;
const ICMP_HEADER: usize = 8;
const FIRST_TTL: u8 = 64;
/// How long to wait for a datagram before sending another.
const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub(super) enum Family {
    V4,
    V6,
}

impl Family {
    pub(super) const BOTH: [Self; 2] = [Self::V4, Self::V6];

    fn header(self) -> usize {
        match self {
            Self::V4 => 20,
            Self::V6 => 40,
        }
    }
}

/// A machine, and its address in each family.
#[derive(Clone, Copy)]
pub(super) struct Endpoint {
    pub machine: &'static str,
    addresses: [&'static str; 2],
}

impl Endpoint {
    pub(super) const fn new(machine: &'static str, addresses: [&'static str; 2]) -> Self {
        Self { machine, addresses }
    }

    pub(super) fn address(self, family: Family) -> IpAddr {
        self.addresses[family as usize].parse().unwrap()
    }

    pub(super) fn udp_socket(self, site: &Site, family: Family) -> UdpSocket {
        let open = || UdpSocket::bind((self.address(family), 0)).unwrap();
        let socket = site.inside(self.machine, open);
        socket.set_read_timeout(Some(RETRY)).unwrap();
        socket
    }
}

/// Each kind of traffic, in both families and directions, with packets as large as `mtu`.
pub(super) fn expect_all_kinds(site: &Site, ends: [Endpoint; 2], mtu: usize, routers: u8) {
    for family in Family::BOTH {
        expect_ping(site, ends, family, mtu, routers);
        expect_udp(site, ends, family, mtu);
        expect_tcp(site, ends, family);
    }
}

/// The reply's TTL must count each of the `routers` on its way once.
fn expect_ping(site: &Site, [from, to]: [Endpoint; 2], family: Family, mtu: usize, routers: u8) {
    let size = mtu - family.header() - ICMP_HEADER;
    let ping =
        format!("on {} ping -n -c1 -W1 -M do -s {size} {}", from.machine, to.address(family));
    let ttl = format!("ttl={} ", FIRST_TTL - routers);
    eventually(&format!("`{ping}` has a reply with {ttl}"), || {
        site.shell(&ping).stdout.contains(&ttl)
    });
}

fn expect_udp(site: &Site, ends: [Endpoint; 2], family: Family, mtu: usize) {
    let [near, far] = ends.map(|end| end.udp_socket(site, family));
    // An odd length is the harder one for a checksum.
    for size in [1, 333, mtu - family.header() - UDP_HEADER] {
        let datagram = random_bytes(size);
        expect_datagram(&near, &far, &datagram);
        expect_datagram(&far, &near, &datagram);
    }
}

/// Sends `datagram` until it arrives.
pub(super) fn expect_datagram(from: &UdpSocket, to: &UdpSocket, datagram: &[u8]) {
    let destination = to.local_addr().unwrap();
    eventually(&format!("{} bytes of UDP reach {destination}", datagram.len()), || {
        from.send_to(datagram, destination).unwrap();
        std::iter::from_fn(|| receive(to)).any(|arrived| arrived == datagram)
    });
}

pub(super) fn receive(socket: &UdpSocket) -> Option<Vec<u8>> {
    let mut buffer = vec![0; usize::from(u16::MAX)];
    let length = socket.recv(&mut buffer).ok()?;
    buffer.truncate(length);
    Some(buffer)
}

fn expect_tcp(site: &Site, [from, to]: [Endpoint; 2], family: Family) {
    let listener = site.inside(to.machine, || TcpListener::bind((to.address(family), 0)).unwrap());
    let address = listener.local_addr().unwrap();
    let client = site.inside(from.machine, || TcpStream::connect_timeout(&address, PATIENCE));
    let client = client.unwrap_or_else(|error| panic!("TCP cannot reach {address}: {error}"));
    let (server, source) = listener.accept().unwrap();
    assert_eq!(source.ip(), from.address(family));
    expect_transfer(&client, &server);
    expect_transfer(&server, &client);
}

fn expect_transfer(mut from: &TcpStream, mut to: &TcpStream) {
    from.set_write_timeout(Some(PATIENCE)).unwrap();
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    let sent = random_bytes(TRANSFER);
    let mut received = vec![0; TRANSFER];
    std::thread::scope(|scope| {
        scope.spawn(|| from.write_all(&sent).unwrap());
        to.read_exact(&mut received).unwrap_or_else(|error| panic!("{to:?} stalled: {error}"));
    });
    assert!(received == sent, "{to:?} received other bytes than were sent");
}

fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::new().fill(&mut bytes);
    bytes
}
