//! The agent's one ordinary thread: it owns the sockets and timers, and drives the router.

use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use sidestep_dataplane_ebpf::frame::MESSAGES;
use sidestep_dataplane_ebpf::router::{MAX_FRAME, Punt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::ports::{Echoes, Watcher};
use crate::router::Router;
use crate::xdp::CounterTable;
use crate::{Config, api, metrics};
use sidestep_linux::{Change, Netlink, PacketSocket, require_root};

/// Changes come in bursts, and the real-time thread has already dealt with what is urgent.
const SETTLING: Duration = Duration::from_millis(10);
/// How often advice that stands is checked against the kernel's routes.
const REVIEW: Duration = Duration::from_millis(50);
/// How often ports that are down are looked at, and a software switch is reminded of its ports.
const RETRY: Duration = Duration::from_millis(500);
/// The EtherType in which a software switch reports an expired TTL.
const SWITCH_REPORTS: u16 = 0x88b6;
/// Frames handled before the other tasks get a turn.
const BATCH: usize = 64;

#[derive(Clone)]
pub(crate) struct Shared(Arc<Mutex<Router>>);

impl Shared {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Router> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs until SIGTERM or SIGINT. The XDP program stays, and goes on forwarding.
pub fn run(config: Config) -> Result<()> {
    require_root("the agent")?;
    let router = Router::open(config)?;
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions. Loading parsed the kernel's BTF, megabytes of it.
    unsafe {
        libc::malloc_trim(0);
    }
    let (echoes, counters) = match router.tables.as_ref().map(|tables| &tables.program) {
        Some(program) => {
            (Echoes::Program(program.map("ECHOES")?), Some(CounterTable::new(program)?))
        }
        None => (Echoes::from_socket()?, None),
    };
    Watcher::spawn(router.board.clone(), echoes, counters, router.config.max_hold_down)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(serve(Shared(Arc::new(Mutex::new(router)))))
}

/// Takes the XDP program off the interfaces, and removes its pins and the saved rules.
pub fn detach(config: Config) -> Result<()> {
    require_root("detaching")?;
    Router::open(config)?.dismantle()
}

async fn serve(router: Shared) -> Result<()> {
    let mut tasks = JoinSet::new();
    start_tasks(&router, &mut tasks)?;
    let (listen, tls, metrics) = {
        let config = &router.lock().config;
        (config.listen.clone(), config.tls.clone(), config.metrics)
    };
    if let Some(address) = metrics {
        let listener = tokio::net::TcpListener::bind(address)
            .await
            .with_context(|| format!("cannot listen on {address}"))?;
        tokio::spawn(metrics::serve(listener, router.clone()));
    }
    for address in &listen {
        let listening =
            api::server::listen(address, tls.as_ref(), router.clone(), &mut tasks).await;
        listening.with_context(|| format!("cannot listen on {address}"))?;
        tracing::info!(%address, "listening");
    }
    if std::fs::read_to_string("/proc/sys/net/ipv4/ip_forward")
        .is_ok_and(|value| value.trim() == "0")
    {
        tracing::warn!("net.ipv4.ip_forward is 0, so packets cannot be delivered to hosts");
    }

    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        Some(ended) = tasks.join_next() => ended?,
    }
}

fn start_tasks(shared: &Shared, tasks: &mut JoinSet<Result<()>>) -> Result<()> {
    let groups = libc::RTMGRP_LINK
        | libc::RTMGRP_NEIGH
        | libc::RTMGRP_IPV4_IFADDR
        | libc::RTMGRP_IPV6_IFADDR
        | libc::RTMGRP_IPV4_ROUTE
        | libc::RTMGRP_IPV6_ROUTE
        | libc::RTMGRP_IPV4_RULE
        | 1 << (libc::RTNLGRP_IPV6_RULE - 1);
    tasks.spawn(follow_kernel(shared.clone(), Netlink::subscribe(groups)?));
    tasks.spawn(keep_time(shared.clone()));
    let router = shared.lock();
    if let Some(tables) = &router.tables {
        tasks.spawn(take_punts(shared.clone(), tables.program.map("PUNTS")?));
        tasks.spawn(take_frames(
            shared.clone(),
            PacketSocket::open(MESSAGES)?,
            Router::hear_message,
        ));
        let logger = aya_log::EbpfLogger::init_from_id(tables.program.identity.id)?;
        tasks.spawn(when_readable(logger, |logger| {
            logger.flush();
            true
        }));
    } else {
        tasks.spawn(take_frames(shared.clone(), PacketSocket::open(SWITCH_REPORTS)?, hear_switch));
    }
    Ok(())
}

fn register<T: AsRawFd>(source: T, interest: Interest) -> Result<AsyncFd<T>> {
    // SAFETY: each socket and ring here owns its descriptor, and keeps it open until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(source, interest) }
        .map_err(std::io::Error::from)?)
}

/// `read` says whether it has taken all that was waiting.
async fn when_readable<T: AsRawFd>(source: T, mut read: impl FnMut(&mut T) -> bool) -> Result<()> {
    let mut source = register(source, Interest::READABLE)?;
    loop {
        let mut guard = source.readable_mut().await?;
        if read(guard.get_inner_mut()) {
            guard.clear_ready();
        } else {
            tokio::task::yield_now().await;
        }
    }
}

/// Runs slow-path work, and wakes the timer if that left advice to repeat or to expire.
fn with_advice(shared: &Shared, work: impl FnOnce(&mut Router) -> bool) -> bool {
    let mut router = shared.lock();
    let due = router.exchange.next_due();
    let is_drained = work(&mut router);
    if router.exchange.next_due() != due {
        router.board.changed.notify_one();
    }
    is_drained
}

async fn take_punts(shared: Shared, ring: RingBuf<MapData>) -> Result<()> {
    when_readable(ring, |ring| {
        with_advice(&shared, |router| {
            (0..BATCH).any(|_| ring.next().map(|record| router.handle_record(&record)).is_none())
        })
    })
    .await
}

async fn take_frames(
    shared: Shared,
    socket: PacketSocket,
    handle: fn(&mut Router, u32, &[u8]),
) -> Result<()> {
    let mut buffer = vec![0; MAX_FRAME];
    when_readable(socket, |socket| {
        with_advice(&shared, |router| {
            (0..BATCH).any(|_| {
                socket
                    .receive(&mut buffer)
                    .map(|(ifindex, frame)| handle(router, ifindex, frame))
                    .is_none()
            })
        })
    })
    .await
}

fn hear_switch(router: &mut Router, ifindex: u32, report: &[u8]) {
    let is_from_a_port = router.board.number_of(ifindex).is_some();
    let expired = router.config.switch.as_ref().and_then(|switch| (switch.expired_frame)(report));
    if let (false, Some((_, frame))) = (is_from_a_port, expired) {
        router.handle_punt(Punt::TtlExpired, Some(0), 0, frame);
    }
}

async fn follow_kernel(shared: Shared, notices: Netlink) -> Result<()> {
    // A lost notice leaves the socket with an error to report, rather than with data.
    let notices = register(notices, Interest::READABLE | Interest::ERROR)?;
    shared.lock().reconcile_ports();
    loop {
        let mut guard = notices.ready(Interest::READABLE | Interest::ERROR).await?;
        sleep(SETTLING).await;
        guard.clear_ready();
        let mut router = shared.lock();
        let mut concerns_ports = false;
        while let Some(change) = notices.get_ref().change() {
            concerns_ports |= !matches!(change, Change::Route(_));
            router.ports.interfaces.iter_mut().for_each(|interfaces| interfaces.hear(change));
        }
        if concerns_ports {
            router.reconcile_ports();
        }
        if router.write_routes() {
            router.board.changed.notify_one();
        }
    }
}

async fn keep_time(shared: Shared) -> Result<()> {
    let board = shared.lock().board.clone();
    let mut retried = Instant::now();
    loop {
        let nap = {
            let mut router = shared.lock();
            if retried.elapsed() >= RETRY {
                retried = Instant::now();
                if router.ports.need_another_look() {
                    router.ports.reconcile();
                }
            }
            router.report_ports();
            router.review_advice(false);
            let advice_due =
                router.exchange.next_due().map(|due| due.saturating_duration_since(Instant::now()));
            let nap = advice_due.map_or(RETRY, |due| due.min(REVIEW));
            if router.write_routes() { Duration::ZERO } else { nap }
        };
        _ = tokio::time::timeout(nap, board.changed.notified()).await;
    }
}
