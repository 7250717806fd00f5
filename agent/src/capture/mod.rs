//! Captures all that crosses one of a router's interfaces.
//!
//! A packet socket sees only what passes the kernel. Where our XDP program runs, that copies all
//! that arrives and all that it sends itself, and the socket adds what the kernel sends.

mod pcap;
mod tap;

use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sidestep_linux::{Interface, Netlink, Sniffed, Sniffer, require_root, since_boot};

use self::pcap::Frame;
pub use self::pcap::{CaptureLimits, Pcap};
use self::tap::Tap;
use crate::interfaces::{is_own_veth, our_xdp_mode};

/// This many frames are taken from each source before they are put in order.
const BATCH: usize = 4096;
const NAP: Duration = Duration::from_millis(2);
/// How often it looks whether a new agent has replaced the program.
const REVIEW: Duration = Duration::from_millis(200);

pub struct Capture {
    netlink: Netlink,
    interface: Interface,
    sniffer: Sniffer,
    tap: Option<Tap>,
    missed: u64,
    /// An interface feeds one ring, so a second capture would take the first one's frames.
    _claim: UnixListener,
}

impl Capture {
    /// `None` if there is no such interface.
    pub fn open(name: &str) -> Result<Option<Self>> {
        let netlink = Netlink::open()?;
        let found = netlink.interfaces()?.into_iter().find(|interface| interface.name == name);
        let Some(interface) = found else { return Ok(None) };
        require_root("a capture")?;
        let claim =
            SocketAddr::from_abstract_name(format!("sidestep-capture-{}", interface.index))?;
        let claim = UnixListener::bind_addr(&claim).ok();
        let claim = claim.context("another capture of this interface is running; stop it first")?;
        let sniffer = Sniffer::open(&interface).context("cannot open a packet socket")?;
        let mut capture = Self { netlink, interface, sniffer, tap: None, missed: 0, _claim: claim };
        capture.follow_program().with_context(|| name.to_owned())?;
        Ok(Some(capture))
    }

    fn follow_program(&mut self) -> Result<()> {
        let is_port = our_xdp_mode(&self.interface).is_some() && !is_own_veth(&self.interface);
        let program = self.interface.program.map(|(id, _)| id).filter(|_| is_port);
        if let Some(outdated) = self.tap.take_if(|tap| Some(tap.program) != program) {
            self.missed += outdated.missed();
        }
        match (&self.tap, program) {
            (Some(tap), _) => tap.renew(),
            (None, Some(program)) => self.tap = Some(Tap::open(program, self.interface.index)?),
            (None, None) => {}
        }
        Ok(())
    }

    /// Returns how many frames were written, and how many came too fast to be.
    pub fn write(
        mut self,
        limits: CaptureLimits,
        to: &mut dyn Write,
        is_interrupted: impl Fn() -> bool,
    ) -> Result<(u64, u64)> {
        let mut pcap = Pcap::start(to, limits, self.interface.is_ethernet)?;
        let mut frames = Vec::new();
        let mut reviewed = Instant::now();
        loop {
            let is_last = pcap.is_over() || is_interrupted();
            // What is stamped after this may yet be overtaken by a frame from the other source.
            let until = pcap.boot + since_boot();
            let is_busy = self.receive(&mut frames, pcap.boot);
            frames.sort_by_key(|frame| frame.time);
            let ripe = frames.partition_point(|frame| frame.time <= until || is_last);
            frames.drain(..ripe).try_for_each(|it| pcap.add(it.time, it.length, &it.bytes))?;
            pcap.flush()?;
            if is_last {
                let missed = self.tap.as_ref().map_or(0, Tap::missed) + self.sniffer.take_missed();
                return Ok((pcap.written, self.missed + missed));
            }
            if reviewed.elapsed() >= REVIEW {
                reviewed = Instant::now();
                let interface = self.netlink.interface_named(&self.interface.name)?;
                let interface = interface.filter(|it| it.index == self.interface.index);
                self.interface = interface.context("the interface has gone")?;
                self.follow_program()?;
            }
            if !is_busy {
                std::thread::sleep(NAP);
            }
        }
    }

    /// Returns whether more may be waiting.
    fn receive(&mut self, frames: &mut Vec<Frame>, boot: Duration) -> bool {
        let before = frames.len();
        let mut sniffed = 0;
        frames.extend(std::iter::from_fn(|| self.tap.as_mut()?.receive(boot)).take(BATCH));
        let tapped = frames.len() - before;
        for Sniffed { time, is_outgoing, bytes } in
            std::iter::from_fn(|| self.sniffer.receive()).take(BATCH)
        {
            sniffed += 1;
            if is_outgoing || self.tap.is_none() {
                frames.push(Frame { time, length: bytes.len(), bytes });
            }
        }
        tapped.max(sniffed) == BATCH
    }
}
