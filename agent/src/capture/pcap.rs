//! Writes frames as a pcap stream, which Wireshark can read as it grows.

use std::io::Write;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use byteorder_slice::LittleEndian;
use pcap_file::pcap::{PcapHeader, PcapPacket};
use pcap_file::{DataLink, Endianness, PcapError, TsResolution};
use sidestep_dataplane_ebpf::frame::{BFD_ECHO_PORT, ETHERNET_LEN, IPV4, IPV6, UDP};
use sidestep_linux::since_boot;

pub(super) struct Frame {
    /// The time since 1970.
    pub time: Duration,
    /// The frame's whole length, of which `bytes` may be only the start.
    pub length: usize,
    pub bytes: Vec<u8>,
}

/// Wireshark's own limit.
const LONGEST: usize = 1 << 18;
const RESOLUTION: TsResolution = TsResolution::NanoSecond;

/// With no limit set, a capture runs until it is interrupted.
#[derive(Clone, Copy, Default)]
pub struct CaptureLimits {
    pub count: Option<u64>,
    pub duration: Option<Duration>,
    /// Leave out the routers' own echo probes.
    pub skip_probes: bool,
}

/// A pcap writer. That of the `pcap-file` crate cannot be flushed.
pub struct Pcap<'a> {
    to: &'a mut dyn Write,
    limits: CaptureLimits,
    is_ethernet: bool,
    started: Instant,
    /// When the monotonic clock was at zero, since 1970.
    pub boot: Duration,
    pub written: u64,
}

/// Unwraps an I/O error, so that the caller can recognise a closed pipe.
fn cause(error: PcapError) -> anyhow::Error {
    if let PcapError::IoError(error) = error { error.into() } else { error.into() }
}

impl<'a> Pcap<'a> {
    /// Without Ethernet, its frames are IP packets.
    pub fn start(
        mut to: &'a mut dyn Write,
        limits: CaptureLimits,
        is_ethernet: bool,
    ) -> Result<Self> {
        let header = PcapHeader {
            snaplen: LONGEST as u32,
            datalink: if is_ethernet { DataLink::ETHERNET } else { DataLink::RAW },
            ts_resolution: RESOLUTION,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        header.write_to(&mut to).map_err(cause)?;
        let boot = SystemTime::now().duration_since(UNIX_EPOCH)?.saturating_sub(since_boot());
        Ok(Self { to, limits, is_ethernet, started: Instant::now(), boot, written: 0 })
    }

    fn is_full(&self) -> bool {
        self.limits.count.is_some_and(|count| self.written >= count)
    }

    pub fn is_over(&self) -> bool {
        self.is_full() || self.limits.duration.is_some_and(|most| self.started.elapsed() >= most)
    }

    /// `bytes` may be only the start of a frame of `length`. Its time counts from 1970.
    pub fn add(&mut self, time: Duration, length: usize, bytes: &[u8]) -> Result<()> {
        if self.is_full() || self.limits.skip_probes && self.is_probe(bytes) {
            return Ok(());
        }
        let packet = PcapPacket::new(time, length as u32, &bytes[..bytes.len().min(LONGEST)]);
        packet
            .write_to::<_, LittleEndian>(&mut self.to, RESOLUTION, LONGEST as u32)
            .map_err(cause)?;
        self.written += 1;
        Ok(())
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.to.flush()?)
    }

    fn is_probe(&self, frame: &[u8]) -> bool {
        let has = |at: usize, bytes: &[u8]| frame.get(at..).is_some_and(|it| it.starts_with(bytes));
        let ip = if self.is_ethernet { ETHERNET_LEN } else { 0 };
        let is_ip =
            !self.is_ethernet || has(12, &IPV4.to_be_bytes()) || has(12, &IPV6.to_be_bytes());
        let (protocol, udp) = if has(ip, &[0x45]) { (ip + 9, ip + 20) } else { (ip + 6, ip + 40) };
        is_ip && has(protocol, &[UDP]) && has(udp + 2, &BFD_ECHO_PORT.to_be_bytes())
    }
}
