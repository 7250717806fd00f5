//! With no controller: the kernel forwards, and our programs act only on a dead next hop.
//!
//! `sidestep-routing` decides. The files here bring it the kernel's notices and a daemon's answers,
//! and carry out its changes. `protector` joins them, and this file owns the sockets and the clock.

mod dismantle;
mod hooks;
mod index;
mod labelled_probes;
mod last_resorts;
mod lease;
mod lower;
mod maps;
mod notices;
mod own_routes;
mod policy;
mod preview;
mod protector;
mod relay;
#[cfg(any(test, feature = "rig"))]
pub(crate) mod rig;
mod route;
mod server;
mod shared;

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;

use sidestep_linux::Netlink;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc::{Receiver, UnboundedReceiver, unbounded_channel};
use tokio::task::JoinSet;

pub(crate) use self::dismantle::dismantle;
pub use self::lease::keep_routes;

pub(crate) use self::preview::{classes, preview};
use self::protector::Protector;
use self::shared::Shared;
use crate::bmp::{Batch, Listener};
use crate::follow::Report;
use crate::service::{
    NOTICES, register, release_unused_memory, reload_on_hangup, serve_until_stopped,
};
use crate::store::Files;
use crate::{Config, Protecting};

/// This many datagrams of notices are read before the other work gets a turn.
const BATCH: usize = 2048;
const BATCHES_OF_PATHS: usize = 4;

/// Runs until SIGTERM or SIGINT. The programs stay, for what only they can forward.
pub(crate) fn run(config: Config, protecting: Protecting) -> Result<()> {
    let _only_agent = Files::open(&config.state_dir)?;
    std::fs::create_dir_all(&config.run_dir)?;
    let config = Arc::new(config);
    // The subscription starts before the first dump, so that no change falls between the two.
    let notices = Netlink::follow_fib()?;
    let (reports, from_daemon) = unbounded_channel();
    let (listener, from_bgp) = Listener::start(&protecting)?;
    // We keep a sender even with no daemon, since a wait on a closed channel returns at once.
    let protector = Protector::open(config.clone(), protecting, reports.clone(), listener)?;
    let shared = Shared::new(protector);
    release_unused_memory();

    let router = shared.clone();
    let served = sidestep_api::block_on(async move {
        let mut tasks = JoinSet::new();
        tasks.spawn(follow(router.clone(), notices, from_daemon, from_bgp));
        let for_reload = router.clone();
        let reconfigure = move |probing| for_reload.lock().set_probing(probing);
        tasks.spawn(reload_on_hangup(config.reload.clone(), reconfigure)?);
        serve_until_stopped(&config, router.clone(), server::routes(router), tasks).await
    });
    shared.lock().stop();
    served
}

async fn follow(
    shared: Shared,
    notices: Netlink,
    mut from_daemon: UnboundedReceiver<Report>,
    mut from_bgp: Receiver<Batch>,
) -> Result<()> {
    let notices = register(notices, NOTICES)?;
    let firewall = Netlink::follow_firewall().map(|it| register(it, NOTICES)).transpose()?;
    let states = shared.lock().port_states().clone();
    let mut reports = Vec::new();
    let mut paths = Vec::new();
    loop {
        let due = {
            let mut protector = shared.lock();
            let _turn = protector.begin_turn();
            reports.drain(..).for_each(|report| protector.hear_daemon(report));
            paths.drain(..).flatten().for_each(|event| protector.hear_bgp(event));
            let is_drained =
                notices.get_ref().take_fib_notices(BATCH, |it| protector.hear_kernel(it));
            if firewall.as_ref().is_some_and(|socket| discard_notices(socket.get_ref())) {
                protector.survey_soon();
            }
            let due = protector.work(is_drained);
            if is_drained { due } else { Instant::now() }
        };
        tokio::select! {
            () = arrival(Some(&notices)) => {}
            () = arrival(firewall.as_ref()) => {}
            _ = from_daemon.recv_many(&mut reports, BATCH) => {}
            _ = from_bgp.recv_many(&mut paths, BATCHES_OF_PATHS) => {}
            () = states.changed.notified() => {}
            () = wait_until(due) => {}
        }
    }
}

/// Returns whether there were any.
fn discard_notices(socket: &Netlink) -> bool {
    std::iter::from_fn(|| socket.notice(&mut []).map(drop)).count() > 0
}

async fn arrival(socket: Option<&AsyncFd<Netlink>>) {
    match socket {
        Some(socket) => {
            socket.ready(NOTICES).await.iter_mut().for_each(|guard| guard.clear_ready())
        }
        None => std::future::pending().await,
    }
}

/// A timer would round a wait of nothing up to a millisecond.
async fn wait_until(due: Instant) {
    if due <= Instant::now() {
        tokio::task::yield_now().await
    } else {
        tokio::time::sleep_until(due.into()).await
    }
}
