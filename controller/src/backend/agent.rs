//! A router's agent, over gRPC.

use std::sync::Arc;
use std::time::Duration;

use sidestep_api::agent::{
    self, ClaimRequest, Client, CommitRequest, Empty, Event, Feature, Lease, RenewRequest, Rules,
    SettleRequest, StageRequest,
};
use sidestep_api::{Address, Tls};
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::{Delta, RouterRules};
use tonic::{Code, Response, Status, Streaming};

use super::Backend;
use crate::core::{Claim, Error, Holding};

/// An agent that takes longer than this is left behind, so that it holds up no other.
const PATIENCE: Duration = Duration::from_secs(2);
const PATIENCE_PER_RULE: Duration = Duration::from_micros(100);
/// An agent gets this long to send all its rules, or to attach to its ports.
const PATIENCE_AT_FIRST: Duration = Duration::from_secs(60);

pub(crate) struct Agent {
    client: Client,
    election_id: u64,
    candidate: u64,
    version: u64,
    holding: Holding,
    /// The rules of the other epoch, if we staged them.
    staged: Option<Arc<RouterRules>>,
}

/// The part of an agent's service that says whom it obeys.
pub(crate) struct Leases(Client);

fn interpret(status: Status) -> Error {
    match status.code() {
        Code::PermissionDenied => Error::Superseded(status.message().into()),
        Code::FailedPrecondition | Code::OutOfRange => Error::Refused(status.message().into()),
        _ => Error::Unreachable(anyhow::Error::from(status).root_cause().to_string()),
    }
}

async fn call<T>(
    patience: Duration,
    request: impl Future<Output = tonic::Result<Response<T>>>,
) -> Result<T, Error> {
    let answer = tokio::time::timeout(patience, request).await;
    let answer =
        answer.map_err(|_| Error::Unreachable(format!("no answer within {patience:?}")))?;
    answer.map(Response::into_inner).map_err(interpret)
}

fn read(held: &Rules) -> Result<Option<Arc<RouterRules>>, Error> {
    Ok(held.read().map_err(|error| Error::Refused(format!("{error:#}")))?.map(Arc::new))
}

impl Leases {
    pub(crate) async fn connect(address: &Address, tls: Option<&Tls>) -> Result<Self, Error> {
        agent::connect(address, tls)
            .await
            .map(Self)
            .map_err(|error| Error::Unreachable(format!("{error:#}")))
    }

    pub(crate) fn client(&self) -> Client {
        self.0.clone()
    }

    /// It has no time limit: an agent answers nothing while it works on a step, which has one.
    pub(crate) async fn renew(&mut self, claim: Claim, release: bool) -> Result<(), Error> {
        let (election_id, candidate) = (claim.election_id, claim.candidate.unwrap_or(0));
        self.0
            .renew(RenewRequest { election_id, candidate, release })
            .await
            .map(drop)
            .map_err(interpret)
    }

    /// Also says whether the agent has leases. An agent of the first release has only an election
    /// id.
    pub(crate) async fn read(&mut self) -> Result<(Lease, bool), Error> {
        match self.0.get_lease(Empty {}).await {
            Err(status) if status.code() == Code::Unimplemented => {
                let election_id = call(PATIENCE, self.0.get_status(Empty {})).await?.election_id;
                Ok((Lease { election_id, has_controller: false }, false))
            }
            answer => Ok((answer.map_err(interpret)?.into_inner(), true)),
        }
    }
}

impl Agent {
    pub(crate) async fn claim(
        mut client: Client,
        claim: Claim,
    ) -> Result<(Self, Vec<Feature>, Streaming<Event>), Error> {
        let (election_id, candidate) = (claim.election_id, claim.candidate.unwrap_or(0));
        let request = ClaimRequest { election_id, candidate, renews: true };
        let held = call(PATIENCE_AT_FIRST, client.claim(request)).await?;
        let events = call(PATIENCE_AT_FIRST, client.watch(Empty {})).await?;
        let epoch =
            Epoch::try_from(held.epoch).map_err(|error| Error::Refused(error.to_string()))?;
        let holding = Holding { epoch, is_settled: held.settled, rules: read(&held)? };
        let agent =
            Self { client, election_id, candidate, version: held.version, holding, staged: None };
        Ok((agent, held.features().collect(), events))
    }

    /// Stages the difference from the running rules, and returns its size.
    async fn send(
        &mut self,
        rules: &RouterRules,
        epoch: Epoch,
        patience: Duration,
    ) -> Result<usize, Error> {
        let delta = Delta::between(self.holding.rules.as_deref(), rules);
        let request = StageRequest {
            election_id: self.election_id,
            candidate: self.candidate,
            epoch: epoch.into(),
            base: self.version,
            delta: serde_json::to_vec(&delta).map_err(|error| Error::Refused(error.to_string()))?,
        };
        let patience = patience + PATIENCE_PER_RULE * rules.rule_count() as u32;
        self.version = call(patience, self.client.stage(request)).await?.version;
        Ok(delta.changes())
    }
}

impl Backend for Agent {
    fn holding(&self) -> Holding {
        self.holding.clone()
    }

    fn holds(&self, rules: &RouterRules) -> bool {
        self.holding.rules.as_deref() == Some(rules)
    }

    async fn stage(&mut self, rules: &RouterRules, epoch: Epoch) -> Result<usize, Error> {
        let mut written = 0;
        // A router's first rules serve at once. With no prefixes they draw in no traffic, so the
        // plan can still be refused whole.
        if self.holding.rules.is_none() {
            let mut idle = rules.clone();
            idle.prefixes.clear();
            written = self.send(&idle, epoch, PATIENCE_AT_FIRST).await?;
            self.holding.rules = Some(Arc::new(idle));
        }
        written += self.send(rules, epoch, PATIENCE).await?;
        (self.staged, self.holding.is_settled) = (Some(Arc::new(rules.clone())), false);
        Ok(written)
    }

    async fn commit(&mut self, epoch: Epoch) -> Result<(), Error> {
        let request = CommitRequest {
            election_id: self.election_id,
            candidate: self.candidate,
            epoch: epoch.into(),
        };
        call(PATIENCE, self.client.commit(request)).await?;
        let has_moved = self.holding.epoch != epoch;
        self.holding.epoch = epoch;
        if has_moved && !self.holding.is_settled {
            let staged = match self.staged.take() {
                // An earlier controller staged them, so they have to be read.
                None => read(&call(PATIENCE_AT_FIRST, self.client.get_rules(Empty {})).await?)?,
                known => known,
            };
            self.staged = std::mem::replace(&mut self.holding.rules, staged);
        }
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Error> {
        let request = SettleRequest { election_id: self.election_id, candidate: self.candidate };
        call(PATIENCE, self.client.settle(request)).await?;
        (self.staged, self.holding.is_settled) = (None, true);
        Ok(())
    }

    async fn sent_bytes(&mut self, rules: &RouterRules) -> Result<Vec<Option<u64>>, Error> {
        let ports = call(PATIENCE, self.client.get_status(Empty {})).await?.ports;
        // An agent beside a switch has no program, and so counts nothing.
        let counted = |wanted| ports.iter().find(|port| port.is(wanted) && !port.mode.is_empty());
        Ok(rules.ports.iter().map(|port| Some(counted(port)?.tx_bytes)).collect())
    }
}
