//! The agent's one ordinary thread: it owns the sockets and timers, and drives the router.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use sidestep_dataplane_ebpf::frame::MESSAGES;
use sidestep_dataplane_ebpf::router::MAX_FRAME;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tonic::service::Routes;

use crate::operator::{self, SharedRouter, coverage};
use crate::ports::{Echoes, Watcher};
use crate::router::{Router, Shared};
use crate::slow::Punted;
use crate::xdp::CounterTable;
use crate::{Config, Probing, Reload, metrics, server};
use sidestep_linux::{Netlink, PacketSocket, read_sysctl};

/// Changes come in bursts, and the real-time thread has already dealt with what is urgent.
const SETTLING: Duration = Duration::from_millis(10);
/// How often advice that stands is checked against the kernel's routes.
const REVIEW: Duration = Duration::from_millis(50);
/// How often ports that are down are looked at, and a software switch is reminded of its ports.
const RETRY: Duration = Duration::from_millis(500);
/// The EtherType in which a software switch sends its reports.
const SWITCH_REPORTS: u16 = 0x88b6;
/// Frames handled before the other tasks get a turn.
const BATCH: usize = 64;

/// Runs until SIGTERM or SIGINT. The XDP program stays, and goes on forwarding.
pub(crate) fn run(config: Config) -> Result<()> {
    let router = Router::open(config)?;
    release_unused_memory();
    let (echoes, counters) = match router.store().program() {
        Some(program) => {
            (Echoes::Program(program.map("ECHOES")?), Some(CounterTable::new(program)?))
        }
        None => (Echoes::from_socket()?, None),
    };
    Watcher::spawn(router.port_states().clone(), echoes, counters, router.config().max_hold_down)?;
    sidestep_api::block_on(serve(Shared::new(router)))
}

/// Loading a program leaves megabytes behind.
pub(crate) fn release_unused_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

async fn serve(router: Shared) -> Result<()> {
    let mut tasks = JoinSet::new();
    start_tasks(&router, &mut tasks)?;
    if read_sysctl("ipv4/ip_forward") == Some(0) {
        tracing::warn!("net.ipv4.ip_forward is 0, so no IPv4 is forwarded to or from hosts");
    }
    let config = router.lock().config().clone();
    tasks.spawn(reload_on_hangup(config.reload.clone(), drop)?);
    serve_until_stopped(&config, router.clone(), server::routes(router), tasks).await
}

/// A file that cannot be read changes nothing.
pub(crate) fn reload_on_hangup<F: Fn(Probing)>(
    reload: Option<Reload>,
    apply: F,
) -> Result<impl Future<Output = Result<()>> + use<F>> {
    let hangups = reload.as_ref().map(|_| signal(SignalKind::hangup())).transpose()?;
    Ok(async move {
        let Some((reload, mut hangups)) = reload.zip(hangups) else {
            return std::future::pending().await;
        };
        while hangups.recv().await.is_some() {
            match reload() {
                Ok(probing) => {
                    apply(probing);
                    tracing::info!("the configuration file has been read again");
                }
                Err(error) => tracing::error!("the configuration stays as it was: {error:#}"),
            }
        }
        Ok(())
    })
}

/// Serves the API and the metrics beside `tasks`, until a signal comes or one of those ends.
pub(crate) async fn serve_until_stopped(
    config: &Config,
    router: impl SharedRouter,
    routes: Routes,
    mut tasks: JoinSet<Result<()>>,
) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let states = router.inspect(|it| it.ports().states().clone());
    let routes = operator::add_to(routes, router.clone());
    if let Some(address) = config.metrics {
        let read = move || {
            let router = router.clone();
            async move {
                let mut metrics = metrics::of(&router.status().await?);
                let coverage = router.inspect(|it| coverage::sum(it.name(), it.classes()));
                metrics::add_coverage(&mut metrics, &coverage);
                Ok(metrics)
            }
        };
        sidestep_api::metrics::serve(address, read).await?;
    }
    for address in &config.listen {
        sidestep_api::listen(address, config.tls.as_ref(), routes.clone(), &mut tasks).await?;
    }
    // This thread feeds the watchdog, so it need only ask after the one that probes.
    tokio::spawn(sidestep_api::systemd::supervise(move || states.is_watched()));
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
        | 1 << (libc::RTNLGRP_IPV6_RULE - 1)
        | 1 << (libc::RTNLGRP_IPV4_NETCONF - 1)
        | 1 << (libc::RTNLGRP_IPV6_NETCONF - 1);
    tasks.spawn(follow_kernel(shared.clone(), Netlink::subscribe(groups)?));
    tasks.spawn(keep_time(shared.clone()));
    tasks.spawn(take_frames(shared.clone(), PacketSocket::open(MESSAGES)?, Router::hear_message));
    let router = shared.lock();
    if let Some(program) = router.store().program() {
        tasks.spawn(take_punts(shared.clone(), program.map("PUNTS")?));
        let logger = aya_log::EbpfLogger::init_from_id(program.identity.id)?;
        tasks.spawn(when_readable(logger, |logger| {
            logger.flush();
            true
        }));
    } else {
        let reports = PacketSocket::open(SWITCH_REPORTS)?;
        tasks.spawn(take_frames(shared.clone(), reports, Router::hear_switch));
        tasks.spawn(count_repairs_in_switch(shared.clone()));
    }
    Ok(())
}

/// The history of failures needs a software switch's counters, which take a request to read.
async fn count_repairs_in_switch(shared: Shared) -> Result<()> {
    loop {
        sleep(2 * RETRY).await;
        if shared.lock().has_use_for_counters() {
            // A switch that is dead is reported elsewhere.
            _ = shared.ask_switch().await;
        }
    }
}

pub(crate) fn register<T: AsRawFd>(source: T, interest: Interest) -> Result<AsyncFd<T>> {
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
    let due = router.advice_due();
    let is_drained = work(&mut router);
    if router.advice_due() != due {
        router.port_states().changed.notify_one();
    }
    is_drained
}

async fn take_punts(shared: Shared, ring: RingBuf<MapData>) -> Result<()> {
    when_readable(ring, |ring| {
        with_advice(&shared, |router| {
            for _ in 0..BATCH {
                let Some(record) = ring.next() else { return true };
                if let Some(punted) = Punted::read(&record) {
                    router.handle_punt(punted);
                }
            }
            false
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
            for _ in 0..BATCH {
                let Some((ifindex, frame)) = socket.receive(&mut buffer) else { return true };
                handle(router, ifindex, frame);
            }
            false
        })
    })
    .await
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
        router.hear_kernel(std::iter::from_fn(|| notices.get_ref().change()));
        if router.write_routes() {
            router.port_states().changed.notify_one();
        }
    }
}

async fn keep_time(shared: Shared) -> Result<()> {
    let states = shared.lock().port_states().clone();
    let mut retried = Instant::now();
    loop {
        let nap = {
            let mut router = shared.lock();
            if retried.elapsed() >= RETRY {
                retried = Instant::now();
                router.retry();
            }
            router.report_ports();
            router.review_advice(false);
            let advice_due =
                router.advice_due().map(|due| due.saturating_duration_since(Instant::now()));
            let nap = advice_due.map_or(RETRY, |due| due.min(REVIEW));
            if router.write_routes() { Duration::ZERO } else { nap }
        };
        _ = tokio::time::timeout(nap, states.changed.notified()).await;
    }
}
