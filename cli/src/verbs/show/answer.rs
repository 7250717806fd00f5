//! What one agent says of itself: its status, and its rules if they are asked for.

use anyhow::Result;
use sidestep_api::agent::{Client, Empty, Status};
use sidestep_planner::ir::{Failover, Group, GroupFailover, PortId, RouterRules};

pub(super) struct Answer {
    pub status: Status,
    pub rules: Option<RouterRules>,
}

impl Answer {
    pub(super) async fn ask(mut client: Client, with_rules: bool) -> Result<Self> {
        let status = client.get_status(Empty {}).await?.into_inner();
        let rules =
            if with_rules { client.get_rules(Empty {}).await?.get_ref().read()? } else { None };
        Ok(Self { status, rules })
    }

    /// The failover entries of the ports that are down.
    pub(super) fn active_failover(&self) -> impl Iterator<Item = &Failover> {
        self.rules.iter().flat_map(|rules| {
            rules.failover.iter().filter(|entry| !self.is_live(rules, entry.port))
        })
    }

    /// The groups that have a backup for a port that is down.
    pub(super) fn active_groups(&self) -> impl Iterator<Item = &Group> {
        let groups = self.rules.iter().flat_map(|rules| &rules.groups);
        groups.filter(|group| self.active_entries(group).next().is_some())
    }

    pub(super) fn active_entries<'a>(
        &'a self,
        group: &'a Group,
    ) -> impl Iterator<Item = &'a GroupFailover> {
        self.rules.iter().flat_map(move |rules| {
            group.failover.iter().filter(move |entry| !self.is_live(rules, entry.port))
        })
    }

    fn is_live(&self, rules: &RouterRules, port: PortId) -> bool {
        self.status.ports.iter().any(|live| live.live && live.is(&rules.ports[port.index()]))
    }
}
