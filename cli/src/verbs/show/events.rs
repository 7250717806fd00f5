//! `show events`: prints the agents' events as they happen.

use std::io::Write;

use anyhow::{Context, Result};
use sidestep_api::agent::{self as api, Empty, Event, EventKind};
use tokio::task::JoinSet;

use crate::Finding;
use crate::agents::{Agents, complain};
use crate::output::Output;
use crate::units::time_of_day;

/// Ends when the last agent has gone.
pub(super) async fn follow(agents: Agents, out: &mut Output) -> Result<Finding> {
    let (sender, mut events) = tokio::sync::mpsc::channel(256);
    let mut watchers = JoinSet::new();
    for (name, address) in agents.addresses {
        let (sender, tls) = (sender.clone(), agents.tls.clone());
        watchers.spawn(async move {
            let watch = async {
                let mut client = api::connect(&address, tls.as_ref()).await?;
                let mut stream = client.watch(Empty {}).await?.into_inner();
                while let Ok(Some(event)) = stream.message().await {
                    sender.send(event).await?;
                }
                anyhow::bail!("the agent has gone")
            };
            watch.await.context(name).unwrap_or_else(|error: anyhow::Error| complain(&error))
        });
    }
    drop(sender);
    while let Some(event) = events.recv().await {
        if out.is_json() {
            out.json(&event)?;
        } else {
            writeln!(out, "{}", event_line(&event))?;
        }
        out.flush()?;
    }
    Ok(Finding::Faulty)
}

fn event_line(event: &Event) -> String {
    let time = time_of_day(event.unix_us);
    let detail = match (event.what(), &event.failed[..]) {
        (EventKind::Ports, []) => "none failed".into(),
        (EventKind::Ports, failed) => format!("failed: {}", failed.join(" ")),
        _ => event.detail.clone(),
    };
    let parts = [&time, &event.router, &event.kind, &event.interface, &detail];
    let parts: Vec<_> = parts
        .into_iter()
        .filter(|part| !part.is_empty())
        .map(|part| part.replace(char::is_control, "?"))
        .collect();
    parts.join("  ")
}
