//! The wires between routers: an XDP program in a namespace of the lab's own.

use std::os::fd::AsFd;

use anyhow::{Context, Result};
use aya::maps::MapData;
use aya::{Ebpf, EbpfLoader};
use sidestep_dataplane_ebpf::loader::{self, Mapped};
use sidestep_dataplane_ebpf::wire::Wire;
use sidestep_linux::{Netlink, XdpMode};
use sidestep_planner::topology::LinkId;

use crate::{Lab, Namespace};

/// Above the index of any router's port, so that no veth has the same at both ends.
const FIRST_IFINDEX: usize = 1000;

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

    pub(crate) fn attach(&self, object: &Ebpf, link: LinkId) -> Result<()> {
        for end in [0, 1] {
            self.from(link, end).exit.set(ifindex(link, 1 - end));
            attach(&self.netlink, object, "wire", ifindex(link, end))?;
        }
        Ok(())
    }
}

impl Lab {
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
                .map_max_entries("CAPTURED", capture_bytes),
        )
    }
}
