//! What an agent of either kind does as a process: it serves its API, and heeds signals.

use std::os::fd::AsRawFd;

use anyhow::Result;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;
use tonic::service::Routes;

use crate::operator::{self, SharedRouter, coverage};
use crate::{Config, Probing, Reload, metrics};

/// What to wait for on a netlink socket. A lost notice leaves it with an error, and not with data.
pub(crate) const NOTICES: Interest = Interest::READABLE.add(Interest::ERROR);

/// Loading a program leaves megabytes behind.
pub(crate) fn release_unused_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Reads the configuration file again at each SIGHUP. A file that cannot be read changes nothing.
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
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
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
    // This thread feeds the watchdog, which shows that it runs. So only the thread that probes
    // needs a check.
    tokio::spawn(sidestep_api::systemd::supervise(move || states.is_watched()));
    tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        Some(ended) = tasks.join_next() => ended?,
    }
}

pub(crate) fn register<T: AsRawFd>(source: T, interest: Interest) -> Result<AsyncFd<T>> {
    // SAFETY: each socket and ring here owns its descriptor, and keeps it open until it is dropped.
    Ok(unsafe { AsyncFd::register_with_interest(source, interest) }
        .map_err(std::io::Error::from)?)
}
