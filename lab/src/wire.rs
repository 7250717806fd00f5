//! The wires between routers: an XDP program in a namespace of the lab's own.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::MapData;
use aya::{Ebpf, EbpfLoader};
use sidestep_dataplane_ebpf::loader::{self, Mapped};
use sidestep_dataplane_ebpf::wire::Wire;
use sidestep_linux::{Mac, Netlink, XdpMode, mac_word};
use sidestep_planner::topology::{Impairment, LinkId, RouterId, Topology};

use crate::lab::Place;
use crate::{Lab, Namespace};

/// This is above the index of any router's port, so that no veth has the same index at both ends.
const FIRST_IFINDEX: usize = 1000;

/// Frames wait here only until the relay next looks.
const DELAYED_BYTES: u32 = 8 << 20;

/// A frame that the wire program has copied out.
pub(crate) struct Record<'a> {
    pub since_boot: Duration,
    /// Its place in the table of wires.
    pub slot: u32,
    pub is_data: bool,
    pub frame: &'a [u8],
}

impl<'a> Record<'a> {
    /// The layout is that of `sidestep_dataplane_ebpf::wire::RecordHeader`.
    pub(crate) fn read(bytes: &'a [u8]) -> Option<Self> {
        let (time, rest) = bytes.split_first_chunk()?;
        let (slot, rest) = rest.split_first_chunk()?;
        let (is_data, frame) = rest.split_first_chunk()?;
        Some(Self {
            since_boot: Duration::from_nanos(u64::from_ne_bytes(*time)),
            slot: u32::from_ne_bytes(*slot),
            is_data: *is_data != [0; 4],
            frame,
        })
    }
}

/// A link's slot in the table of wires, for the frames that leave by one of its ends.
fn slot(link: LinkId, end: usize) -> u32 {
    (FIRST_IFINDEX + 2 * link + end) as u32
}

/// The indexes of the interfaces in the namespace of the wires.
pub(crate) struct WirePorts {
    /// The one that faces each end of each link. On a LAN, all of a member's links share one.
    pub of_links: Vec<[u32; 2]>,
    /// For each host that has several routers, and each of those: the one that faces the router,
    /// and the one that faces the host.
    pub of_uplinks: BTreeMap<(usize, RouterId), [u32; 2]>,
    /// The bridge of each LAN.
    pub bridges: Vec<u32>,
    past_the_last: u32,
}

impl WirePorts {
    pub(crate) fn of(topology: &Topology) -> Self {
        let mut free = slot(topology.links.len(), 0);
        let mut take = || {
            free += 1;
            free - 1
        };
        let (mut members, mut of_links) = (BTreeMap::new(), Vec::new());
        for (id, link) in topology.links.iter().enumerate() {
            of_links.push([0, 1].map(|end| match link.lan {
                Some(lan) => *members.entry((lan, link.ends[end].router)).or_insert_with(&mut take),
                None => slot(id, end),
            }));
        }
        let hosts = topology.hosts.iter().enumerate().filter(|(_, host)| host.is_multihomed());
        let uplinks = hosts.flat_map(|(id, host)| host.routers().map(move |router| (id, router)));
        let of_uplinks = uplinks.map(|uplink| (uplink, [take(), take()])).collect();
        let bridges = topology.lans.iter().map(|_| take()).collect();
        Self { of_links, of_uplinks, bridges, past_the_last: take() }
    }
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
    pub ports: WirePorts,
    map: Mapped<Wire>,
}

impl Wires {
    /// The direction that leaves by one end of a link.
    pub(crate) fn leaving(&self, link: LinkId, end: usize) -> &Wire {
        self.at(slot(link, end))
    }

    /// The wire that takes every frame that an interface receives.
    pub(crate) fn at(&self, ifindex: u32) -> &Wire {
        &self.map[ifindex as usize]
    }

    /// Connects one direction of a link. On a LAN, that wire takes the frames for `destination`,
    /// and joins the chain of wires that starts at the sender's interface.
    pub(crate) fn lay(&self, link: LinkId, end: usize, destination: Mac) {
        let (wire, ports) = (self.leaving(link, end), self.ports.of_links[link]);
        wire.exit.set(ports[1 - end]);
        if ports[end] != slot(link, end) {
            let member = self.at(ports[end]);
            wire.destination.set(mac_word(destination));
            wire.next.set(member.next.get());
            member.next.set(slot(link, end).into());
        }
    }

    pub(crate) fn all(&self) -> &[Wire] {
        &self.map
    }

    pub(crate) fn impair(&self, link: LinkId, impairment: Impairment) {
        for wire in [0, 1].map(|end| self.leaving(link, end)) {
            wire.delay_us.set(impairment.delay.as_micros() as u32);
            wire.jitter_us.set(impairment.jitter.as_micros() as u32);
            wire.loss.set((impairment.loss * 2_f64.powi(32)) as u64);
            wire.max_frame.set(impairment.max_frame.map_or(0, u32::from));
        }
    }

    pub(crate) fn attach(&self, object: &Ebpf, link: LinkId) -> Result<()> {
        let mut ports = self.ports.of_links[link].into_iter();
        ports.try_for_each(|wire_port| attach(&self.netlink, object, "wire", wire_port))
    }
}

impl Lab {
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
        let netlink =
            Namespace::open(&self.namespace_file(Place::Wires))?.run(|| Ok(Netlink::open()?))?;
        let map = Mapped::new(&MapData::from_pin(self.folder.join("bpf/WIRES"))?)?;
        Ok(Wires { netlink, ports: WirePorts::of(&self.topology), map })
    }

    /// Loads a copy of the wire program. All copies share the lab's table of wires.
    pub(crate) fn load_wire(&self, capture_bytes: u32) -> Result<Ebpf> {
        load(
            EbpfLoader::new()
                .map_max_entries("WIRES", WirePorts::of(&self.topology).past_the_last)
                .map_pin_path("WIRES", self.folder.join("bpf/WIRES"))
                .map_max_entries("DELAYED", DELAYED_BYTES)
                .map_pin_path("DELAYED", self.folder.join("bpf/DELAYED"))
                .map_max_entries("CAPTURED", capture_bytes),
        )
    }
}
