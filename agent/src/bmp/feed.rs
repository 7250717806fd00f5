//! Turns the bytes of one BMP connection into events (RFC 7854). It touches no socket.

use std::collections::HashMap;
use std::net::IpAddr;

use sidestep_routing::bgp::{Event, Peer};

use super::bytes::{Bytes, Malformed, Result};
use super::update::{Session, read_open};

const VERSION: u8 = 3;
const HEADER: usize = 6;
/// This is twice BGP's longest message (RFC 8654), plus room for headers.
const LONGEST_MESSAGE: usize = 132 << 10;
const MOST_PEERS: usize = 4096;

const ROUTE_MONITORING: u8 = 0;
const PEER_DOWN: u8 = 2;
const PEER_UP: u8 = 3;
const INITIATION: u8 = 4;
const GLOBAL_INSTANCE: u8 = 0;
const IS_IPV6: u8 = 0x80;
const IS_AFTER_POLICY: u8 = 0x40;
/// RFC 8671: the paths that we send.
const IS_OUTGOING: u8 = 0x10;
/// The bits of RFC 7911's capability.
const RECEIVES_SEVERAL_PATHS: u8 = 1;
const SENDS_SEVERAL_PATHS: u8 = 2;

pub(super) struct Feed {
    number: u32,
    /// The start of a message whose rest has yet to come.
    pending: Vec<u8>,
    /// By address and BGP identifier, as peers on different links may share a link-local address.
    sessions: HashMap<(IpAddr, u32), Session>,
    pub is_frr: bool,
}

impl Feed {
    pub(super) fn new(number: u32) -> Self {
        Self { number, pending: Vec::new(), sessions: HashMap::new(), is_frr: false }
    }

    pub(super) fn peer_count(&self) -> usize {
        self.sessions.len()
    }

    /// After an error, it is not known where the next message starts, or which paths are right.
    pub(super) fn read(&mut self, bytes: &[u8], events: &mut Vec<Event>) -> Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        pending.extend_from_slice(bytes);
        let mut rest = Bytes(&pending);
        while let Some(&[version, a, b, c, d, kind]) = rest.0.first_chunk::<HEADER>() {
            let length = u32::from_be_bytes([a, b, c, d]) as usize;
            if version != VERSION {
                return Err(Malformed("it is not BMP of version 3"));
            } else if !(HEADER..=LONGEST_MESSAGE).contains(&length) {
                return Err(Malformed("a message has under 6 bytes, or over 132 KiB"));
            }
            let Ok(message) = rest.take(length) else { break };
            self.read_message(kind, Bytes(&message.0[HEADER..]), events)?;
        }
        let used = pending.len() - rest.0.len();
        pending.drain(..used);
        self.pending = pending;
        Ok(())
    }

    fn read_message(&mut self, kind: u8, mut body: Bytes, events: &mut Vec<Event>) -> Result<()> {
        while kind == INITIATION && !body.is_empty() {
            let _kind = body.u16()?;
            let text = body.counted(true)?;
            self.is_frr |= text.0.starts_with(b"FRRouting");
        }
        if !matches!(kind, ROUTE_MONITORING | PEER_DOWN | PEER_UP) {
            return Ok(());
        }
        let instance = body.u8()?;
        let flags = body.u8()?;
        let _distinguisher = body.take(8)?;
        let address = body.padded_address(flags & IS_IPV6 != 0)?;
        let asn = body.u32()?;
        let id = body.u32()?;
        let _timestamp = body.take(8)?;
        if instance != GLOBAL_INSTANCE {
            return Ok(());
        }
        match (kind, self.sessions.get(&(address, id))) {
            (ROUTE_MONITORING, Some(session))
                if flags & (IS_AFTER_POLICY | IS_OUTGOING) == IS_AFTER_POLICY =>
            {
                session.read_update(&mut body, events)
            }
            (PEER_DOWN, _) => {
                // The daemon may have forgotten the identifier by now.
                let is_it =
                    |key: &(IpAddr, u32), _: &mut _| key.0 == address && (key.1 == id || id == 0);
                events.extend(
                    self.sessions.extract_if(is_it).map(|(_, it)| Event::PeerDown(it.peer)),
                );
                Ok(())
            }
            (PEER_UP, None) if self.sessions.len() >= MOST_PEERS => {
                Err(Malformed("it has over 4,096 peers"))
            }
            (PEER_UP, _) => {
                let local_address = body.padded_address(address.is_ipv6())?;
                let _tcp_ports = body.take(4)?;
                let sent = read_open(&mut body)?;
                let received = read_open(&mut body)?;
                let peer = Peer { address, local_address };
                let has_path_ids = [0, 1].map(|family| {
                    // FRR leaves the ids out, and sends one path of each peer.
                    !self.is_frr
                        && sent.add_path[family] & RECEIVES_SEVERAL_PATHS != 0
                        && received.add_path[family] & SENDS_SEVERAL_PATHS != 0
                });
                let session = Session {
                    feed: self.number,
                    peer,
                    asn,
                    own_asn: sent.asn,
                    is_of_frr: self.is_frr,
                    has_path_ids,
                };
                self.sessions.insert((address, id), session);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
