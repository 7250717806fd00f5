//! Finds the running agents that a command names, and puts a question to each.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use sidestep_api::{Address, Server, Tls, agent, operator};
use sidestep_lab::Lab;
use sidestep_planner::read;
use sidestep_planner::topology::{Router, Topology};
use tonic::Code;
use tonic::transport::Channel;

use crate::endpoints::{load_tls, usual_agent_socket};
use crate::{Finding, bad_request, select};

pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// With none of these, it is the agent on this machine.
#[derive(clap::Args)]
pub(crate) struct Whom {
    /// Ask the routers of this lab
    #[arg(long, group = "whom")]
    pub lab: Option<String>,
    /// Ask the agent at this address: unix:PATH or HOST:PORT
    #[arg(long, group = "whom", value_name = "ADDRESS")]
    pub agent: Option<Address>,
    /// Ask the agents that this topology names
    #[arg(long, group = "whom", value_name = "FILE")]
    pub topology: Option<String>,
    /// The controller's certificates, for TCP
    #[arg(long, value_name = "DIR")]
    pub tls: Option<PathBuf>,
}

pub(crate) struct Agents {
    /// Each one's name for messages, and its address.
    pub addresses: Vec<(String, Address)>,
    pub tls: Option<Tls>,
    /// The topology of the lab or the file, if the command names one.
    pub topology: Option<Topology>,
    /// Whether the command asks for just one, rather than for a network that may have one.
    pub is_single: bool,
}

/// A connection to one agent.
pub(crate) struct Connection(Channel);

impl Connection {
    pub(crate) fn agent(&self) -> agent::Client {
        agent::Client::new(self.0.clone()).max_decoding_message_size(agent::MAX_MESSAGE)
    }

    pub(crate) fn operator(&self) -> operator::Client {
        operator::client(self.0.clone())
    }
}

impl Whom {
    /// `routers` narrows a lab or a topology down, unless it is empty.
    pub(crate) fn find(&self, routers: &[String]) -> Result<Agents> {
        let topology = match (&self.lab, &self.topology) {
            (Some(lab), _) => Some(Lab::open(lab)?.topology().clone()),
            (_, Some(file)) => Some(read::load(file, &read::Options::default())?.topology),
            _ if routers.is_empty() => None,
            _ => return Err(bad_request("--router needs --lab or --topology")),
        };
        let addresses = match (&topology, &self.agent) {
            (Some(topology), _) => addresses_in(topology, routers)?,
            (None, Some(address)) => vec![("the agent".into(), address.clone())],
            (None, None) => {
                let socket = sidestep_agent::local_socket().unwrap_or_else(usual_agent_socket);
                vec![("this machine's agent (for a lab, pass --lab)".into(), Address::Unix(socket))]
            }
        };
        let tls = load_tls(self.tls.as_deref())?;
        if tls.is_none() && addresses.iter().any(|it| matches!(it.1, Address::Tcp(..))) {
            return Err(bad_request(
                "an agent on TCP needs --tls, with the controller's certificates",
            ));
        }
        Ok(Agents { addresses, tls, is_single: topology.is_none() || routers.len() == 1, topology })
    }
}

fn addresses_in(topology: &Topology, names: &[String]) -> Result<Vec<(String, Address)>> {
    let named = names.iter().map(|name| select::router(topology, name));
    let named = named.collect::<Result<Vec<_>>>()?;
    let routers = topology.routers.iter().enumerate();
    let address = |(_, Router { name, agent, .. }): (_, &Router)| {
        let lacking = || bad_request(format!("router {name:?} has no `agent` address"));
        Ok((name.clone(), agent.as_ref().ok_or_else(lacking)?.parse().map_err(bad_request)?))
    };
    routers.filter(|(id, _)| named.is_empty() || named.contains(id)).map(address).collect()
}

/// Says in our own words what an agent has refused.
fn explain(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<tonic::Status>().map(|status| (status.code(), status.message())) {
        Some((Code::InvalidArgument, why)) => bad_request(why),
        Some((Code::Unimplemented, _)) => anyhow!("it is of an earlier release; restart it"),
        Some((Code::Unknown | Code::Unavailable, _)) => anyhow!("it has gone"),
        Some((_, why)) => anyhow!("{why}"),
        None => error,
    }
}

pub(crate) fn complain(error: &anyhow::Error) -> Finding {
    tracing::warn!("{error:#}");
    Finding::Faulty
}

impl Agents {
    /// What each answers, in order. They are all asked at once.
    pub(crate) fn ask_each<T, F>(
        &self,
        patience: Duration,
        question: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) -> Result<Vec<Result<T>>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        let runtime = sidestep_api::runtime()?;
        let asking = self.addresses.iter().cloned().map(|(name, address)| {
            let (tls, question) = (self.tls.clone(), question.clone());
            let answer = async move {
                let channel = address.connect(Server::Agent, tls.as_ref()).await?;
                let asked = question(Connection(channel));
                asked.await
            };
            runtime.spawn(async move {
                let answer = tokio::time::timeout(patience, answer).await;
                answer.unwrap_or_else(|late| Err(late.into())).map_err(explain).context(name)
            })
        });
        let tasks: Vec<_> = asking.collect();
        tasks.into_iter().map(|task| Ok(runtime.block_on(task)?)).collect()
    }

    /// The answers of the agents that give one. If only one agent is asked, its failure is an
    /// error. Otherwise a failure is a warning, and makes the finding faulty.
    pub(crate) fn ask<T, F>(
        &self,
        question: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) -> Result<(Vec<T>, Finding)>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send,
    {
        let (mut answers, mut finding) = (Vec::new(), Finding::Sound);
        for answer in self.ask_each(PATIENCE, question)? {
            match answer {
                Ok(answer) => answers.push(answer),
                Err(error) if self.is_single => return Err(error),
                Err(error) => finding = complain(&error),
            }
        }
        Ok((answers, finding))
    }

    /// One agent's answer as it is, or a list of `routers`.
    pub(crate) fn to_json(&self, mut answers: Vec<serde_json::Value>) -> serde_json::Value {
        let only = answers.pop_if(|_| self.is_single);
        only.unwrap_or_else(|| serde_json::json!({"routers": answers}))
    }
}
