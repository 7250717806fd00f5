//! Runs the core: gives it the time and the news, and carries out its actions.
//!
//! The core has the calling thread, and the connections have another. So leases are renewed, and
//! the status is served, even while a large network is planned.

mod input;
mod server;
mod session;

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use sidestep_api::controller::Phase;
use sidestep_api::{Address, systemd};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use self::input::{Input, forward_signals};
use self::server::Published;
#[cfg(test)]
pub(crate) use self::session::{OBSERVE_EVERY, RENEW_EVERY};
use self::session::{Order, Session};
use crate::core::{Action, Core, Event, SessionId, Settings};
use crate::{Config, SOCKET};

/// The core is woken at least this often, to show the watchdog that it is not stuck.
const LONGEST_REST: Duration = Duration::from_secs(1);

struct Driver {
    config: Config,
    started: Instant,
    runtime: Handle,
    inbox: Sender<Input>,
    sessions: HashMap<SessionId, mpsc::UnboundedSender<Order>>,
    published: Published,
}

/// A newer controller has taken over.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Superseded(String);

/// Runs until SIGTERM or SIGINT. Unless it is a standby, also until a newer controller takes over.
pub fn run(config: Config) -> Result<()> {
    let runtime = sidestep_api::runtime()?;
    let (inbox, inputs) = channel();
    // The first plan may take a while, so the signals are caught before it. Until they are, SIGHUP
    // ends the process.
    runtime.block_on(async { forward_signals(&inbox) })?;
    let settings = Settings {
        election_id: (!config.standby).then_some(config.election_id),
        seed: fastrand::u64(..),
        has_tls: config.tls.is_some(),
        reconverge: config.reconverge,
        drain: config.drain,
        once: config.once,
    };
    let core = Core::new(settings, (config.load)()?)?;
    let published = Published::new(core.status());
    let servers = runtime.block_on(serve(&config, &published))?;

    let driver = Driver {
        config,
        started: Instant::now(),
        runtime: runtime.handle().clone(),
        inbox: inbox.clone(),
        sessions: HashMap::new(),
        published,
    };
    let (is_running, has_ended) = oneshot::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(|| runtime.block_on(watch_servers(servers, inbox, has_ended)));
        // Dropping it at the end of this scope stops the other thread.
        let _is_running = is_running;
        driver.drive(core, &inputs)
    })
}

async fn serve(config: &Config, published: &Published) -> Result<JoinSet<Result<()>>> {
    let mut servers = JoinSet::new();
    for address in &config.listen {
        sidestep_api::listen(address, config.tls.as_ref(), published.routes(), &mut servers)
            .await?;
    }
    if !config.once && !config.listen.iter().any(|address| matches!(address, Address::Unix(_))) {
        // The usual socket is optional, since a controller may lack the privilege for it, and one
        // machine may run two.
        _ = std::path::Path::new(SOCKET).parent().map(std::fs::create_dir_all);
        let usual = Address::Unix(SOCKET.into());
        if let Err(error) =
            sidestep_api::listen(&usual, None, published.routes(), &mut servers).await
        {
            tracing::warn!("{error:#}; for `show plan`, name another socket with --listen");
        }
    }
    if let Some(address) = config.metrics {
        let published = published.clone();
        let read = move || std::future::ready(Ok(published.metrics()));
        sidestep_api::metrics::serve(address, read).await?;
    }
    let published = published.clone();
    tokio::spawn(systemd::supervise(move || published.is_current()));
    Ok(servers)
}

async fn watch_servers(
    mut servers: JoinSet<Result<()>>,
    inbox: Sender<Input>,
    mut has_ended: oneshot::Receiver<()>,
) {
    tokio::select! {
        Some(ended) = servers.join_next() => {
            _ = inbox.send(Input::ServerEnded(ended.unwrap_or_else(|panic| Err(panic.into()))));
        }
        _ = &mut has_ended => {}
    }
}

impl Driver {
    fn drive(mut self, mut core: Core, inputs: &Receiver<Input>) -> Result<()> {
        let (mut events, mut is_stopping) = (Vec::new(), false);
        loop {
            let now = self.started.elapsed();
            let actions = core.handle(now, events.drain(..));
            let status = core.status();
            let is_idle = status.phase() == Phase::Idle;
            self.published.set_status(status);
            for action in actions {
                if let Some(end) = self.carry_out(action) {
                    return end;
                }
            }
            // A rollout in hand is finished first.
            if is_stopping && is_idle {
                ensure!(!self.config.once, "stopped before the plan was in place");
                return Ok(());
            }
            let rest = core
                .wakes_at(now)
                .map_or(LONGEST_REST, |time| time.saturating_sub(self.started.elapsed()));
            let first =
                inputs.recv_timeout(rest.min(LONGEST_REST)).unwrap_or(Input::Event(Event::Tick));
            for input in [first].into_iter().chain(inputs.try_iter()) {
                match input {
                    Input::Event(event) => events.push(event),
                    Input::Reload => events.push(Event::Reloaded((self.config.load)())),
                    Input::Terminate => is_stopping = true,
                    Input::ServerEnded(end) => return end,
                }
            }
        }
    }

    /// Returns how the run ends, if it does.
    fn carry_out(&mut self, action: Action) -> Option<Result<()>> {
        match action {
            Action::Open { session: id, target, claim } => {
                let (orders, received) = mpsc::unbounded_channel();
                let session = Session {
                    id,
                    target,
                    tls: self.config.tls.clone(),
                    inbox: self.inbox.clone(),
                    started: self.started,
                };
                self.runtime.spawn(session.run(claim, received));
                self.sessions.insert(id, orders);
            }
            // A session that has ended takes no more orders, and the core is about to hear of that.
            Action::Take(id, step) => _ = self.sessions.get(&id)?.send(Order::Take(step)),
            Action::Close { session, release } => {
                _ = self.sessions.remove(&session)?.send(Order::Close { release })
            }
            Action::Reload => _ = self.inbox.send(Input::Reload),
            Action::Report(event) => self.published.report(event),
            Action::GiveWay(why) => return Some(Err(Superseded(why).into())),
            Action::Exit(end) => return Some(end.map_err(|why| anyhow!(why))),
        }
        None
    }
}
