//! The agent's one ordinary thread: it owns the sockets and timers, and drives the router.

use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use sidestep_dataplane_ebpf::frame::MESSAGES;
use sidestep_dataplane_ebpf::router::MAX_FRAME;
use sidestep_linux::{Netlink, PacketSocket, read_sysctl};
use tokio::io::Interest;

use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::ports::{Echoes, Watcher};
use crate::router::{Router, Shared};
use crate::service::{
    NOTICES, register, release_unused_memory, reload_on_hangup, serve_until_stopped,
};
use crate::slow::Punted;
use crate::xdp::CounterTable;
use crate::{Config, server};

/// The kernel's notices gather for this long. They come in bursts, and the real-time thread has
/// already dealt with what is urgent.
const SETTLING: Duration = Duration::from_millis(10);
/// How often advice that stands is checked against the kernel's routes.
const REVIEW: Duration = Duration::from_millis(50);
/// How often ports that are down are looked at, and a software switch is reminded of its ports.
const RETRY: Duration = Duration::from_millis(500);
/// The EtherType in which a software switch sends its reports.
const SWITCH_REPORTS: u16 = 0x88b6;
/// This many frames are handled before the other tasks get a turn.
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
    let notices = register(notices, NOTICES)?;
    shared.lock().reconcile_ports();
    loop {
        let mut guard = notices.ready(NOTICES).await?;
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
