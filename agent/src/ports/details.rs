//! What the agent's threads share about one port, beyond what the programs read in the maps.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use sidestep_dataplane_ebpf::Word;

use super::detector::Figures;
use super::moments::Moments;
use super::target::{Method, Target};

#[derive(Default)]
pub(super) struct Details {
    pub figures: SharedFigures,
    pub moments: Moments,
    /// The IPv4 address to which probes are sent, or 0 for none. Toward a router it is our own,
    /// since an echo is addressed to its sender. Toward a host it is the host's.
    pub probe_address: Word,
    pub switch_port: Word,
    /// The switch's number for the port's interface. It differs from `switch_port` on a LAN.
    pub switch_interface: Word,
    /// This is 1 if the port's packets have no Ethernet header.
    pub is_tunnel: Word,
    /// How the next hop may be probed. Like `probe_status`, it is used only where the kernel
    /// forwards.
    target: Mutex<Target>,
    /// A [`ProbeStatus`], with one byte for each field.
    probe_status: Word,
}

/// How a next hop that may not be ours is watched.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ProbeStatus {
    /// `None` while it has answered nothing.
    pub method: Option<Method>,
    /// Whether it has stopped answering a better method.
    pub has_stepped_down: bool,
    pub has_bfd_fallen: bool,
}

/// A detector's [`Figures`], with times in microseconds and the loss in parts per million.
#[derive(Default)]
pub(super) struct SharedFigures {
    round_trip: Word,
    jitter: Word,
    loss: Word,
    detection_time: Word,
    alarms: Word,
    false_alarms: Word,
}

impl Details {
    /// Returns `None` while another thread holds the lock, so that the real-time one never waits.
    pub(super) fn target(&self) -> Option<Target> {
        self.target.try_lock().ok().map(|target| *target)
    }

    pub(super) fn set_target(&self, target: Target) {
        *self.target.lock().unwrap_or_else(PoisonError::into_inner) = target;
    }

    pub(super) fn probe_status(&self) -> ProbeStatus {
        let [method, has_stepped_down, has_bfd_fallen, _] = self.probe_status.get().to_ne_bytes();
        ProbeStatus {
            method: Method::ALL.get(usize::from(method).wrapping_sub(1)).copied(),
            has_stepped_down: has_stepped_down != 0,
            has_bfd_fallen: has_bfd_fallen != 0,
        }
    }

    pub(super) fn set_probe_status(&self, status: ProbeStatus) {
        let method = status.method.map_or(0, |method| method as u8 + 1);
        let bytes = [method, status.has_stepped_down.into(), status.has_bfd_fallen.into(), 0];
        self.probe_status.set(u32::from_ne_bytes(bytes));
    }
}

impl SharedFigures {
    pub(super) fn set(&self, figures: Figures) {
        let microseconds = |time: Duration| time.as_micros() as u32;
        self.round_trip.set(microseconds(figures.round_trip));
        self.jitter.set(microseconds(figures.jitter));
        self.loss.set((1e6 * figures.loss).round() as u32);
        self.detection_time.set(microseconds(figures.detection_time));
        self.alarms.set(figures.alarms);
        self.false_alarms.set(figures.false_alarms);
    }

    /// The timeout is kept in the maps instead, where the next agent finds it.
    pub(super) fn get(&self, timeout: Duration) -> Figures {
        let time = |word: &Word| Duration::from_micros(word.get().into());
        Figures {
            round_trip: time(&self.round_trip),
            jitter: time(&self.jitter),
            loss: f64::from(self.loss.get()) / 1e6,
            timeout,
            detection_time: time(&self.detection_time),
            alarms: self.alarms.get(),
            false_alarms: self.false_alarms.get(),
        }
    }
}
