//! Copies a link's frames into a pcap file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use aya::maps::RingBuf;
use byteorder_slice::LittleEndian;
use nix::time::ClockId;
use pcap_file::pcap::{PcapHeader, PcapPacket};
use pcap_file::{Endianness, PcapError, TsResolution};
use sidestep_dataplane_ebpf::frame::{BFD_ECHO_PORT, IPV4, UDP};
use sidestep_dataplane_ebpf::router::MAX_FRAME;
use sidestep_planner::topology::LinkId;

use crate::wire::Record;
use crate::{Lab, is_interrupted};

const RING_BYTES: u32 = 32 << 20;

/// With no limit set, a capture runs until it is interrupted or the lab is removed.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Capture {
    pub count: Option<u64>,
    pub duration: Option<Duration>,
    /// Leave out the routers' own probes.
    pub skip_probes: bool,
}

fn is_probe(frame: &[u8]) -> bool {
    let has = |at: usize, bytes: &[u8]| frame.get(at..).is_some_and(|rest| rest.starts_with(bytes));
    has(12, &IPV4.to_be_bytes()) && has(23, &[UDP]) && has(36, &BFD_ECHO_PORT.to_be_bytes())
}

/// A closed pipe must be known as such.
fn cause(error: PcapError) -> anyhow::Error {
    if let PcapError::IoError(error) = error { error.into() } else { error.into() }
}

impl Lab {
    /// Returns how many frames were written, and how many came too fast to be.
    pub fn capture(
        &self,
        links: &[LinkId],
        limits: Capture,
        pcap: &mut dyn Write,
    ) -> Result<(u64, u64)> {
        let first_of_lan =
            |link: LinkId| self.topology.links_of_lan(self.topology.links[link].lan?).next();
        let shared: BTreeSet<_> = links.iter().map(|&it| first_of_lan(it).unwrap_or(it)).collect();
        let _locks = shared.into_iter().map(|link| self.claim(link)).collect::<Result<Vec<_>>>()?;
        // Each capture puts its own copy of the program, with its own ring, on the link.
        let (wires, mut object) = (self.wires()?, self.load_wire(RING_BYTES)?);
        links.iter().try_for_each(|&link| wires.attach(&object, link))?;
        let mut ring =
            RingBuf::try_from(object.take_map("CAPTURED").context("the object has no ring")?)?;
        let directions = || links.iter().flat_map(|&link| [0, 1].map(|end| wires.from(link, end)));
        for wire in directions() {
            wire.uncaptured.set(0);
            wire.is_captured.set(1);
        }
        let written = self.drain(&mut ring, limits, pcap);
        directions().for_each(|wire| wire.is_captured.set(0));
        Ok((written?, directions().map(|wire| wire.uncaptured.get()).sum()))
    }

    /// A wire feeds one ring, so a second capture would take the first one's frames.
    fn claim(&self, link: LinkId) -> Result<File> {
        let lock = File::create(self.folder.join(format!("capture{link}.lock")))?;
        ensure!(
            lock.try_lock().is_ok(),
            "another capture of this link or LAN is running; stop it first"
        );
        Ok(lock)
    }

    fn drain(
        &self,
        ring: &mut RingBuf<aya::maps::MapData>,
        limits: Capture,
        mut pcap: &mut dyn Write,
    ) -> Result<u64> {
        let boot = SystemTime::now()
            .duration_since(UNIX_EPOCH)?
            .saturating_sub(ClockId::CLOCK_MONOTONIC.now()?.into());
        let (snaplen, ts_resolution) = (MAX_FRAME as u32, TsResolution::NanoSecond);
        // The crate's own writer cannot be flushed, and Wireshark may be reading a pipe.
        let header = PcapHeader {
            snaplen,
            ts_resolution,
            endianness: Endianness::Little,
            ..PcapHeader::default()
        };
        header.write_to(&mut pcap).map_err(cause)?;

        let (started, mut written) = (Instant::now(), 0);
        let is_over =
            || is_interrupted() || limits.duration.is_some_and(|most| started.elapsed() >= most);
        while limits.count.is_none_or(|count| written < count) && !is_over() {
            let Some(record) = ring.next() else {
                pcap.flush()?;
                if !self.folder.exists() {
                    break;
                }
                std::thread::sleep(Duration::from_millis(2));
                continue;
            };
            let Some(Record { since_boot, frame, .. }) = Record::read(&record) else { continue };
            if !(limits.skip_probes && is_probe(frame)) {
                let packet = PcapPacket::new(boot + since_boot, frame.len() as u32, frame);
                packet
                    .write_to::<_, LittleEndian>(&mut pcap, ts_resolution, snaplen)
                    .map_err(cause)?;
                written += 1;
            }
        }
        pcap.flush()?;
        Ok(written)
    }
}
