//! Frames that circle through one hop under test, on one core.
//!
//! A frame enters `eth1` or another port, leaves by some port, and reaches that port's peer. There
//! the `lap` program resets it and sends it in again. It stops by itself after a set number of laps.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{DevMap, Map, MapData};
use aya::{Ebpf, EbpfLoader};
use sidestep_agent::rig::Rig;
use sidestep_dataplane_ebpf::Long;
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::wire::{CIRCUIT_FRAME, Circuit as Laps};
use sidestep_lab::wire::{attach, load};
use sidestep_linux::{Netlink, PacketSocket};

/// Enough to fill each poll's batch, and too few to overflow a veth's ring.
const FRAMES: usize = 128;
/// Far more than a timing needs. It stops the frames if the benchmark dies.
const MOST_LAPS: u64 = 50_000_000;
const TIMED: Duration = Duration::from_millis(25);

pub(crate) struct Circuit {
    object: Ebpf,
    next: DevMap<MapData>,
    laps: Mapped<Laps>,
    netlink: Netlink,
    socket: PacketSocket,
}

pub(crate) fn array<T: sidestep_dataplane_ebpf::loader::Zeroed>(
    object: &Ebpf,
    name: &str,
) -> Result<Mapped<T>> {
    let Some(Map::Array(data)) = object.map(name) else { anyhow::bail!("no array {name}") };
    Mapped::new(data)
}

impl Circuit {
    pub(crate) fn new() -> Result<Self> {
        let mut object = load(&mut EbpfLoader::new())?;
        let next = object.take_map("NEXT").context("no map NEXT")?.try_into()?;
        Ok(Self {
            laps: array(&object, "CIRCUIT")?,
            object,
            next,
            netlink: Netlink::open()?,
            socket: PacketSocket::open(0)?,
        })
    }

    /// Puts one of the wire object's programs on a port, sending to another.
    pub(crate) fn stand_in(&mut self, program: &str, from: u32, to: u32) -> Result<()> {
        self.next.set(Rig::ifindex(from), Rig::ifindex(to), None, 0)?;
        attach(&self.netlink, &self.object, program, Rig::ifindex(from))
    }

    /// Nanoseconds for each lap that is counted, of a frame that enters `from` and leaves by `to`.
    pub(crate) fn time(&mut self, frame: &[u8; CIRCUIT_FRAME], from: u32, to: u32) -> Result<f64> {
        let (entry, exit) = (Rig::ifindex(from) + 1, Rig::ifindex(to) + 1);
        self.next.set(exit, entry, None, 0)?;
        [entry, exit]
            .into_iter()
            .try_for_each(|peer| attach(&self.netlink, &self.object, "lap", peer))?;
        let laps = &self.laps[0];
        for (word, bytes) in laps.head.iter().zip(frame.as_chunks().0) {
            word.set(u64::from_ne_bytes(*bytes));
        }
        laps.laps_left.set(MOST_LAPS);
        (0..FRAMES).try_for_each(|_| self.socket.send(entry, frame))?;
        let nanoseconds = rate(&laps.laps_left);
        while laps.laps_left.get() > 0 {
            laps.laps_left.set(0);
            std::thread::sleep(Duration::from_millis(2));
        }
        nanoseconds
    }
}

/// Watches a count fall from another core, and returns the nanoseconds that each step took.
fn rate(count: &Long) -> Result<f64> {
    let watch = || {
        keep_to_cpu(0)?;
        let (started, first) = (Instant::now(), count.get());
        std::thread::sleep(TIMED);
        let (elapsed, last) = (started.elapsed(), count.get());
        ensure!(0 < last && last < first, "the frames stopped circling");
        Ok(elapsed.as_nanos() as f64 / (first - last) as f64)
    };
    std::thread::scope(|scope| {
        scope.spawn(watch).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

pub(crate) fn keep_to_cpu(cpu: usize) -> Result<()> {
    let mut cpus = nix::sched::CpuSet::new();
    cpus.set(cpu)?;
    Ok(nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus)?)
}
