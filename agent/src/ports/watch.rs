//! The real-time thread: turns carrier events and unanswered probes into liveness.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};
use sidestep_dataplane_ebpf::frame::{BFD_ECHO_PORT, IPV4};
use sidestep_dataplane_ebpf::router::{MAX_PORTS, liveness};

use super::detector::Detector;
use super::{Board, probe};
use sidestep_linux::{Netlink, PacketSocket, make_real_time};

const PRIORITY: i32 = 50;
/// With no port to probe, only new rules can bring work.
const IDLE: Duration = Duration::from_millis(20);

pub(crate) struct Watcher {
    board: Arc<Board>,
    links: Netlink,
    /// Beside a software switch there is no XDP program to count echoes.
    echoes: Option<PacketSocket>,
    max_hold: Duration,
    /// Each belongs to the port while it has this discriminator.
    detectors: Vec<Option<(u32, Detector)>>,
    buffer: Vec<u8>,
    frame: Vec<u8>,
}

impl Watcher {
    pub(crate) fn spawn(board: Arc<Board>, max_hold: Duration) -> Result<()> {
        let echoes = board.has_switch().then(|| PacketSocket::open(IPV4)).transpose()?;
        echoes
            .iter()
            .try_for_each(|socket| socket.keep_only(probe::UDP_PORT_OFFSET, BFD_ECHO_PORT))?;
        let watcher = Self {
            board,
            links: Netlink::subscribe(libc::RTMGRP_LINK)?,
            echoes,
            max_hold,
            detectors: vec![None; MAX_PORTS],
            buffer: vec![0; 2048],
            frame: Vec::new(),
        };
        std::thread::Builder::new().name("watch".into()).spawn(|| watcher.run())?;
        Ok(())
    }

    fn run(mut self) {
        if let Err(error) = make_real_time(PRIORITY) {
            tracing::warn!(%error, "no real-time priority: failover will be slower under load");
        }
        let mut due = Instant::now();
        loop {
            let interval = Duration::from_micros(self.board.interval_us.get().into());
            let has_probed = self.send_probes();
            // The probe that decides gets a quarter of an interval from when it really left.
            if self.is_any_in_doubt() {
                self.wait_until(Instant::now() + interval / 4);
                self.judge();
            }
            // After a stall, probes are not sent in a burst to catch up.
            due =
                (due + if has_probed { interval } else { IDLE }).max(Instant::now() + interval / 2);
            self.wait_until(due);
            self.judge();
        }
    }

    fn wait_until(&mut self, deadline: Instant) {
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            let mut events = [PollFd::new(self.links.as_fd(), PollFlags::POLLIN)];
            if ppoll(&mut events, Some(left.into()), None) == Ok(0) {
                return;
            }
            while let Some(notice) = self.links.notice(&mut self.buffer) {
                let Some((ifindex, has_carrier)) = read_carrier(notice) else { continue };
                let Some(number) = self.board.number_of(ifindex) else { continue };
                self.board.set_liveness(number, liveness::CARRIER, has_carrier);
                if let (false, Some((_, detector))) =
                    (has_carrier, &mut self.detectors[usize::from(number)])
                {
                    detector.fail(Instant::now());
                    self.board.set_liveness(number, liveness::ANSWERS, false);
                }
            }
        }
    }

    fn send_probes(&mut self) -> bool {
        let mut has_probed = false;
        for number in self.board.numbers() {
            let (port, slot) = (self.board.port(number), &mut self.detectors[usize::from(number)]);
            let (bits, discriminator) = (port.liveness.get(), port.discriminator.get());
            if port.faces_router.get() == 0 || bits & liveness::READY == 0 {
                *slot = None;
                continue;
            }
            slot.take_if(|(owner, _)| *owner != discriminator);
            let adopt = || {
                (
                    discriminator,
                    Detector::new(bits & liveness::ANSWERS != 0, port.echoes.get(), self.max_hold),
                )
            };
            let (_, detector) = slot.get_or_insert_with(adopt);
            let address = self.board.probe_addresses[usize::from(number)].get().into();
            probe::write(
                &mut self.frame,
                port,
                address,
                detector.is_up(),
                self.board.multiplier.get() as u8,
            );
            // A probe that the driver refuses is as lost as any, but a full socket is our own fault.
            let sent = self.board.socket.send(port.ifindex.get(), &self.frame);
            if !sent.is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock) {
                detector.note_sent();
            }
            has_probed = true;
        }
        has_probed
    }

    fn count_echoes(&mut self) {
        while let Some((ifindex, frame)) =
            self.echoes.as_ref().and_then(|s| s.receive(&mut self.buffer))
        {
            let port = self.board.number_of(ifindex).map(|number| self.board.port(number));
            if let Some(port) = port.filter(|port| probe::has_returned(frame, port)) {
                port.echoes.set(port.echoes.get().wrapping_add(1));
            }
        }
    }

    fn is_any_in_doubt(&self) -> bool {
        self.board.numbers().zip(&self.detectors).any(|(number, slot)| {
            let echoes = self.board.port(number).echoes.get();
            slot.as_ref().is_some_and(|(_, detector)| {
                detector.is_in_doubt(echoes, self.board.multiplier.get())
            })
        })
    }

    fn judge(&mut self) {
        self.count_echoes();
        let now = Instant::now();
        for (number, slot) in self.board.numbers().zip(&mut self.detectors) {
            let Some((_, detector)) = slot else { continue };
            detector.judge(now, self.board.port(number).echoes.get(), self.board.multiplier.get());
            self.board.set_liveness(number, liveness::ANSWERS, detector.is_up());
        }
    }
}

/// Reads only the fixed `ifinfomsg` header: parsing the attributes would be most of the outage.
fn read_carrier(notice: &[u8]) -> Option<(u32, bool)> {
    let word = |at: usize| Some(u32::from_ne_bytes(*notice.get(at..)?.first_chunk()?));
    let kind = u16::from_ne_bytes(*notice.get(4..)?.first_chunk()?);
    let wanted = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
    Some((word(20)?, kind == libc::RTM_NEWLINK && word(24)? & wanted == wanted))
}
