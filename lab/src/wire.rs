//! The wires between routers: an XDP program in a namespace of the lab's own.

use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::MapData;
use aya::{Ebpf, EbpfLoader};
use sidestep_dataplane_ebpf::loader::{self, Mapped};
use sidestep_dataplane_ebpf::wire::Wire;
use sidestep_linux::{Netlink, XdpMode};
use sidestep_planner::topology::{Impairment, LinkId};

use crate::{Lab, Namespace};

/// Above the index of any router's port, so that no veth has the same at both ends.
const FIRST_IFINDEX: usize = 1000;

/// Frames wait here only until the relay next looks.
const DELAYED_BYTES: u32 = 8 << 20;

/// A frame that the wire program has copied out.
pub(crate) struct Record<'a> {
    pub since_boot: Duration,
    pub ifindex: u32,
    pub is_data: bool,
    pub frame: &'a [u8],
}

impl<'a> Record<'a> {
    /// The layout is that of `sidestep_dataplane_ebpf::wire::RecordHeader`.
    pub(crate) fn read(bytes: &'a [u8]) -> Option<Self> {
        let (time, rest) = bytes.split_first_chunk()?;
        let (ifindex, rest) = rest.split_first_chunk()?;
        let (is_data, frame) = rest.split_first_chunk()?;
        Some(Self {
            since_boot: Duration::from_nanos(u64::from_ne_bytes(*time)),
            ifindex: u32::from_ne_bytes(*ifindex),
            is_data: *is_data != [0; 4],
            frame,
        })
    }
}

/// The wire's interface that faces one end of a link.
pub(crate) fn ifindex(link: LinkId, end: usize) -> u32 {
    (FIRST_IFINDEX + 2 * link + end) as u32
}

/// Puts one of the wire object's programs on an interface, in place of any other.
pub fn attach(netlink: &Netlink, object: &Ebpf, program: &str, ifindex: u32) -> Result<()> {
    let fd =
        object.program(program).with_context(|| format!("the object has no {program}"))?.fd()?;
    Ok(netlink.set_xdp(ifindex, Some(fd.as_fd()), XdpMode::Driver, true)?)
}

/// Loads the wire object and all its programs.
pub fn load(loader: &mut EbpfLoader) -> Result<Ebpf> {
    loader::load(loader, loader::WIRE_OBJECT)
}

pub(crate) struct Wires {
    pub netlink: Netlink,
    map: Mapped<Wire>,
}

impl Wires {
    /// The direction that leaves by one end of a link.
    pub(crate) fn from(&self, link: LinkId, end: usize) -> &Wire {
        &self.map[ifindex(link, end) as usize]
    }

    pub(crate) fn all(&self) -> &[Wire] {
        &self.map
    }

    pub(crate) fn impair(&self, link: LinkId, impairment: Impairment) {
        for wire in [0, 1].map(|end| self.from(link, end)) {
            wire.delay_us.set(impairment.delay.as_micros() as u32);
            wire.jitter_us.set(impairment.jitter.as_micros() as u32);
            wire.loss.set((impairment.loss * 2_f64.powi(32)) as u64);
            wire.max_frame.set(impairment.max_frame.map_or(0, u32::from));
        }
    }

    pub(crate) fn attach(&self, object: &Ebpf, link: LinkId) -> Result<()> {
        for end in [0, 1] {
            self.from(link, end).exit.set(ifindex(link, 1 - end));
            attach(&self.netlink, object, "wire", ifindex(link, end))?;
        }
        Ok(())
    }
}

impl Lab {
    /// Replaces whatever impairment these links had.
    pub fn impair(&self, links: &[LinkId], impairment: Impairment) -> Result<()> {
        if !impairment.longest_delay().is_zero() {
            self.start_relay()?;
        }
        let wires = self.wires()?;
        links.iter().for_each(|&link| wires.impair(link, impairment));
        Ok(())
    }

    /// No frame takes longer than this to cross the lab: it is the delay of a route over the
    /// slowest links, long enough to visit every router twice.
    pub fn longest_delay(&self) -> Result<Duration> {
        let wires = self.wires()?;
        let of_wire = |wire: &Wire| u64::from(wire.delay_us.get() + wire.jitter_us.get());
        let mut delays: Vec<_> = wires.all().iter().map(of_wire).collect();
        delays.sort_unstable();
        Ok(Duration::from_micros(delays.iter().rev().take(2 * self.topology.routers.len()).sum()))
    }

    pub(crate) fn wires(&self) -> Result<Wires> {
        let netlink = Namespace::open(&self.namespace_file(None))?.run(|| Ok(Netlink::open()?))?;
        Ok(Wires { netlink, map: Mapped::new(&MapData::from_pin(self.folder.join("bpf/WIRES"))?)? })
    }

    /// Loads a copy of the wire program. All copies share the lab's table of wires.
    pub(crate) fn load_wire(&self, capture_bytes: u32) -> Result<Ebpf> {
        load(
            EbpfLoader::new()
                .map_max_entries("WIRES", ifindex(self.topology.links.len(), 0))
                .map_pin_path("WIRES", self.folder.join("bpf/WIRES"))
                .map_max_entries("DELAYED", DELAYED_BYTES)
                .map_pin_path("DELAYED", self.folder.join("bpf/DELAYED"))
                .map_max_entries("CAPTURED", capture_bytes),
        )
    }
}
