//! Listens for the BMP feed in which a BGP daemon tells of its paths. Nothing is ever sent back.

mod bytes;
mod feed;
mod restart;
mod samples;
#[cfg(test)]
mod tests;
mod unresolved;
mod update;

use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use sidestep_api::agent::Bmp;
use sidestep_routing::bgp::Event;
use tokio::sync::mpsc::{Receiver, Sender, channel};

use self::feed::Feed;
use self::restart::Restart;
use self::samples::Samples;
use self::unresolved::Unresolved;
use crate::trouble::Trouble;
use crate::{Protecting, RoutingDaemon};

const MOST_FEEDS: u32 = 4;
/// Once this many batches are waiting, the reader stops, and TCP holds the daemon back.
const MOST_BATCHES: usize = 16;
/// The buffer is large because FRR's own queue grows while TCP holds it back, and a long queue
/// slows its convergence.
const SOCKET_BYTES: usize = 16 << 20;
/// Updates gather for this long, since each wake-up costs more than many of them.
const PAUSE: Duration = Duration::from_millis(5);
/// A daemon has this long for its first message, so that idle connections cannot keep a real feed
/// out.
const FIRST_MESSAGE: Duration = Duration::from_secs(10);

/// The events of one read.
pub(crate) type Batch = Vec<Event>;

#[derive(Clone)]
pub(crate) struct Listener {
    address: Option<SocketAddr>,
    /// The folder of FRR's vty sockets.
    frr: Option<PathBuf>,
    counts: Arc<Counts>,
    batches: Sender<Batch>,
    /// What a restarted feed has left for the next one.
    handed_on: Arc<Mutex<Unresolved>>,
}

enum End {
    Closed,
    Restarted,
}

#[derive(Default)]
struct Counts {
    feeds: AtomicU32,
    peers: AtomicU32,
    updates: AtomicU64,
}

impl Listener {
    /// If no address is configured, the receiver never gets a batch.
    pub(crate) fn start(protecting: &Protecting) -> Result<(Self, Receiver<Batch>)> {
        let (batches, received) = channel(MOST_BATCHES);
        let frr = match &protecting.daemon {
            Some(RoutingDaemon::Frr(folder)) => Some(folder.clone()),
            _ => None,
        };
        let (counts, handed_on) = Default::default();
        let listener = Self { address: protecting.bmp, frr, counts, batches, handed_on };
        if let Some(address) = protecting.bmp {
            let socket = TcpListener::bind(address)
                .with_context(|| format!("cannot listen for BMP on {address}"))?;
            setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BYTES)
                .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BYTES))?;
            let shared = listener.clone();
            std::thread::Builder::new().name("bmp".into()).spawn(move || shared.accept(&socket))?;
        }
        Ok((listener, received))
    }

    pub(crate) fn status(&self) -> Option<Bmp> {
        let Counts { feeds, peers, updates } = &*self.counts;
        let feeds = feeds.load(Relaxed);
        let peers = peers.load(Relaxed);
        let updates = updates.load(Relaxed);
        Some(Bmp { address: self.address?.to_string(), feeds, peers, updates })
    }

    fn accept(&self, socket: &TcpListener) {
        let mut trouble = Trouble::default();
        for (number, stream) in (0..=u32::MAX).cycle().zip(socket.incoming()) {
            let started = stream.map_err(Into::into).and_then(|stream| {
                anyhow::ensure!(
                    self.counts.feeds.load(Relaxed) < MOST_FEEDS,
                    "there are {MOST_FEEDS} already"
                );
                let shared = self.clone();
                let thread = std::thread::Builder::new().name("bmp-feed".into());
                self.counts.feeds.fetch_add(1, Relaxed);
                let spawned = thread.spawn(move || shared.serve(number, stream));
                Ok(spawned.inspect_err(|_| _ = self.counts.feeds.fetch_sub(1, Relaxed))?)
            });
            if trouble.note("a BMP feed is refused", started).is_none() {
                std::thread::sleep(10 * PAUSE);
            }
        }
    }

    fn serve(&self, number: u32, stream: TcpStream) {
        let from = stream.peer_addr().map_or(String::new(), |it| it.to_string());
        tracing::info!(from, "a BMP feed has begun");
        let mut peers = 0;
        match self.follow(Feed::new(number), stream, &mut peers) {
            Ok(End::Closed) => {
                tracing::warn!(from, "a BMP feed has ended; its backups will age out")
            }
            Ok(End::Restarted) => tracing::info!(
                from,
                "a BMP feed is restarted, as FRR's misses updates when a peer goes or comes"
            ),
            Err(error) => tracing::warn!(from, "a BMP feed is dropped: {error:#}"),
        }
        // A send fails only while the agent is stopping.
        _ = self.batches.blocking_send(vec![Event::FeedEnded(number)]);
        self.counts.peers.fetch_sub(peers, Relaxed);
        self.counts.feeds.fetch_sub(1, Relaxed);
    }

    /// Returns what was handed on before.
    fn hand_on(&self, unresolved: Unresolved) -> Unresolved {
        let mut handed_on = self.handed_on.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut handed_on, unresolved)
    }

    fn follow(&self, mut feed: Feed, mut stream: TcpStream, peers: &mut u32) -> Result<End> {
        // A feed from another machine may end without a word.
        setsockopt(&stream, sockopt::KeepAlive, &true)?;
        setsockopt(&stream, sockopt::TcpKeepIdle, &10)?;
        setsockopt(&stream, sockopt::TcpKeepInterval, &2)?;
        stream.set_read_timeout(Some(FIRST_MESSAGE))?;
        stream.peek(&mut [0]).context("it sends nothing")?;
        let mut buffer = vec![0; 64 << 10];
        let mut samples = Samples::default();
        let mut restart = Restart::new(Instant::now());
        let mut unresolved = self.hand_on(Unresolved::default());
        loop {
            let for_unresolved = unresolved.due().map(|due| due.max(restart.earliest()));
            let due = restart.due.into_iter().chain(for_unresolved).min();
            let left = due.map(|due| due.saturating_duration_since(Instant::now()));
            if left == Some(Duration::ZERO) {
                unresolved.note_restart(Instant::now());
                self.hand_on(unresolved);
                return Ok(End::Restarted);
            }
            stream.set_read_timeout(left)?;
            let length = match stream.read(&mut buffer) {
                Ok(0) => return Ok(End::Closed),
                Err(error)
                    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) =>
                {
                    continue;
                }
                read => read?,
            };
            let mut events = Vec::new();
            feed.read(&buffer[..length], &mut events)?;
            let before = std::mem::replace(peers, feed.peer_count() as u32);
            self.counts.peers.fetch_add(peers.wrapping_sub(before), Relaxed);
            self.counts.updates.fetch_add(events.len() as u64, Relaxed);
            if feed.is_frr {
                restart.hear(Instant::now(), &events);
                unresolved.hear(Instant::now(), &events);
            }
            let frr = self.frr.as_ref().filter(|_| feed.is_frr);
            let due = frr.map(|folder| (folder, samples.due(&events)));
            self.batches.blocking_send(events)?;
            if let Some((folder, due)) = due.filter(|(_, due)| !due.is_empty()) {
                self.batches.blocking_send(samples.ask(folder, due))?;
            }
            if length < buffer.len() / 4 {
                std::thread::sleep(PAUSE);
            }
        }
    }
}
