//! Holds the frames of delayed wires until they are due. An XDP program cannot keep a frame.

mod batch;

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use aya::maps::{Map, MapData, RingBuf};
use sidestep_dataplane_ebpf::wire::Wire;
use sidestep_linux::{make_real_time, since_boot};

use self::batch::Batch;
use crate::wire::{Record, Wires};
use crate::{Daemon, Lab, interrupt};

/// This is below the agents' priority, so they see the relay as they would see a real link.
const PRIORITY: i32 = 45;
/// Frames that fall due within this time leave together. It is the relay's own jitter.
const LEAST_SLEEP: Duration = Duration::from_micros(150);
const MOST_SLEEP: Duration = Duration::from_millis(1);
/// A relay that falls behind sheds data, as a full queue would, and keeps probes on time.
const MOST_AT_ONCE: usize = 10_000;
const MOST_BYTES: usize = 256 << 20;

struct Held {
    due: Duration,
    is_data: bool,
    frame: Vec<u8>,
}

struct Relay {
    wires: Wires,
    ring: RingBuf<MapData>,
    batch: Batch,
    /// By the index of the interface that received the frames.
    queues: Vec<VecDeque<Held>>,
    /// The queues that have had a frame.
    in_use: Vec<usize>,
    bytes: usize,
}

impl Lab {
    /// Returns once the relay runs.
    pub(crate) fn start_relay(&self) -> Result<()> {
        let ready = self.folder.join("relay.ready");
        if self.pid(Daemon::Relay).is_none() {
            _ = std::fs::remove_file(&ready);
            self.start(Daemon::Relay)?;
        }
        interrupt::wait_for(Duration::from_secs(30), || {
            self.expect_running(Daemon::Relay)?;
            Ok((!ready.exists()).then(|| "the relay has not started".into()))
        })
    }

    /// Runs until the lab is removed. The caller is in the namespace of the wires.
    pub fn relay(&self) -> Result<()> {
        let wires = self.wires()?;
        let ring = Map::RingBuf(MapData::from_pin(self.folder.join("bpf/DELAYED"))?).try_into()?;
        let queues = wires.all().iter().map(|_| VecDeque::new()).collect();
        let batch = Batch::new(&wires.netlink, &self.load_wire(4096)?)?;
        let mut relay = Relay { wires, ring, batch, queues, in_use: Vec::new(), bytes: 0 };
        if let Err(error) = make_real_time(PRIORITY) {
            tracing::warn!(%error, "no real-time priority: delays will be longer under load");
        }
        std::fs::write(self.folder.join("relay.ready"), "")?;
        loop {
            relay.take_frames();
            let next_due = relay.send_due_frames();
            std::thread::sleep(relay.time_to_sleep(next_due));
        }
    }
}

fn delay_of(wire: &Wire) -> Duration {
    Duration::from_micros((wire.delay_us.get() + fastrand::u32(..=wire.jitter_us.get())).into())
}

impl Relay {
    fn take_frames(&mut self) {
        while let Some(bytes) = self.ring.next() {
            let Some(record) = Record::read(&bytes) else { continue };
            let index = record.slot as usize;
            let Some(wire) = self.wires.all().get(index) else { continue };
            if record.is_data && self.bytes > MOST_BYTES {
                wire.overflowed.set(wire.overflowed.get() + 1);
                continue;
            }
            let queue = &mut self.queues[index];
            if queue.capacity() == 0 {
                self.in_use.push(index);
            }
            // A frame that is due before the one ahead of it waits, so none overtakes another.
            let due = record.since_boot + delay_of(wire);
            queue.push_back(Held { due, is_data: record.is_data, frame: record.frame.to_vec() });
            self.bytes += record.frame.len();
        }
    }

    /// Returns when the next frame is due.
    fn send_due_frames(&mut self) -> Option<Duration> {
        let (now, mut count) = (since_boot(), 0);
        for &index in &self.in_use {
            let wire = &self.wires.all()[index];
            while let Some(held) = self.queues[index].pop_front_if(|held| held.due <= now) {
                self.bytes -= held.frame.len();
                count += 1;
                if held.is_data && count > MOST_AT_ONCE {
                    wire.overflowed.set(wire.overflowed.get() + 1);
                } else {
                    self.batch.add(wire.exit.get(), &held.frame);
                }
            }
        }
        self.batch.send();
        self.in_use.iter().filter_map(|&index| Some(self.queues[index].front()?.due)).min()
    }

    /// A frame that comes in while we sleep must not fall due before we wake.
    fn time_to_sleep(&self, next_due: Option<Duration>) -> Duration {
        let wires = self.in_use.iter().map(|&index| &self.wires.all()[index]);
        let delayed = wires.filter(|wire| wire.delay_us.get() | wire.jitter_us.get() != 0);
        let shortest = delayed.map(|wire| Duration::from_micros(wire.delay_us.get().into())).min();
        let until_due = next_due.map(|due| due.saturating_sub(since_boot()));
        shortest.into_iter().chain(until_due).fold(MOST_SLEEP, Duration::min).max(LEAST_SLEEP)
    }
}
