pub(crate) mod coverage;
pub(crate) mod failures;
mod plan;
mod route;
mod tables;

use std::io::Write;

use anyhow::{Context, Result};
use serde_json::json;
use sidestep_api::agent::{self as api, Client, Empty, Status};
use sidestep_api::{Address, Tls};
use sidestep_lab::Lab;
use sidestep_planner::ir::RouterRules;
use tokio::task::JoinSet;

use super::agent::load_tls;
use crate::agents::{Agents, PATIENCE, Whom, complain};
use crate::output::Output;
use crate::{Finding, bad_request};

/// Ask running routers for a route, their coverage, past failures, ports, rules and more, or a controller for its plan
///
/// With none of --lab, --agent and --topology, it asks the agent on this machine. `plan` asks the
/// controller of a --lab, the one at --controller, or the one on this machine.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo sidestep show route 192.0.2.7
  sudo sidestep show coverage --require 100
  sudo sidestep show ports --lab demo
  sidestep show events --topology network.toml --tls certs/controller")]
pub(crate) struct Args {
    what: What,
    /// For `route`: IP addresses, or hosts of the lab or topology
    #[arg(value_name = "ADDRESS")]
    addresses: Vec<String>,
    #[command(flatten)]
    whom: Whom,
    /// For `plan`, ask the controller at this address: unix:PATH or HOST:PORT
    #[arg(long, group = "whom", value_name = "ADDRESS")]
    controller: Option<Address>,
    /// Ask only this router of the lab or topology
    #[arg(long = "router", value_name = "R", conflicts_with = "agent")]
    routers: Vec<String>,
    /// For `route`, look in this routing table, such as a VRF's
    #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u32).range(1..))]
    table: Option<u32>,
    /// For `coverage`, exit with 1 if a router protects less than this share of its routes
    #[arg(long, value_name = "PERCENT", value_parser = coverage::parse_percent)]
    require: Option<f64>,
    /// For `coverage`, list every unprotected prefix, as JSON and CSV always do
    #[arg(long)]
    all: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum What {
    /// The route that a packet to ADDRESS takes, its backup, and which is in use
    Route,
    /// The share of routes that have a backup, and why the others have none
    Coverage,
    /// Past failures, newest first
    Failures,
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
        self.check_flags()?;
        if self.what == What::Plan {
            let tls = load_tls(self.whom.tls.as_deref())?;
            return plan::show(&self.controller()?, tls.as_ref(), out);
        }
        let agents = self.whom.find(&self.routers)?;
        match self.what {
            What::Route => route::show(&agents, &self.addresses, self.table, out),
            What::Coverage => coverage::show(&agents, self.require, self.all, out),
            What::Failures => failures::show(&agents, out),
            What::Events => sidestep_api::block_on(follow(agents.addresses, agents.tls, out)),
            _ => self.show_status(&agents, out),
        }
    }

    fn check_flags(&self) -> Result<()> {
        let owners = [
            (!self.addresses.is_empty(), What::Route, "an address is for `show route`"),
            (self.table.is_some(), What::Route, "--table is for `show route`"),
            (self.require.is_some(), What::Coverage, "--require is for `show coverage`"),
            (self.all, What::Coverage, "--all is for `show coverage`"),
            (self.controller.is_some(), What::Plan, "--controller is for `show plan`"),
        ];
        let misplaced =
            owners.into_iter().find(|&(is_given, owner, _)| is_given && owner != self.what);
        misplaced.map_or(Ok(()), |(.., why)| Err(bad_request(why)))
    }

    fn controller(&self) -> Result<Address> {
        let Whom { lab, agent, topology, .. } = &self.whom;
        if agent.is_some() || topology.is_some() || !self.routers.is_empty() {
            return Err(bad_request("`show plan` asks a controller: pass --lab or --controller"));
        }
        match (lab, &self.controller) {
            (Some(lab), _) => Ok(Lab::open(lab)?.controller_address()),
            (None, Some(address)) => Ok(address.clone()),
            (None, None) => Ok(Address::Unix(sidestep_controller::SOCKET.into())),
        }
    }

    fn show_status(&self, agents: &Agents, out: &mut Output) -> Result<Finding> {
        let with_rules = matches!(self.what, What::Rules | What::Repairs);
        let (mut answers, mut finding) = (Vec::new(), Finding::Sound);
        for answer in agents.ask_each(PATIENCE, move |to| ask(to.agent(), with_rules))? {
            match answer {
                Ok(answer) => answers.push(answer),
                Err(error) => finding = complain(&error),
            }
        }
        self.print(&answers, out)?;
        Ok(finding)
    }

    fn print(&self, answers: &[Answer], out: &mut Output) -> Result<()> {
        if !out.is_json() {
            return out.table(&match self.what {
                What::Rules => tables::rules(answers),
                What::Counters => tables::counters(answers),
                What::Repairs => tables::repairs(answers),
                What::Hitless => tables::hitless(answers),
                _ => tables::ports(answers),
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
            _ => {
                json!({"router": status.router, "ports": status.ports})
            }
        };
        out.json(&json!({"routers": answers.iter().map(one).collect::<Vec<_>>()}))
    }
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
