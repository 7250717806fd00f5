//! An upstream's end of a BGP session. It only announces, and so costs far less than a daemon.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::{MsgFlags, recv};

const KEEPALIVE_EVERY: Duration = Duration::from_millis(500);
const RECONNECT: Duration = Duration::from_millis(200);
/// Real tables have a few prefixes for each AS path.
const PREFIXES_PER_UPDATE: usize = 8;
const OPEN: u8 = 1;
const UPDATE: u8 = 2;
const KEEPALIVE: u8 = 4;

/// A prefix and the length of its AS path. With `None`, it is withdrawn.
pub type Announcement = (IpNet, Option<u8>);

/// The session is over IPv4, and carries both families.
#[derive(Clone, Copy)]
pub struct Upstream {
    pub asn: u32,
    pub router: Ipv4Addr,
    pub own_ipv4: Ipv4Addr,
    /// Its link-local address is `fe80::1`.
    pub own_ipv6: Ipv6Addr,
}

/// It connects again whenever the session ends, until this is dropped.
pub struct Speaker(Sender<Vec<Announcement>>);

impl Speaker {
    pub fn start(
        namespace: impl AsFd,
        upstream: Upstream,
        routes: BTreeMap<IpNet, u8>,
    ) -> Result<Self> {
        let (namespace, (sender, changes)) = (namespace.as_fd().try_clone_to_owned()?, channel());
        std::thread::Builder::new().name("speaker".into()).spawn(move || {
            let mut session = Session { upstream, routes, changes };
            if setns(namespace, CloneFlags::CLONE_NEWNET).is_ok() {
                while session.run().is_err() && session.wait(RECONNECT).is_some() {}
            }
        })?;
        Ok(Self(sender))
    }

    pub fn announce(&self, changes: Vec<Announcement>) {
        // The thread ends only when this does.
        _ = self.0.send(changes);
    }
}

struct Session {
    upstream: Upstream,
    routes: BTreeMap<IpNet, u8>,
    changes: Receiver<Vec<Announcement>>,
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[255; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

fn counted(field: &[u8]) -> Vec<u8> {
    [&(field.len() as u16).to_be_bytes(), field].concat()
}

fn attribute(flags: u8, kind: u8, value: &[u8]) -> Vec<u8> {
    [&[flags, kind, value.len() as u8], value].concat()
}

fn write_prefix(prefix: IpNet) -> Vec<u8> {
    let octets = match prefix.addr() {
        IpAddr::V4(it) => it.octets().to_vec(),
        IpAddr::V6(it) => it.octets().to_vec(),
    };
    [&[prefix.prefix_len()], &octets[..prefix.prefix_len().div_ceil(8).into()]].concat()
}

impl Session {
    /// `None` once the speaker has been dropped.
    fn wait(&mut self, time: Duration) -> Option<Vec<Announcement>> {
        let changes = match self.changes.recv_timeout(time) {
            Err(RecvTimeoutError::Disconnected) => return None,
            changes => changes.unwrap_or_default(),
        };
        for &(prefix, length) in &changes {
            match length {
                Some(length) => self.routes.insert(prefix, length),
                None => self.routes.remove(&prefix),
            };
        }
        Some(changes)
    }

    fn run(&mut self) -> io::Result<()> {
        let Upstream { asn, router, own_ipv4, .. } = self.upstream;
        let mut stream = TcpStream::connect_timeout(&SocketAddr::from((router, 179)), RECONNECT)?;
        stream.set_nodelay(true)?;
        let capabilities =
            [&[1, 4, 0, 1, 0, 1, 1, 4, 0, 2, 0, 1, 65, 4][..], &asn.to_be_bytes()].concat();
        let (short_asn, hold_time) = (u16::try_from(asn).unwrap_or(23_456), 180_u16);
        let open = [
            &[4][..],
            &short_asn.to_be_bytes(),
            &hold_time.to_be_bytes(),
            &own_ipv4.octets(),
            &[20, 2, 18],
            &capabilities,
        ];
        stream.write_all(&[message(OPEN, &open.concat()), message(KEEPALIVE, &[])].concat())?;
        let mut changes: Vec<_> =
            self.routes.iter().map(|(&prefix, &it)| (prefix, Some(it))).collect();
        loop {
            let is_alike = |a: &Announcement, b: &Announcement| {
                (a.0.addr().is_ipv4(), a.1) == (b.0.addr().is_ipv4(), b.1)
            };
            let updates =
                changes.chunk_by(is_alike).flat_map(|alike| alike.chunks(PREFIXES_PER_UPDATE));
            let updates = updates.flat_map(|it| self.update(it)).chain(message(KEEPALIVE, &[]));
            stream.write_all(&updates.collect::<Vec<_>>())?;
            let fd = std::os::fd::AsRawFd::as_raw_fd(&stream);
            while recv(fd, &mut [0; 4096], MsgFlags::MSG_DONTWAIT).is_ok_and(|length| length > 0) {}
            let Some(next) = self.wait(KEEPALIVE_EVERY) else { return Ok(()) };
            changes = next;
        }
    }

    /// For prefixes of one family, whose paths have one length.
    fn update(&self, alike: &[Announcement]) -> Vec<u8> {
        const WELL_KNOWN: u8 = 0x40;
        const OPTIONAL: u8 = 0x80;
        const IPV6_UNICAST: [u8; 3] = [0, 2, 1];
        let (Upstream { asn, own_ipv4, own_ipv6, .. }, (first, length)) = (self.upstream, alike[0]);
        let prefixes: Vec<_> = alike.iter().flat_map(|&(prefix, _)| write_prefix(prefix)).collect();
        let common = |length: u8| {
            let origin =
                write_prefix(first).iter().fold(0, |all, &it| (all * 31 + u32::from(it)) % 70_000);
            let path = (0..length)
                .map(|hop| if hop == 0 { asn } else { 100_000 * u32::from(hop) + origin });
            let path: Vec<_> =
                [2, length].into_iter().chain(path.flat_map(u32::to_be_bytes)).collect();
            [attribute(WELL_KNOWN, 1, &[0]), attribute(WELL_KNOWN, 2, &path)].concat()
        };
        let [withdrawn, attributes, announced] = match (first.addr().is_ipv4(), length) {
            (true, None) => [prefixes, vec![], vec![]],
            (true, Some(length)) => [
                vec![],
                [common(length), attribute(WELL_KNOWN, 3, &own_ipv4.octets())].concat(),
                prefixes,
            ],
            (false, None) => {
                [vec![], attribute(OPTIONAL, 15, &[&IPV6_UNICAST[..], &prefixes].concat()), vec![]]
            }
            (false, Some(length)) => {
                let link_local = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
                let reach = [
                    &IPV6_UNICAST[..],
                    &[32],
                    &own_ipv6.octets(),
                    &link_local.octets(),
                    &[0],
                    &prefixes,
                ];
                [
                    vec![],
                    [common(length), attribute(OPTIONAL, 14, &reach.concat())].concat(),
                    vec![],
                ]
            }
        };
        message(UPDATE, &[counted(&withdrawn), counted(&attributes), announced].concat())
    }
}
