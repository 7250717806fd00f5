//! Test packets to several addresses in turn, which any of the upstreams may receive.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sched::sched_getaffinity;
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use sidestep_linux::{Namespace, make_real_time};

use crate::measure::{keep_to, share_cpus};

const PORT: u16 = 40_000;
/// Above a daemon that converges, and below the agent's probes.
const PRIORITY: i32 = 40;
const LONGEST: Duration = Duration::from_secs(900);
const STRAGGLERS: Duration = Duration::from_millis(200);

pub(super) struct Sweep<'a> {
    addresses: &'a [IpAddr],
    /// For IPv4 and for IPv6.
    senders: [UdpSocket; 2],
    receivers: Vec<UdpSocket>,
}

/// What became of the packets to one address.
#[derive(Clone, Copy, Debug)]
pub struct Fate {
    pub address: IpAddr,
    pub lost: usize,
    /// From the last packet before the first loss to the first after the last, less one interval.
    /// `None` if the last packet was lost.
    pub outage: Option<Duration>,
    /// The number of the upstream that got the last packet.
    pub exit: Option<usize>,
    /// Between two of its packets as they were sent. A loss in that time would not have shown.
    pub longest_pause: Duration,
}

impl<'a> Sweep<'a> {
    pub(super) fn open(
        host: &Namespace,
        upstreams: &[Namespace],
        addresses: &'a [IpAddr],
    ) -> Result<Self> {
        let listen = |upstream: &Namespace| {
            let socket = upstream.run(|| Ok(UdpSocket::bind(("::", PORT))?))?;
            setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20))?;
            socket.set_nonblocking(true)?;
            Ok(socket)
        };
        Ok(Self {
            addresses,
            senders: host
                .run(|| Ok([UdpSocket::bind("0.0.0.0:0")?, UdpSocket::bind("[::]:0")?]))?,
            receivers: upstreams.iter().map(listen).collect::<Result<_>>()?,
        })
    }

    /// Sends a round each `interval` while `work` runs, and at least one.
    pub(super) fn during(
        &self,
        interval: Duration,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<Vec<Fate>> {
        let is_over = AtomicBool::new(false);
        // A cut keeps its CPU for as long as the kernel removes routes, and must not stop the sender.
        let usual = sched_getaffinity(Pid::from_raw(0))?;
        let (for_sender, for_work) = share_cpus(&usual).unzip();
        let (rounds, exits) = std::thread::scope(|scope| {
            let sender = scope.spawn(|| {
                keep_to(for_sender.as_ref());
                self.send(interval, &is_over)
            });
            keep_to(for_work.as_ref());
            let outcome = work();
            keep_to(Some(&usual));
            is_over.store(true, Ordering::Relaxed);
            outcome.map(|()| sender.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })?;
        let longest_pause = rounds.windows(2).map(|it| it[1] - it[0]).max().unwrap_or_default();
        let fate = |(position, &address)| {
            let exits: Vec<_> = exits[position..].iter().step_by(self.addresses.len()).collect();
            let [first, last] = [
                exits.iter().position(|it| it.is_none()),
                exits.iter().rposition(|it| it.is_none()),
            ];
            let outage = first.zip(last).map_or(Some(Duration::ZERO), |(first, last)| {
                Some(
                    (*rounds.get(last + 1)? - rounds[first.saturating_sub(1)])
                        .saturating_sub(interval),
                )
            });
            let exit = exits.last().and_then(|it| it.map(usize::from));
            let lost = exits.iter().filter(|it| it.is_none()).count();
            Fate { address, lost, outage, exit, longest_pause }
        };
        Ok(self.addresses.iter().enumerate().map(fate).collect())
    }

    /// Returns when each round began, and each packet's exit.
    fn send(&self, interval: Duration, is_over: &AtomicBool) -> (Vec<Instant>, Vec<Option<u8>>) {
        // Without it the figures are only noisier.
        _ = make_real_time(PRIORITY);
        let (started, mut rounds, mut exits) = (Instant::now(), Vec::new(), Vec::new());
        while rounds.is_empty() || !is_over.load(Ordering::Relaxed) && started.elapsed() < LONGEST {
            let round = Instant::now();
            rounds.push(round);
            for &address in self.addresses {
                let number = exits.len() as u64;
                exits.push(None);
                // An error counts as a loss.
                _ = self.senders[usize::from(address.is_ipv6())]
                    .send_to(&number.to_be_bytes(), (address, PORT));
            }
            self.receive(&mut exits);
            std::thread::sleep(interval.saturating_sub(round.elapsed()));
        }
        std::thread::sleep(STRAGGLERS);
        self.receive(&mut exits);
        (rounds, exits)
    }

    fn receive(&self, exits: &mut [Option<u8>]) {
        let mut number = [0; 8];
        for (upstream, socket) in (0..).zip(&self.receivers) {
            while socket.recv(&mut number).is_ok() {
                exits
                    .get_mut(u64::from_be_bytes(number) as usize)
                    .into_iter()
                    .for_each(|it| *it = Some(upstream));
            }
        }
    }
}
