//! A BMv2 switch, over P4Runtime.

use std::time::Duration;

use sidestep_api::{Address, Server, Tls};
use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::RouterRules;

use super::Backend;
use crate::core::{Error, Holding};

const PATIENCE: Duration = Duration::from_secs(10);
/// BMv2 takes about half a millisecond for a write, and a rule may be several.
const PATIENCE_PER_RULE: Duration = Duration::from_millis(20);

pub(crate) struct Switch(sidestep_p4::Switch);

impl From<sidestep_p4::Error> for Error {
    fn from(error: sidestep_p4::Error) -> Self {
        match error {
            sidestep_p4::Error::Unreachable(why) => Self::Unreachable(why),
            // Any client may visit a switch, so only an agent can say that we are superseded.
            sidestep_p4::Error::NotPrimary => Self::Unreachable(error.to_string()),
            _ => Self::Refused(error.to_string()),
        }
    }
}

async fn call<T>(
    patience: Duration,
    request: impl Future<Output = Result<T, sidestep_p4::Error>>,
) -> Result<T, Error> {
    let answer = tokio::time::timeout(patience, request).await;
    Ok(answer.map_err(|_| Error::Unreachable(format!("no answer within {patience:?}")))??)
}

impl Switch {
    /// Also returns a future that ends when the connection does.
    pub(crate) async fn connect(
        address: &Address,
        tls: Option<&Tls>,
        device_id: u64,
        election_id: u64,
    ) -> Result<(Self, impl Future<Output = Error> + use<>), Error> {
        let channel = address
            .connect(Server::Switch, tls)
            .await
            .map_err(|error| Error::Unreachable(format!("{error:#}")))?;
        let switch =
            call(6 * PATIENCE, sidestep_p4::Switch::connect(channel, device_id, election_id))
                .await?;
        let closed = switch.closed();
        Ok((Self(switch), async { closed.await.into() }))
    }
}

impl Backend for Switch {
    fn holding(&self) -> Holding {
        let epoch = Epoch::from_bit(self.0.ingress_epoch() == 1);
        Holding { epoch, is_settled: self.0.is_settled(), rules: None }
    }

    fn holds(&self, rules: &RouterRules) -> bool {
        self.0.holds(rules)
    }

    async fn stage(&mut self, rules: &RouterRules, epoch: Epoch) -> Result<usize, Error> {
        call(
            PATIENCE + PATIENCE_PER_RULE * rules.rule_count() as u32,
            self.0.stage(rules, epoch as u8),
        )
        .await
    }

    async fn commit(&mut self, epoch: Epoch) -> Result<(), Error> {
        call(PATIENCE, self.0.commit(epoch as u8)).await.map(drop)
    }

    async fn settle(&mut self) -> Result<(), Error> {
        call(PATIENCE, self.0.settle()).await.map(drop)
    }

    async fn sent_bytes(&mut self, rules: &RouterRules) -> Result<Vec<Option<u64>>, Error> {
        let ports = call(PATIENCE, self.0.counters()).await?.ports;
        let sent = |number| Some(ports.iter().find(|port| port.switch_port == number)?.tx_bytes);
        Ok(rules.ports.iter().map(|port| sent(port.switch_port)).collect())
    }
}
