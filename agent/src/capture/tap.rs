//! Has our XDP program on an interface copy its frames into a ring. It needs no agent.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{HashOfMaps, Map, MapData, PerCpuArray, RingBuf};
use aya::programs::loaded_programs;
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_RINGBUF;
use sidestep_dataplane_ebpf::loader::Mapped;
use sidestep_dataplane_ebpf::router::{Counters, Event, State, TapHeader, wiring};
use sidestep_linux::Janitor;

use super::pcap::Frame;
use crate::xdp::sum_counters;

const RING_BYTES: u32 = 32 << 20;

pub(super) struct Tap {
    /// The id of the program.
    pub program: u32,
    ring: RingBuf<MapData>,
    toggle: Toggle,
    counters: PerCpuArray<MapData, Counters>,
    missed_before: u64,
    _janitor: Janitor,
}

/// What turns the tap on and off.
struct Toggle {
    ifindex: u32,
    state: Mapped<State>,
    taps: HashOfMaps<MapData, u32, MapData>,
}

impl Toggle {
    fn set(&self, is_on: bool) {
        let ports = self.state[0].ports.iter().filter(|port| port.ifindex.get() == self.ifindex);
        ports.for_each(|port| _ = port.wiring.set_bits(wiring::TAPPED, is_on));
    }

    fn remove(&mut self) {
        self.set(false);
        _ = self.taps.remove(&self.ifindex);
    }
}

fn find_map(program: u32, name: &str) -> Result<MapData> {
    let info = loaded_programs().flatten().find(|info| info.id() == program);
    let ids = info.context("its XDP program has gone")?.map_ids()?.unwrap_or_default();
    let mut maps = ids.into_iter().flat_map(MapData::from_id);
    maps.find(|map| map.info().is_ok_and(|info| info.name_as_str() == Some(name)))
        .context("its XDP program is of an earlier release; restart the agent")
}

impl Tap {
    pub(super) fn open(program: u32, ifindex: u32) -> Result<Self> {
        let taps = find_map(program, "TAPS")?;
        let descriptor = taps.fd().as_fd().as_raw_fd();
        let layout =
            aya_obj::Map::new_from_params(BPF_MAP_TYPE_RINGBUF as u32, 0, 0, RING_BYTES, 0);
        let ring = MapData::create(layout, "sidestep_tap", None).context("cannot make a ring")?;
        let mut toggle = Toggle {
            ifindex,
            state: Mapped::new(&find_map(program, "STATE")?)?,
            taps: Map::from_map_data(taps)?.try_into()?,
        };
        let counters = Map::from_map_data(find_map(program, "COUNTERS")?)?.try_into()?;
        let missed_before = sum_counters(&counters)?.events[Event::Uncaptured as usize];
        // SAFETY: `toggle` keeps the descriptor open. Removing only writes to atomics, and makes a
        // system call.
        let janitor = unsafe {
            Janitor::start(None, BorrowedFd::borrow_raw(descriptor), || toggle.remove())
        }?;
        toggle.taps.insert(ifindex, &ring, 0).context("cannot give the XDP program a ring")?;
        let ring = Map::from_map_data(ring)?.try_into()?;
        toggle.set(true);
        Ok(Self { program, ring, toggle, counters, missed_before, _janitor: janitor })
    }

    /// Turns the tap on again, since a LAN may have gained a port.
    pub(super) fn renew(&self) {
        self.toggle.set(true);
    }

    /// `boot` is when the monotonic clock was at zero.
    pub(super) fn receive(&mut self, boot: Duration) -> Option<Frame> {
        let record = self.ring.next()?;
        let (header, bytes) = record.split_at_checked(size_of::<TapHeader>())?;
        let since_boot = *header.first_chunk()?;
        let length = *header.last_chunk()?;
        let time = boot + Duration::from_nanos(u64::from_ne_bytes(since_boot));
        Some(Frame { time, length: u64::from_ne_bytes(length) as usize, bytes: bytes.into() })
    }

    /// The frames that all the router's captures have missed since this one began.
    pub(super) fn missed(&self) -> u64 {
        let now = sum_counters(&self.counters).map(|it| it.events[Event::Uncaptured as usize]);
        now.unwrap_or_default().saturating_sub(self.missed_before)
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.toggle.remove();
    }
}
