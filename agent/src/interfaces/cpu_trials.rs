//! Tries whether frames that XDP redirects from each CPU really arrive. A driver that has no queue
//! for some CPU loses that CPU's frames, and the program is not told.
//!
//! The frame is an ARP probe for a known neighbour. It goes in an envelope into one of the agent's
//! veths, whose program redirects it on the sender's CPU, just as it does data.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use sidestep_dataplane_ebpf::frame::{ARP, envelope};
use sidestep_linux::{Mac, Netlink, PacketSocket, cpu_count};

use crate::arp;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A port is tried again after this long. One that has failed is tried sooner, since it may have
/// been mended.
const AGAIN_IF_SOUND: Duration = Duration::from_secs(60);
const AGAIN_IF_NOT: Duration = Duration::from_secs(5);
/// A CPU fails only if this many frames are lost, while those that the kernel sends are answered.
const TRIES: usize = 4;
const LONGEST_ROUND_TRIP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub(super) struct TriedPort {
    pub port: u8,
    pub mac: Mac,
    /// The interface that takes envelopes.
    pub edge: u32,
}

struct Record {
    tried: TriedPort,
    due: Instant,
    /// `None` until a trial has had a result.
    failed_cpus: Option<Vec<usize>>,
}

#[derive(Default)]
struct Records {
    by_ifindex: BTreeMap<u32, Record>,
    has_news: bool,
}

/// Its thread ends when this is dropped.
pub(super) struct CpuTrials(Arc<Mutex<Records>>);

fn lock(records: &Mutex<Records>) -> MutexGuard<'_, Records> {
    records.lock().unwrap_or_else(PoisonError::into_inner)
}

impl CpuTrials {
    pub(super) fn start() -> Result<Self> {
        let records = Arc::default();
        let netlink = Netlink::open()?;
        let shared = Arc::downgrade(&records);
        std::thread::Builder::new().name("trials".into()).spawn(move || run(&shared, &netlink))?;
        Ok(Self(records))
    }

    /// Has an interface tried, and returns the CPUs whose frames were lost when it last was.
    pub(super) fn failed_cpus(&self, ifindex: u32, tried: TriedPort) -> Vec<usize> {
        let fresh = || Record { tried, due: Instant::now(), failed_cpus: None };
        let mut records = lock(&self.0);
        let record = records.by_ifindex.entry(ifindex).or_insert_with(fresh);
        record.tried = tried;
        record.failed_cpus.clone().unwrap_or_default()
    }

    /// Has an interface tried again soon. A driver resets its link when its queues change.
    pub(super) fn doubt(&self, ifindex: u32) {
        lock(&self.0).by_ifindex.entry(ifindex).and_modify(|record| record.due = Instant::now());
    }

    pub(super) fn forget(&self, ifindex: u32) {
        lock(&self.0).by_ifindex.remove(&ifindex);
    }

    pub(super) fn take_news(&self) -> bool {
        std::mem::take(&mut lock(&self.0).has_news)
    }
}

fn run(shared: &Weak<Mutex<Records>>, netlink: &Netlink) {
    loop {
        std::thread::sleep(LOOK_EVERY);
        let Some(records) = shared.upgrade() else { return };
        let is_due = |(&ifindex, record): (&u32, &Record)| {
            (record.due <= Instant::now()).then_some((ifindex, record.tried))
        };
        let due: Vec<_> = lock(&records).by_ifindex.iter().filter_map(is_due).collect();
        for (ifindex, tried) in due {
            let outcome = Trial::prepare(netlink, ifindex, tried).and_then(|it| it.run());
            let Records { by_ifindex, has_news } = &mut *lock(&records);
            let Some(record) = by_ifindex.get_mut(&ifindex) else { continue };
            let is_sound = outcome.as_ref().is_some_and(Vec::is_empty);
            record.due = Instant::now() + if is_sound { AGAIN_IF_SOUND } else { AGAIN_IF_NOT };
            if outcome.is_some() && outcome != record.failed_cpus {
                if is_sound {
                    tracing::info!(ifindex, "what XDP sends arrives from every CPU");
                }
                *has_news |= !is_sound || record.failed_cpus.is_some();
                record.failed_cpus = outcome;
            }
        }
    }
}

struct Trial {
    socket: PacketSocket,
    ifindex: u32,
    edge: u32,
    neighbour: Ipv4Addr,
    request: Vec<u8>,
    in_envelope: Vec<u8>,
}

/// False for a CPU that is offline, or that the agent may not use.
fn move_to(cpu: usize) -> bool {
    let mut set = CpuSet::new();
    set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set)).is_ok()
}

impl Trial {
    /// `None` while the interface has no known IPv4 neighbour.
    fn prepare(netlink: &Netlink, ifindex: u32, tried: TriedPort) -> Option<Self> {
        let mut on_it = netlink.neighbours().ok()?.into_iter().filter(|it| it.ifindex == ifindex);
        let (neighbour, mac) = on_it.find_map(|it| match it.address {
            IpAddr::V4(address) => Some((address, it.mac)),
            IpAddr::V6(_) => None,
        })?;
        let request = arp::request(tried.mac, mac, neighbour);
        let in_envelope = [&envelope(tried.port)[..], &request].concat();
        let socket = PacketSocket::open(ARP).ok()?;
        Some(Self { socket, ifindex, edge: tried.edge, neighbour, request, in_envelope })
    }

    /// Returns the CPUs whose frames were lost. It is `None` if the neighbour does not steadily
    /// answer even what the kernel sends.
    fn run(&self) -> Option<Vec<usize>> {
        let usable = || (0..cpu_count()).filter(|&cpu| move_to(cpu));
        let by_kernel = || self.ask(self.ifindex, &self.request, LONGEST_ROUND_TRIP);
        let (control_cpu, round_trip) = usable().find_map(|cpu| Some((cpu, by_kernel()?)))?;
        let patience = 4 * round_trip + Duration::from_millis(20);
        let mut failed = Vec::new();
        'cpus: for cpu in usable() {
            for _ in 0..TRIES {
                if move_to(cpu) && self.ask(self.edge, &self.in_envelope, patience).is_some() {
                    continue 'cpus;
                }
                move_to(control_cpu);
                by_kernel().filter(|&time| time < patience)?;
            }
            failed.push(cpu);
        }
        Some(failed)
    }

    /// Returns how long the answer took.
    fn ask(&self, ifindex: u32, frame: &[u8], patience: Duration) -> Option<Duration> {
        let mut buffer = [0; 64];
        while self.socket.receive(&mut buffer).is_some() {}
        let sent = Instant::now();
        self.socket.send(ifindex, frame).ok()?;
        loop {
            while let Some((from, frame)) = self.socket.receive(&mut buffer) {
                if from == self.ifindex && arp::answer(frame, self.neighbour).is_some() {
                    return Some(sent.elapsed());
                }
            }
            let left = patience.checked_sub(sent.elapsed())?;
            _ = ppoll(
                &mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)],
                Some(left.into()),
                None,
            );
        }
    }
}
