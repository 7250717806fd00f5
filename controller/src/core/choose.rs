//! Picks a plan that is safe to roll out.
//!
//! While rules change, each packet follows the old plan or the new one from end to end. So the one
//! state to verify is the new plan as it will really be, with the old rules on any router that
//! cannot be reached.

use anyhow::{Result, bail};
use petgraph::unionfind::UnionFind;
use sidestep_planner::ir::{LabelAction, Plan, PortId, RouterRules};
use sidestep_planner::topology::{LinkId, RouterId, Topology};
use sidestep_planner::verify::{Failures, Report, Verifier};
use sidestep_planner::{Balancer, Planner};

pub(crate) struct Situation<'a> {
    pub topology: &'a Topology,
    pub down: &'a [LinkId],
    /// The last known rules of every router that has any, for their SIDs.
    pub last_seen: &'a [&'a RouterRules],
    /// The rules that are certain to serve both epochs of their routers.
    pub running: &'a [&'a RouterRules],
    pub unreachable: &'a [RouterId],
    /// The balancer has been told which links are down.
    pub balancer: Option<&'a Balancer>,
}

impl Situation<'_> {
    /// `None` if no plan is known to be safe until some router can be reached again.
    pub(crate) fn choose(&self) -> Result<Option<Plan>> {
        let best = match self.balancer {
            Some(balancer) => self.planner().with_balancer(balancer).plan()?,
            None => self.planner().with_links_down(self.down).plan()?,
        };
        if !self.unreachable.is_empty() {
            return self.choose_around_unreachable(best);
        }
        let Some(fault) = self.verify(&best).faults.into_iter().next() else {
            return Ok(Some(best));
        };
        let path: Vec<_> =
            fault.path.hops.iter().map(|hop| &*self.topology.routers[hop.router].name).collect();
        bail!(
            "the verifier found a fault ({:?}) toward {}, along {}",
            fault.kind,
            fault.destination,
            path.join(" ")
        )
    }

    fn choose_around_unreachable(&self, best: Plan) -> Result<Option<Plan>> {
        if self.is_known_to_be_safe(&best) {
            return Ok(Some(best));
        }
        let detour = self.planner().with_links_down(&self.links_to_avoid()).plan()?;
        Ok((!self.needs_transit_by_unknown_rules(&detour) && self.is_safe(&detour))
            .then_some(detour))
    }

    fn planner(&self) -> Planner<'_> {
        Planner::new(self.topology).keeping_sids_of(self.last_seen)
    }

    /// Old rules cannot start a loop on a router that no other sends transit traffic to.
    fn links_to_avoid(&self) -> Vec<LinkId> {
        let links = self.topology.links.iter().enumerate();
        let theirs = links.filter(|(_, link)| {
            link.routers().iter().any(|router| self.unreachable.contains(router))
        });
        theirs.map(|(id, _)| id).chain(self.down.iter().copied()).collect()
    }

    /// Whether some routers have no path to each other but through one whose rules are unknown. The
    /// running plan is then the safer choice, provided that every reachable router has rules.
    fn needs_transit_by_unknown_rules(&self, plan: &Plan) -> bool {
        let routers = plan.routers.iter().enumerate();
        let lacks_rules = routers.filter(|(_, planned)| self.rules_of(planned).is_none());
        let unknown: Vec<_> = lacks_rules.map(|(router, _)| router).collect();
        let splits = |left_out| self.pieces_without(left_out) > self.pieces_without(&[]);
        let reachable =
            plan.routers.iter().enumerate().filter(|(id, _)| !self.unreachable.contains(id));
        let sends_through = |&through: &RouterId| {
            reachable.clone().any(|(_, rules)| sends_transit(rules, &plan.routers[through]))
        };
        // A detour treats all unreachable routers alike, so where it must cross one, it may cross
        // any of them.
        !unknown.is_empty()
            && unknown.iter().all(|router| self.unreachable.contains(router))
            && (splits(&unknown) || splits(self.unreachable) || unknown.iter().any(sends_through))
    }

    /// How many pieces the links that are up make of the other routers.
    fn pieces_without(&self, left_out: &[RouterId]) -> usize {
        let mut joined = UnionFind::new(self.topology.routers.len());
        let mut pieces = (0..joined.len()).filter(|router| !left_out.contains(router)).count();
        for (id, link) in self.topology.links.iter().enumerate() {
            let [a, b] = link.routers();
            let is_usable =
                !self.down.contains(&id) && !left_out.contains(&a) && !left_out.contains(&b);
            pieces -= usize::from(is_usable && joined.union(a, b));
        }
        pieces
    }

    /// While some router's rules are unknown, the only plan that is known to be safe is the one
    /// that the others already run.
    fn is_known_to_be_safe(&self, plan: &Plan) -> bool {
        let are_known =
            self.unreachable.iter().all(|&id| self.rules_of(&plan.routers[id]).is_some());
        let is_running = || {
            let mut routers = plan.routers.iter().enumerate();
            routers
                .all(|(id, rules)| self.unreachable.contains(&id) || self.running.contains(&rules))
        };
        (are_known || is_running()) && self.is_safe(plan)
    }

    /// A router's running rules. Rules with other ports than the planned ones count as unknown,
    /// since they cannot be placed in this topology.
    fn rules_of(&self, planned: &RouterRules) -> Option<&RouterRules> {
        let fits = |old: &&RouterRules| old.name == planned.name && old.ports == planned.ports;
        self.running.iter().copied().find(fits)
    }

    /// Old rules may have no path around the links that are down, which is no fault of the plan.
    /// But the plan must not drop more than the running rules do.
    fn is_safe(&self, plan: &Plan) -> bool {
        let dropped = |report: &Report| report.rows.iter().map(|row| row.dropped).sum::<u64>();
        let dropped_now = || {
            let mut running = plan.clone();
            for rules in &mut running.routers {
                // Rules that are unknown count as the plan's, on both sides of the comparison.
                *rules = self.rules_of(rules).unwrap_or(rules).clone();
            }
            dropped(&self.verify(&running))
        };
        let report = self.verify(plan);
        report.faults.is_empty() && (dropped(&report) == 0 || dropped(&report) <= dropped_now())
    }

    /// Verifies a plan as it will really be: the routers that cannot be reached keep their old
    /// rules.
    fn verify(&self, plan: &Plan) -> Report {
        let mut mixed = std::borrow::Cow::Borrowed(plan);
        for &router in self.unreachable {
            let planned = &plan.routers[router];
            if let Some(old) = self.rules_of(planned) {
                let frozen = &mut mixed.to_mut().routers[router];
                // Its hosts cannot reach new prefixes yet, which is no reason to hold up the rest.
                let added =
                    planned.prefixes.iter().filter(|rule| old.prefix_rule(rule.prefix).is_none());
                *frozen = old.clone();
                frozen.prefixes.extend(added.cloned());
                frozen.prefixes.sort_by_key(|rule| rule.prefix);
            }
        }
        let failures = Failures::new(self.down.to_vec(), Vec::new());
        Verifier::new(&mixed).under(&failures).run()
    }
}

/// Whether a router's primary paths to any other lead through this neighbour.
fn sends_transit(rules: &RouterRules, neighbour: &RouterRules) -> bool {
    let leads_there = |port: &PortId| {
        rules.ports[port.index()].peer.as_ref().is_some_and(|peer| peer.router == neighbour.name)
    };
    let ends_there = |label| neighbour.label_action(label) == Some(&LabelAction::Pop);
    let mut to_others = rules.labels.iter().filter(|rule| !ends_there(rule.label));
    to_others.any(|rule| matches!(&rule.action, LabelAction::Continue(ports) if ports.iter().any(leads_there)))
}

#[cfg(test)]
mod tests {
    use sidestep_planner::Metric;
    use sidestep_planner::interpret::Flow;
    use sidestep_planner::read::{Options, load};
    use sidestep_planner::topology::Node;
    use sidestep_planner::verify::trace;

    use super::*;

    #[test]
    fn traffic_goes_around_a_router_whose_old_rules_would_send_it_back() {
        let mut ring = load("ring:5", &Options::default()).unwrap().topology;
        ring.add_default_hosts();
        let old = Planner::new(&ring).plan().unwrap();
        let running: Vec<_> = old.routers.iter().collect();
        // R1 reaches R3 through R2. Once R2-R3 is dear, R2 would rather go through R1.
        let dear = ring.links_between(1, 2).next().unwrap();
        ring.links[dear].ends.iter_mut().for_each(|end| end.metric = Metric::new(50).unwrap());

        let path_from_r2 = |unreachable: &[RouterId], running: &[&RouterRules]| {
            let plan = Situation {
                topology: &ring,
                down: &[],
                last_seen: running,
                running,
                unreachable,
                balancer: None,
            }
            .choose()
            .unwrap()
            .unwrap();
            let traced = trace(
                &plan,
                1,
                ring.prefixes_of(Node::Router(2))[0],
                Flow::All,
                &Failures::default(),
            );
            traced.paths[0].hops.iter().map(|hop| hop.router).collect::<Vec<_>>()
        };
        assert_eq!(path_from_r2(&[], &running), [1, 0, 4, 3, 2]);
        assert_eq!(path_from_r2(&[0], &running), [1, 2]);
        // A controller that has just started has never seen R1's rules.
        assert_eq!(path_from_r2(&[0], &running[1..]), [1, 2]);
    }
}
