//! Copies a link's frames into a pcap file.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::maps::RingBuf;
use sidestep_agent::{CaptureLimits, Pcap};
use sidestep_planner::topology::LinkId;

use crate::wire::Record;
use crate::{Lab, is_interrupted};

const RING_BYTES: u32 = 32 << 20;

impl Lab {
    /// Returns how many frames were written, and how many came too fast to be written.
    pub fn capture(
        &self,
        links: &[LinkId],
        limits: CaptureLimits,
        pcap: &mut dyn Write,
    ) -> Result<(u64, u64)> {
        // All links of a LAN share the lock of its first link.
        let first_of_lan =
            |link: LinkId| self.topology.links_of_lan(self.topology.links[link].lan?).next();
        let shared: BTreeSet<_> = links.iter().map(|&it| first_of_lan(it).unwrap_or(it)).collect();
        let _locks = shared
            .into_iter()
            .map(|link| self.lock_for_capture(link))
            .collect::<Result<Vec<_>>>()?;
        // Each capture puts its own copy of the program, with its own ring, on the link.
        let (wires, mut object) = (self.wires()?, self.load_wire(RING_BYTES)?);
        links.iter().try_for_each(|&link| wires.attach(&object, link))?;
        let mut ring =
            RingBuf::try_from(object.take_map("CAPTURED").context("the object has no ring")?)?;
        let directions =
            || links.iter().flat_map(|&link| [0, 1].map(|end| wires.leaving(link, end)));
        for wire in directions() {
            wire.uncaptured.set(0);
            wire.is_captured.set(1);
        }
        let written = self.drain(&mut ring, limits, pcap);
        directions().for_each(|wire| wire.is_captured.set(0));
        Ok((written?, directions().map(|wire| wire.uncaptured.get()).sum()))
    }

    /// A wire feeds one ring, so a second capture would take the first one's frames.
    fn lock_for_capture(&self, link: LinkId) -> Result<File> {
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
        limits: CaptureLimits,
        to: &mut dyn Write,
    ) -> Result<u64> {
        let mut pcap = Pcap::start(to, limits, true)?;
        while !pcap.is_over() && !is_interrupted() {
            let Some(record) = ring.next() else {
                pcap.flush()?;
                if !self.folder.exists() {
                    break;
                }
                std::thread::sleep(Duration::from_millis(2));
                continue;
            };
            if let Some(Record { since_boot, frame, .. }) = Record::read(&record) {
                pcap.add(pcap.boot + since_boot, frame.len(), frame)?;
            }
        }
        pcap.flush()?;
        Ok(pcap.written)
    }
}
