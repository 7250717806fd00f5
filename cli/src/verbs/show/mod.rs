mod plan;
mod tables;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_api::agent::{self as api, Client, Empty, Status};
use sidestep_api::{Address, Tls};
use sidestep_lab::Lab;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::read;
use sidestep_planner::topology::Topology;
use tokio::task::JoinSet;

use super::agent::{RUN_DIR, load_tls};
use crate::output::Output;
use crate::{Finding, bad_request, select};

const PATIENCE: Duration = Duration::from_secs(10);

/// Ask running routers for their ports, rules, counters, active repairs, hitless paths or events, or a controller for its plan
///
/// With none of --lab, --agent and --topology, it asks the agent on this machine. `plan` asks the
/// controller of a --lab, the one at --controller, or the one on this machine.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo sidestep show ports --lab demo
  sidestep show events --topology network.toml --tls certs/controller")]
pub(crate) struct Args {
    what: What,
    /// Ask the routers of this lab
    #[arg(long, group = "whom")]
    lab: Option<String>,
    /// Ask the agent at this address: unix:PATH or HOST:PORT
    #[arg(long, group = "whom", value_name = "ADDRESS")]
    agent: Option<Address>,
    /// For `plan`, ask the controller at this address: unix:PATH or HOST:PORT
    #[arg(long, group = "whom", value_name = "ADDRESS")]
    controller: Option<Address>,
    /// Ask the agents that this topology names
    #[arg(long, group = "whom", value_name = "FILE")]
    topology: Option<String>,
    /// Ask only this router of the lab or topology
    #[arg(long = "router", value_name = "R", conflicts_with = "agent")]
    routers: Vec<String>,
    /// The controller's certificates, for TCP
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum What {
    Ports,
    Rules,
    /// Drops by reason, and packets pushed, delivered and passed on
    Counters,
    /// Failover entries of ports that are down, and what neighbours have said
    Repairs,
    /// Each hitless policy's two paths, at its ingress and its egress
    Hitless,
    /// Port, rule and message events as they happen, until Ctrl-C
    Events,
    /// The controller's state: its plan, the links that are down, and the routers not reached
    Plan,
}

struct Answer {
    status: Status,
    rules: Option<RouterRules>,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<Finding> {
        let tls = load_tls(self.tls.as_deref())?;
        if self.what == What::Plan {
            return plan::show(&self.controller()?, tls.as_ref(), out);
        }
        let agents = self.agents()?;
        if tls.is_none() && agents.iter().any(|(_, address)| matches!(address, Address::Tcp(..))) {
            return Err(bad_request(
                "an agent on TCP needs --tls, with the controller's certificates",
            ));
        }
        let runtime = sidestep_api::runtime()?;
        if self.what == What::Events {
            return runtime.block_on(follow(agents, tls, out));
        }
        let with_rules = matches!(self.what, What::Rules | What::Repairs);
        let asking = agents.into_iter().map(|(name, address)| {
            let tls = tls.clone();
            runtime.spawn(async move {
                let answer =
                    async { ask(api::connect(&address, tls.as_ref()).await?, with_rules).await };
                tokio::time::timeout(PATIENCE, answer)
                    .await
                    .unwrap_or_else(|late| Err(late.into()))
                    .context(name)
            })
        });
        let (mut answers, mut finding) = (Vec::new(), Finding::Sound);
        for task in asking.collect::<Vec<_>>() {
            match runtime.block_on(task)? {
                Ok(answer) => answers.push(answer),
                Err(error) => finding = complain(&error),
            }
        }
        self.print(&answers, out)?;
        Ok(finding)
    }

    fn controller(&self) -> Result<Address> {
        if self.agent.is_some() || self.topology.is_some() || !self.routers.is_empty() {
            return Err(bad_request("`show plan` asks a controller: pass --lab or --controller"));
        }
        match (&self.lab, &self.controller) {
            (Some(lab), _) => Ok(Lab::open(lab)?.controller_address()),
            (None, Some(address)) => Ok(address.clone()),
            (None, None) => Ok(Address::Unix(sidestep_controller::SOCKET.into())),
        }
    }

    /// Each agent's name for messages, and its address.
    fn agents(&self) -> Result<Vec<(String, Address)>> {
        if self.controller.is_some() {
            return Err(bad_request("--controller is for `show plan`"));
        }
        let topology: Topology = match (&self.lab, &self.topology) {
            (Some(lab), _) => Lab::open(lab)?.topology().clone(),
            (_, Some(file)) => read::load(file, &read::Options::default())?.topology,
            _ if self.routers.is_empty() => {
                let local = || Address::Unix(Path::new(RUN_DIR).join("agent.sock"));
                let name = if self.agent.is_some() {
                    "the agent"
                } else {
                    "this machine's agent (for a lab, pass --lab)"
                };
                return Ok(vec![(name.into(), self.agent.clone().unwrap_or_else(local))]);
            }
            _ => return Err(bad_request("--router needs --lab or --topology")),
        };
        let named = self
            .routers
            .iter()
            .map(|name| select::router(&topology, name))
            .collect::<Result<Vec<_>>>()?;
        let routers = topology
            .routers
            .iter()
            .enumerate()
            .filter(|(id, _)| named.is_empty() || named.contains(id));
        let address = |router: &sidestep_planner::topology::Router| {
            let address = router.agent.as_ref().ok_or_else(|| {
                bad_request(format!("router {:?} has no `agent` address", router.name))
            })?;
            Ok((router.name.clone(), address.parse().map_err(bad_request)?))
        };
        routers.map(|(_, router)| address(router)).collect()
    }

    fn print(&self, answers: &[Answer], out: &mut Output) -> Result<()> {
        if !out.is_json() {
            return out.table(&match self.what {
                What::Rules => tables::rules(answers),
                What::Counters => tables::counters(answers),
                What::Repairs => tables::repairs(answers),
                What::Hitless => tables::hitless(answers),
                What::Ports | What::Events | What::Plan => tables::ports(answers),
            });
        }
        let by_name = |counters: &[api::Counter]| {
            counters
                .iter()
                .map(|c| (c.name.clone(), json!(c.packets)))
                .collect::<serde_json::Map<_, _>>()
        };
        let one = |answer @ Answer { status, rules }: &Answer| match self.what {
            What::Rules => {
                json!({"router": status.router, "version": status.version, "settled": status.settled, "rules": rules})
            }
            What::Counters => {
                json!({"router": status.router, "drops": by_name(&status.drops), "counters": by_name(&status.counters),
                    "coverage": status.coverage, "bmp": status.bmp})
            }
            What::Repairs => {
                let failover: Vec<_> = answer.active_failover().collect();
                let mut repairs =
                    json!({"router": status.router, "failover": failover, "advice": status.advice});
                let groups: Vec<_> = answer.active_groups().collect();
                if !groups.is_empty() {
                    repairs["groups"] = json!(groups);
                }
                repairs
            }
            What::Hitless => json!({"router": status.router, "hitless": status.hitless}),
            What::Ports | What::Events | What::Plan => {
                json!({"router": status.router, "ports": status.ports})
            }
        };
        out.json(&json!({"routers": answers.iter().map(one).collect::<Vec<_>>()}))
    }
}

fn complain(error: &anyhow::Error) -> Finding {
    tracing::warn!("{error:#}");
    Finding::Faulty
}

async fn ask(mut client: Client, with_rules: bool) -> Result<Answer> {
    let status = client.get_status(Empty {}).await?.into_inner();
    let rules = if with_rules { client.get_rules(Empty {}).await?.get_ref().read()? } else { None };
    Ok(Answer { status, rules })
}

/// Ends when the last agent has gone.
async fn follow(
    agents: Vec<(String, Address)>,
    tls: Option<Tls>,
    out: &mut Output,
) -> Result<Finding> {
    let (sender, mut events) = tokio::sync::mpsc::channel(256);
    let mut watchers = JoinSet::new();
    for (name, address) in agents {
        let (sender, tls) = (sender.clone(), tls.clone());
        watchers.spawn(async move {
            let watch = async {
                let mut stream =
                    api::connect(&address, tls.as_ref()).await?.watch(Empty {}).await?.into_inner();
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
            writeln!(out, "{}", tables::event_line(&event))?;
        }
        out.flush()?;
    }
    Ok(Finding::Faulty)
}
