//! Frames that circle through one hop under test.
//!
//! A frame enters a port, leaves by some other, and reaches that port's peer. There the `lap`
//! program resets it and sends it in again. It stops by itself after a set number of laps.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use aya::maps::{DevMap, Map, MapData};
use aya::{Ebpf, EbpfLoader};
use sidestep_agent::rig::Rig;
use sidestep_dataplane_ebpf::frame::IPV4;
use sidestep_dataplane_ebpf::loader::{Mapped, Zeroed};
use sidestep_dataplane_ebpf::wire::{
    CIRCUIT_FRAME, Circuit as Laps, Destination, MOST_DESTINATIONS,
};
use sidestep_lab::wire::{attach, load};
use sidestep_linux::{Netlink, PacketSocket};

use super::ONE_CORE;
use super::course::{Change, Course, REMOTE_HOST};

const SPARE_PORTS: [u32; 2] = [5, 6];
/// This many frames are enough to fill each poll's batch, and too few to overflow a veth's ring.
pub(super) const FRAMES: usize = 128;
/// Far more than a timing needs. It stops the frames if the benchmark dies.
const MOST_LAPS: u64 = 50_000_000;
/// Another process may take a CPU for the whole of a timing.
const TRIES: usize = 3;
const TIMED: Duration = Duration::from_millis(25);

pub(super) struct Circuit {
    object: Ebpf,
    next: DevMap<MapData>,
    both: DevMap<MapData>,
    fork: DevMap<MapData>,
    laps: Mapped<Laps>,
    destinations: Mapped<Destination>,
    netlink: Netlink,
    socket: PacketSocket,
    /// The program on each interface.
    attached: HashMap<u32, &'static str>,
    /// Each timing starts from another count, so that no sequence number comes again.
    timings: u64,
}

pub(crate) fn array<T: Zeroed>(object: &Ebpf, name: &str) -> Result<Mapped<T>> {
    let Some(Map::Array(data)) = object.map(name) else { bail!("no array {name}") };
    Mapped::new(data)
}

impl Circuit {
    pub(super) fn new() -> Result<Self> {
        let mut object =
            load(EbpfLoader::new().map_max_entries("DESTINATIONS", MOST_DESTINATIONS))?;
        let [next, both, fork] =
            ["NEXT", "BOTH", "FORK"].map(|name| object.take_map(name).context("a map is missing"));
        Ok(Self {
            laps: array(&object, "CIRCUIT")?,
            destinations: array(&object, "DESTINATIONS")?,
            object,
            fork: fork?.try_into()?,
            next: next?.try_into()?,
            both: both?.try_into()?,
            netlink: Netlink::open()?,
            socket: PacketSocket::open(0)?,
            attached: HashMap::new(),
            timings: 0,
        })
    }

    /// Only the first half of an IPv6 address is used.
    pub(super) fn set_destinations(&mut self, addresses: impl Iterator<Item = IpAddr>) {
        let words = addresses.map(|address| match address {
            IpAddr::V4(it) => Destination([it.to_bits().to_be(), 0]),
            IpAddr::V6(it) => {
                Destination([96, 64].map(|shift| ((it.to_bits() >> shift) as u32).to_be()))
            }
        });
        self.destinations.write(0, &words.take(MOST_DESTINATIONS as usize).collect::<Vec<_>>());
    }

    /// Attaching takes longer than a timing, so a program that is already in place stays.
    fn attach(&mut self, program: &'static str, ifindex: u32) -> Result<()> {
        match self.attached.insert(ifindex, program) {
            Some(old) if old == program => Ok(()),
            _ => attach(&self.netlink, &self.object, program, ifindex),
        }
    }

    /// Puts one of the wire object's programs between the rig's spare ports.
    pub(super) fn stand_in(&mut self, program: &'static str) -> Result<Course> {
        let [from, to] = SPARE_PORTS.map(Rig::ifindex);
        self.next.set(from, to, None, 0)?;
        self.attach(program, from)?;
        self.attach("sink", to)?;
        Course::new(SPARE_PORTS[0], &[104], REMOTE_HOST, &[(SPARE_PORTS[1], "lap")])
    }

    pub(super) fn time_stand_in(&mut self, program: &'static str) -> Result<f64> {
        self.stand_in(program).and_then(|course| self.time(&course, ONE_CORE))
    }

    /// On each lap, the circuit also makes a copy of the frame, sends it and drops it.
    pub(super) fn time_stand_in_with_copy(&mut self, program: &'static str) -> Result<f64> {
        let (exits, copy_entry) = (&[(SPARE_PORTS[1], "lap_twice")], SPARE_PORTS[1]);
        let course = Course { exits, copy_entry, ..self.stand_in(program)? };
        self.time(&course, ONE_CORE)
    }

    /// As at a hitless ingress, one copy leaves by port 2 and goes round, and one by port 3.
    pub(super) fn time_fork(&mut self) -> Result<f64> {
        let course = Course { exits: &[(2, "lap"), (3, "sink")], ..self.stand_in("bare_fork")? };
        for (copy, (end, exit)) in (0..).zip([(0, 2), (1, 3)]) {
            let end = Rig::ifindex(SPARE_PORTS[1]) + end;
            self.fork.set(copy, end, None, 0)?;
            self.next.set(end, Rig::ifindex(exit), None, 0)?;
            self.attach("bare", end)?;
        }
        self.time(&course, ONE_CORE)
    }

    /// Nanoseconds for each lap that is counted, on all these CPUs together.
    pub(super) fn time(&mut self, course: &Course, cpus: &[usize]) -> Result<f64> {
        for _ in 0..TRIES {
            match self.try_to_time(course, cpus)? {
                Ok(nanoseconds) => return Ok(nanoseconds),
                Err(cpu) => {
                    eprintln!("warning: the frames on CPU {cpu} stopped circling; timing again")
                }
            }
        }
        bail!("the frames stopped circling {TRIES} times in a row")
    }

    /// The inner error is a CPU on which no frame moved.
    fn try_to_time(&mut self, course: &Course, cpus: &[usize]) -> Result<Result<f64, usize>> {
        let entry = Rig::ifindex(course.entry) + 1;
        self.attach("sink", entry)?;
        self.both.set(0, entry, None, 0)?;
        self.both.set(1, Rig::ifindex(course.copy_entry) + 1, None, 0)?;
        for &(port, program) in course.exits {
            self.next.set(Rig::ifindex(port) + 1, entry, None, 0)?;
            self.attach(program, Rig::ifindex(port) + 1)?;
        }
        self.timings += 1;
        let is_doubled = course.exits.iter().any(|(_, program)| *program == "lap_twice");
        let frames = if is_doubled { FRAMES / 2 } else { FRAMES };
        for &cpu in cpus {
            self.prepare(&self.laps[cpu], course);
            keep_to_cpu(cpu)?;
            for index in 0..frames {
                let number = self.timings as usize * FRAMES + index;
                self.socket.send(entry, &numbered(course, number as u32))?;
            }
        }
        keep_to_cpu(0)?;
        let nanoseconds = self.rate(cpus);
        while self.laps.iter().any(|laps| laps.laps_left.get() > 0) {
            self.laps.iter().for_each(|laps| laps.laps_left.set(0));
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(nanoseconds)
    }

    fn prepare(&self, laps: &Laps, course: &Course) {
        const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;
        const CHECKSUM: u64 = 14 + 10;
        const DESTINATION: u32 = 14 + 16;
        const IPV6_DESTINATION: u32 = 14 + 24;
        let is_ipv4 = course.frame[12..14] == IPV4.to_be_bytes();
        for (word, bytes) in laps.frame.iter().zip(course.frame.as_chunks().0) {
            word.set(u64::from_ne_bytes(*bytes));
        }
        let (multiplier, offset, mask) = match course.change {
            Change::None => (0, 0, 0),
            Change::Scatter(offset, mask) => (SCATTER, offset, mask),
            Change::Destination(mask) => (SCATTER, DESTINATION, mask),
            Change::Listed if is_ipv4 => (0, DESTINATION, 0),
            Change::Listed => (0, IPV6_DESTINATION, 0),
            Change::Count(offset, mask) => ((1_u64 << 32).wrapping_neg(), offset, mask),
        };
        laps.takes_listed.set(matches!(course.change, Change::Listed).into());
        let has_checksum =
            is_ipv4 && matches!(course.change, Change::Destination(_) | Change::Listed);
        laps.checksum_offset.set(if has_checksum { CHECKSUM } else { 0 });
        laps.multiplier.set(multiplier);
        laps.offset.set(offset);
        laps.mask.set(mask);
        laps.laps_left.set(MOST_LAPS - self.timings % 32 * 1_000_000);
    }

    fn rate(&self, cpus: &[usize]) -> Result<f64, usize> {
        let counts = || cpus.iter().map(|&cpu| self.laps[cpu].laps_left.get()).collect::<Vec<_>>();
        let (started, first) = (Instant::now(), counts());
        std::thread::sleep(TIMED);
        let (elapsed, last) = (started.elapsed(), counts());
        let laps: Vec<_> = first.iter().zip(&last).map(|(first, last)| first - last).collect();
        match (0..cpus.len()).find(|&index| last[index] == 0 || laps[index] == 0) {
            Some(index) => Err(cpus[index]),
            None => Ok(elapsed.as_nanos() as f64 / laps.iter().sum::<u64>() as f64),
        }
    }
}

/// The frames that start a timing differ too, or an egress would take them for duplicates.
fn numbered(course: &Course, index: u32) -> [u8; CIRCUIT_FRAME] {
    let mut frame = course.frame;
    if let Change::Count(offset, _) = course.change {
        frame[offset as usize..][..4].copy_from_slice(&index.to_be_bytes());
    }
    frame
}

pub(super) fn keep_to_cpu(cpu: usize) -> Result<()> {
    let mut cpus = nix::sched::CpuSet::new();
    cpus.set(cpu)?;
    Ok(nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cpus)?)
}
