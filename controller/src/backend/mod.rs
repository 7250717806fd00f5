//! One interface to whatever holds a router's rules.

mod agent;
mod switch;

use sidestep_planner::ids::Epoch;
use sidestep_planner::ir::RouterRules;

pub(crate) use agent::{Agent, Leases};
pub(crate) use switch::Switch;

use crate::core::{Error, Holding};

/// A device with two epochs of rules. See `agent.proto` for the steps.
pub(crate) trait Backend {
    fn holding(&self) -> Holding;
    /// Whether hosts' packets get these rules.
    fn holds(&self, rules: &RouterRules) -> bool;

    /// Returns how many rules or entries it wrote.
    async fn stage(&mut self, rules: &RouterRules, epoch: Epoch) -> Result<usize, Error>;
    async fn commit(&mut self, epoch: Epoch) -> Result<(), Error>;
    async fn settle(&mut self) -> Result<(), Error>;

    /// The bytes that it has sent on each port of `rules`.
    async fn sent_bytes(&mut self, rules: &RouterRules) -> Result<Vec<Option<u64>>, Error>;
}
