//! What wakes the thread that runs the core.

use std::sync::mpsc::Sender;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use crate::core::Event;

pub(super) enum Input {
    Event(Event),
    /// The topology is to be read again, on SIGHUP or at the core's request.
    Reload,
    /// The controller is to stop, once it has finished any rollout.
    Terminate,
    ServerEnded(Result<()>),
}

pub(super) fn forward_signals(inbox: &Sender<Input>) -> Result<()> {
    let stop: fn() -> Input = || Input::Terminate;
    for (kind, input) in [
        (SignalKind::terminate(), stop),
        (SignalKind::interrupt(), stop),
        (SignalKind::hangup(), || Input::Reload),
    ] {
        let (mut signals, inbox) = (signal(kind)?, inbox.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() && inbox.send(input()).is_ok() {}
        });
    }
    Ok(())
}
