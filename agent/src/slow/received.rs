//! Takes apart a frame that the dataplane has handed over.

use std::net::IpAddr;

use etherparse::{IpNumber, IpSlice, Ipv4HeaderSlice};
use sidestep_dataplane_ebpf::frame::{CONTROL_WORD_LEN, ETHERNET_LEN, Entry, LABEL_LEN, MPLS};
use sidestep_planner::Label;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{Packet, flow_hash};

use crate::forwarding::Headers;

pub(super) struct Received<'a> {
    /// The label stack as it came.
    pub entries: &'a [u8],
    /// The IP packet, without the frame's padding.
    pub ip: &'a [u8],
    pub slice: IpSlice<'a>,
    pub source: IpAddr,
    /// The TTL of the top label, or of the IP header if there is no label.
    pub ttl: u8,
    pub headers: Headers,
}

impl<'a> Received<'a> {
    pub(super) fn parse(frame: &'a [u8], ingress_epoch: Epoch) -> Option<Self> {
        let (ethernet, rest) = frame.split_first_chunk::<ETHERNET_LEN>()?;
        let all = rest.as_chunks().0.iter().map(|bytes| Entry(u32::from_be_bytes(*bytes)));
        let is_labelled = ethernet.ends_with(&MPLS.to_be_bytes());
        let depth = if is_labelled { all.clone().position(Entry::is_bottom)? + 1 } else { 0 };
        let stack: Vec<_> = all.take(depth).collect();
        let (entries, payload) = rest.split_at(depth * LABEL_LEN);

        let is_copy = depth > 0 && payload.first().is_some_and(|first| first >> 4 == 0);
        let payload = payload.get(if is_copy { CONTROL_WORD_LEN } else { 0 }..)?;
        let slice = IpSlice::from_slice(payload).ok()?;
        let (length, header_length, ip_ttl, protocol) = match &slice {
            IpSlice::Ipv4(v4) => {
                let header = v4.header();
                let protocol = (!header.is_fragmenting_payload()).then(|| header.protocol());
                (usize::from(header.total_len()), header.slice().len(), header.ttl(), protocol)
            }
            IpSlice::Ipv6(v6) => {
                let header = v6.header();
                (
                    usize::from(header.payload_length()) + 40,
                    40,
                    header.hop_limit(),
                    Some(header.next_header()),
                )
            }
        };
        let ports = payload.get(header_length..).and_then(<[u8]>::first_chunk);
        let ports = ports.filter(|_| matches!(protocol, Some(IpNumber::TCP | IpNumber::UDP)));
        let ports = ports.map_or(0, |ports| u32::from_be_bytes(*ports));
        let source = slice.source_addr();
        let destination = slice.destination_addr();

        let packet = Packet {
            // The dataplane has dealt with any reserved labels.
            stack: stack.iter().filter_map(|entry| Label::new(entry.label()).ok()).collect(),
            repairs: stack.first().map_or(0, |top| top.repairs() as u8),
            keep_waypoints: depth > 1 && stack[depth - 1].keeps_waypoints(),
            is_copy,
        };
        let headers = Headers {
            packet,
            epoch: stack.first().map_or(ingress_epoch, |top| Epoch::from_bit(top.epoch() == 1)),
            hash: flow_hash(source, destination, ports),
            destination,
        };
        let ttl = stack.first().map_or(ip_ttl, |top| top.ttl() as u8);
        Some(Self { entries, ip: payload.get(..length)?, slice, source, ttl, headers })
    }
}

pub(super) fn with_ttl(ip: &[u8], ttl: u8) -> Vec<u8> {
    let mut copy = ip.to_vec();
    let at = if ip.first().is_some_and(|first| first >> 4 == 4) { 8 } else { 7 };
    if let Some(field) = copy.get_mut(at) {
        *field = ttl.min(*field);
    }
    if let Ok(header) = Ipv4HeaderSlice::from_slice(&copy) {
        let checksum = header.to_header().calc_header_checksum();
        copy[10..12].copy_from_slice(&checksum.to_be_bytes());
    }
    copy
}
