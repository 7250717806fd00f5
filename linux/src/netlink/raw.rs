//! Netlink messages as bytes: for what the library lacks, and for tables too large for its parser.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
};

use super::{DUMP_ATTEMPTS, HEADER, Netlink, kind_of};

/// The kernel may set the two highest bits of an attribute's type.
const TYPE_MASK: u16 = 0x3fff;

/// Each attribute's type and value.
pub(super) fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let [a, b, c, d] = *bytes.first_chunk()?;
        let length = usize::from(u16::from_ne_bytes([a, b]));
        let value = bytes.get(4..length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some((u16::from_ne_bytes([c, d]) & TYPE_MASK, value))
    })
}

pub(super) fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
}

pub(super) fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(super) fn address(value: &[u8]) -> Option<IpAddr> {
    let as_ipv6 = || <[u8; 16]>::try_from(value).ok().map(IpAddr::from);
    <[u8; 4]>::try_from(value).ok().map(IpAddr::from).or_else(as_ipv6)
}

pub(super) fn family_number(address: IpAddr) -> u8 {
    (if address.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().into(),
        IpAddr::V6(v6) => v6.octets().into(),
    }
}

pub(super) fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

pub(super) fn flags_of(message: &[u8]) -> u16 {
    u16::from_ne_bytes([message[6], message[7]])
}

/// A message's fixed header and its attributes, or the value of an attribute that has others.
#[derive(Clone, Default)]
pub(super) struct Body(pub Vec<u8>);

impl Body {
    pub(super) fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.0.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).as_flattened());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(super) fn with_number(self, kind: u16, value: u32) -> Self {
        self.with(kind, &value.to_ne_bytes())
    }
}

impl Netlink {
    /// Hands each whole reply to `take`. Fails with `Interrupted` if a table changed during a dump.
    pub(super) fn ask(
        &self,
        kind: u16,
        flags: u16,
        body: &Body,
        mut take: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let mut request = ((HEADER + body.0.len()) as u32).to_ne_bytes().to_vec();
        let flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        request.extend([kind, flags].map(u16::to_ne_bytes).as_flattened());
        request.resize(HEADER, 0);
        request.extend(&body.0);
        self.send(&request)?;
        let mut is_torn = false;
        let code = self.receive(|reply| {
            is_torn |= flags_of(reply) & NLM_F_DUMP_INTR != 0;
            if matches!(kind_of(reply), NLMSG_DONE | NLMSG_ERROR) {
                return Some(number(&reply[HEADER..]).unwrap_or(0).cast_signed());
            }
            take(reply);
            None
        })?;
        match code {
            ..0 => Err(io::Error::from_raw_os_error(-code)),
            _ if is_torn => Err(io::ErrorKind::Interrupted.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn order(&self, kind: u16, flags: u16, body: &Body) -> io::Result<()> {
        self.ask(kind, flags, body, |_| {})
    }

    /// What `read` makes of each entry of a small table, from the end of the netlink header on.
    pub(super) fn list<T>(
        &self,
        kind: u16,
        body: &Body,
        read: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        let mut attempts = 0..DUMP_ATTEMPTS;
        loop {
            let mut entries = Vec::new();
            match self.ask(kind, NLM_F_DUMP, body, |reply| entries.extend(read(&reply[HEADER..]))) {
                Err(error)
                    if error.kind() == io::ErrorKind::Interrupted && attempts.next().is_some() => {}
                outcome => return outcome.map(|()| entries),
            }
        }
    }
}
