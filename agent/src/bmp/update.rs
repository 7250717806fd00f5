//! Reads BGP's OPEN and UPDATE messages, as far as a choice among paths needs (RFC 4271, RFC 4760).
//!
//! FRR makes its UPDATEs for BMP as if it were sending them to that peer, so they depart from RFC
//! 7854: they have our own AS in front, AS numbers of either width, and for IPv4 over IPv6 no next
//! hop.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use sidestep_routing::bgp::{Event, Path, Peer};

use super::bytes::{Bytes, Malformed, Result};

const MARKER: usize = 16;
const HEADER: usize = 19;
const UNICAST: u8 = 1;

/// What one end of a session has said of itself.
#[derive(Clone, Copy, Default)]
pub(super) struct Open {
    /// 0 if it is not known.
    pub asn: u32,
    /// For IPv4 and for IPv6: the bits of RFC 7911, of which 1 receives several paths and 2 sends
    /// them.
    pub add_path: [u8; 2],
}

/// What it takes to read one peer's updates.
#[derive(Clone, Copy)]
pub(super) struct Session {
    pub feed: u32,
    pub peer: Peer,
    pub asn: u32,
    /// 0 if it is not known.
    pub own_asn: u32,
    pub is_of_frr: bool,
    /// For IPv4 and for IPv6.
    pub has_path_ids: [bool; 2],
}

/// Takes one message, and returns its body.
fn body<'a>(bytes: &mut Bytes<'a>) -> Result<Bytes<'a>> {
    let _marker = bytes.take(MARKER)?;
    let length = usize::from(bytes.u16()?);
    let _kind = bytes.u8()?;
    bytes.take(length.checked_sub(HEADER).ok_or(Malformed("a BGP message is too short"))?)
}

/// Whether it is IPv6, for the two families that are followed.
fn family(bytes: &mut Bytes) -> Result<Option<bool>> {
    let afi = bytes.u16()?;
    let safi = bytes.u8()?;
    Ok((matches!(afi, 1 | 2) && safi == UNICAST).then_some(afi == 2))
}

pub(super) fn read_open(bytes: &mut Bytes) -> Result<Open> {
    const CAPABILITIES: u8 = 2;
    const FOUR_BYTE_AS: u8 = 65;
    const ADD_PATH: u8 = 69;
    let mut body = body(bytes)?;
    let mut open = Open::default();
    // FRR sends only a header in place of an OPEN that it has not kept.
    if body.is_empty() {
        return Ok(open);
    }
    let _version = body.u8()?;
    open.asn = body.u16()?.into();
    let _hold_time_and_identifier = body.take(6)?;
    // RFC 9072.
    let is_extended = body.0.starts_with(&[255, 255]);
    body.take(if is_extended { 2 } else { 0 })?;
    let mut parameters = body.counted(is_extended)?;
    while !parameters.is_empty() {
        let kind = parameters.u8()?;
        let mut capabilities = parameters.counted(is_extended)?;
        while kind == CAPABILITIES && !capabilities.is_empty() {
            let code = capabilities.u8()?;
            let mut value = capabilities.counted(false)?;
            if code == FOUR_BYTE_AS {
                open.asn = value.u32()?;
            }
            while code == ADD_PATH && !value.is_empty() {
                if let (Some(is_ipv6), bits) = (family(&mut value)?, value.u8()?) {
                    open.add_path[usize::from(is_ipv6)] = bits;
                }
            }
        }
    }
    Ok(open)
}

/// The length of an AS path by RFC 4271, section 9.1.2.2, and its first two ASes.
fn read_as_path(mut bytes: Bytes, width: usize) -> Result<(u16, [u32; 2])> {
    const SET: u8 = 1;
    const SEQUENCE: u8 = 2;
    let mut length = 0_u16;
    let mut first = None;
    while !bytes.is_empty() {
        let kind = bytes.u8()?;
        let count = bytes.u8()?;
        let mut numbers = bytes.take(width * usize::from(count))?.0.chunks(width);
        let mut next = || {
            numbers
                .next()
                .map_or(0, |it| it.iter().fold(0, |all, &byte| all << 8 | u32::from(byte)))
        };
        length = length.saturating_add(match kind {
            _ if count == 0 => return Err(Malformed("an AS path has an empty segment")),
            SET => 1,
            SEQUENCE => {
                first.get_or_insert([next(), next()]);
                count.into()
            }
            // A confederation's segments do not count (RFC 5065).
            3 | 4 => 0,
            _ => return Err(Malformed("an AS path has a segment of an unknown type")),
        });
    }
    Ok((length, first.unwrap_or_default()))
}

fn read_next_hop(mut bytes: Bytes) -> Result<(IpAddr, Option<Ipv6Addr>)> {
    if bytes.0.len() == 4 {
        return Ok((bytes.array::<4>()?.into(), None));
    }
    let global = Ipv6Addr::from(bytes.array::<16>()?);
    let link_local =
        bytes.array::<16>().ok().map(Ipv6Addr::from).filter(Ipv6Addr::is_unicast_link_local);
    let address = link_local.filter(|_| global.is_unspecified()).unwrap_or(global);
    Ok((address.to_canonical(), link_local))
}

impl Session {
    fn each_prefix(
        &self,
        mut bytes: Bytes,
        is_ipv6: bool,
        mut take: impl FnMut(IpNet, u32),
    ) -> Result<()> {
        while !bytes.is_empty() {
            let id = if self.has_path_ids[usize::from(is_ipv6)] { bytes.u32()? } else { 0 };
            let length = bytes.u8()?;
            let given = bytes.take(usize::from(length).div_ceil(8))?.0;
            let octet = |at: usize| given.get(at).copied().unwrap_or(0);
            let address = match is_ipv6 {
                true => IpAddr::from(std::array::from_fn::<u8, 16, _>(octet)),
                false => Ipv4Addr::from(std::array::from_fn::<u8, 4, _>(octet)).into(),
            };
            let prefix =
                IpNet::new(address, length).map_err(|_| Malformed("a prefix is too long"))?;
            take(prefix.trunc(), id);
        }
        Ok(())
    }

    fn withdraw(&self, prefixes: Bytes, is_ipv6: bool, events: &mut Vec<Event>) -> Result<()> {
        let peer = self.peer;
        self.each_prefix(prefixes, is_ipv6, |prefix, id| {
            events.push(Event::Withdrawn { prefix, peer, id })
        })
    }

    fn announce(
        &self,
        prefixes: Bytes,
        is_ipv6: bool,
        mut path: Path,
        events: &mut Vec<Event>,
    ) -> Result<()> {
        if path.next_hop.is_unspecified() {
            path.next_hop = self.peer.address;
        }
        self.each_prefix(prefixes, is_ipv6, |prefix, id| {
            events.push(Event::Path(prefix, Path { id, ..path }))
        })
    }

    pub(super) fn read_update(&self, bytes: &mut Bytes, events: &mut Vec<Event>) -> Result<()> {
        let mut body = body(bytes)?;
        self.withdraw(body.counted(true)?, false, events)?;
        let mut attributes = body.counted(true)?;
        let mut reached = None;
        let mut as_path = (0, [0; 2]);
        let mut path = Path {
            feed: self.feed,
            peer: self.peer,
            is_external: false,
            id: 0,
            next_hop: Ipv4Addr::UNSPECIFIED.into(),
            link_local: None,
            local_preference: None,
            as_path_length: 0,
            neighbour_as: 0,
            origin: 0,
            med: 0,
        };
        while !attributes.is_empty() {
            const HAS_LONG_LENGTH: u8 = 0x10;
            let flags = attributes.u8()?;
            let kind = attributes.u8()?;
            let mut value = attributes.counted(flags & HAS_LONG_LENGTH != 0)?;
            match kind {
                attribute::ORIGIN => path.origin = value.u8()?,
                attribute::AS_PATH => {
                    as_path = read_as_path(value, 4).or_else(|_| read_as_path(value, 2))?
                }
                attribute::NEXT_HOP => path.next_hop = value.array::<4>()?.into(),
                attribute::MED => path.med = value.u32()?,
                attribute::LOCAL_PREFERENCE => path.local_preference = Some(value.u32()?),
                attribute::REACH => reached = family(&mut value)?.map(|is_ipv6| (is_ipv6, value)),
                attribute::UNREACH => {
                    if let Some(is_ipv6) = family(&mut value)? {
                        self.withdraw(value, is_ipv6, events)?;
                    }
                }
                _ => {}
            }
        }
        path.is_external = match self.own_asn {
            // FRR has not kept the OPENs of sessions that are older than its BMP. Any other peer
            // that cannot be told to be external gets the stricter rules of an internal one.
            0 => self.is_of_frr && path.local_preference.is_none(),
            own => own != self.asn,
        };
        let (length, [first, second]) = as_path;
        let has_ours = self.is_of_frr && path.is_external && first != self.asn && length > 1;
        (path.as_path_length, path.neighbour_as) =
            if has_ours { (length - 1, second) } else { (length, first) };
        self.announce(body, false, path, events)?;
        let Some((is_ipv6, mut value)) = reached else { return Ok(()) };
        (path.next_hop, path.link_local) = read_next_hop(value.counted(false)?)?;
        let _reserved = value.u8()?;
        self.announce(value, is_ipv6, path, events)
    }
}

mod attribute {
    pub(super) const ORIGIN: u8 = 1;
    pub(super) const AS_PATH: u8 = 2;
    pub(super) const NEXT_HOP: u8 = 3;
    pub(super) const MED: u8 = 4;
    pub(super) const LOCAL_PREFERENCE: u8 = 5;
    pub(super) const REACH: u8 = 14;
    pub(super) const UNREACH: u8 = 15;
}
