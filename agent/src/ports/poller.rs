//! The thread that asks the kernel about links: their load, and their carrier when it is in doubt.
//!
//! The kernel may make such a question wait for its lock, and probes must not wait with it.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use sidestep_dataplane_ebpf::router::{Counters, PortCounters, liveness};
use sidestep_linux::{Netlink, make_real_time};

use super::detector::Load;
use super::{PortStates, probe};
use crate::xdp::CounterTable;

/// This is just below the priority of the thread that probes.
const PRIORITY: i32 = 49;
const SAMPLE_EVERY: Duration = Duration::from_millis(200);
/// It takes this many drops to show an overflow, since an interface also counts a stray frame of an
/// unknown protocol as dropped.
const OVERFLOW: u64 = 8;

/// The real-time thread's end.
pub(super) struct Poller {
    questions: Sender<u8>,
    loads: Loads,
}

/// The readings, oldest first, each with its port. A channel would not do: its receiver spins until
/// a sender that it has preempted is done, and on one CPU a real-time receiver then spins for ever.
#[derive(Clone, Default)]
struct Loads(Arc<Mutex<Vec<(u8, Load)>>>);

impl Loads {
    fn add(&self, port: u8, load: Load) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push((port, load));
    }

    /// This never waits. If the lock is taken, the readings stay for the next call.
    fn take(&self) -> Vec<(u8, Load)> {
        self.0.try_lock().map(|mut loads| std::mem::take(&mut *loads)).unwrap_or_default()
    }
}

struct Reader {
    states: Arc<PortStates>,
    netlink: Netlink,
    counters: Option<CounterTable>,
    loads: Loads,
    sampled: Instant,
    ports: Vec<Reading>,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    counters: PortCounters,
    /// The interface's count of frames that it had no room for.
    dropped: Option<u64>,
}

impl Poller {
    pub(super) fn spawn(states: Arc<PortStates>, counters: Option<CounterTable>) -> Result<Self> {
        let (questions, asked) = channel();
        let loads = Loads::default();
        let reader = Reader {
            states,
            netlink: Netlink::open()?,
            counters,
            loads: loads.clone(),
            sampled: Instant::now(),
            ports: Vec::new(),
        };
        std::thread::Builder::new().name("poller".into()).spawn(move || reader.run(&asked))?;
        Ok(Self { questions, loads })
    }

    /// Has a port's carrier checked, and whether its queues overflow.
    pub(super) fn ask_about(&self, port: u8) {
        // It fails only while the agent is stopping.
        _ = self.questions.send(port);
    }

    pub(super) fn loads(&self) -> Vec<(u8, Load)> {
        self.loads.take()
    }
}

impl Reader {
    fn run(mut self, questions: &Receiver<u8>) {
        // If this is refused, the thread that probes logs the warning.
        _ = make_real_time(PRIORITY);
        loop {
            match questions.recv_timeout(SAMPLE_EVERY.saturating_sub(self.sampled.elapsed())) {
                Ok(port) => self.look_at(port),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            if self.sampled.elapsed() >= SAMPLE_EVERY {
                self.sample();
            }
        }
    }

    /// The kernel may hold the notice of a lost carrier back for a second, but a direct question
    /// gets the true state.
    fn look_at(&mut self, port: u8) {
        let ifindex = self.states.port(port).ifindex.get();
        let Ok(Some(interface)) = self.netlink.interface(ifindex) else { return };
        if !interface.has_carrier {
            self.states.set_liveness(port, liveness::CARRIER, false);
        }
        let Some(reading) = self.ports.get_mut(usize::from(port)) else { return };
        let before = reading.dropped.replace(interface.dropped);
        if interface.has_carrier
            && before.is_some_and(|before| interface.dropped >= before + OVERFLOW)
        {
            self.loads.add(port, Load::Overflowing);
        }
    }

    fn sample(&mut self) {
        let elapsed = std::mem::replace(&mut self.sampled, Instant::now()).elapsed().as_secs_f64();
        let totals =
            self.counters.as_ref().and_then(|table| table.read().ok()).unwrap_or(Counters::ZERO);
        self.ports.resize(self.states.numbers().count(), Reading::default());
        // Our own probes come back, and the neighbour's pass through.
        let probes = 2.0 * probe::SMALL_FRAME as f64 / self.states.pace().interval.as_secs_f64();
        for (number, reading) in self.states.numbers().zip(&mut self.ports) {
            let mut now = totals.ports[usize::from(number)];
            if self.states.kernel_forwards
                && let Ok(Some(interface)) =
                    self.netlink.interface(self.states.port(number).ifindex.get())
            {
                [now.rx_bytes, now.tx_bytes] = [interface.received[1], interface.sent[1]];
            }
            let before = std::mem::replace(&mut reading.counters, now);
            let rate = |now: u64, before: u64| now.saturating_sub(before) as f64 / elapsed;
            let received = rate(now.rx_bytes, before.rx_bytes) - probes;
            let busier = received.max(rate(now.tx_bytes, before.tx_bytes));
            self.loads.add(number, Load::Carrying(busier));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_loads_waits_for_no_preempted_reader_and_loses_none() {
        let loads = Loads::default();
        let take_ports = || loads.take().iter().map(|&(port, _)| port).collect::<Vec<_>>();
        loads.add(1, Load::Overflowing);
        let mut half_done = loads.0.lock().unwrap();
        assert!(take_ports().is_empty());
        half_done.push((2, Load::Carrying(1.0)));
        drop(half_done);
        assert_eq!(take_ports(), [1, 2]);
        assert!(take_ports().is_empty());
    }
}
