//! Spreads repaired traffic over several backups, so that a failure overloads as little as it can.

mod entry;
mod flows;
mod network;
mod paper;
mod routes;
mod steering;

use std::collections::BTreeMap;

use rayon::prelude::*;
use smallvec::smallvec;

pub(crate) use self::entry::Entry;
use self::entry::{Part, UNITS};
pub(crate) use self::flows::DeclaredFlow;
pub(crate) use self::routes::Routes;
pub(crate) use self::steering::{FlowHop, Steering};
use crate::Segment;
use crate::ir::{MAX_BACKUPS, Plan};
use crate::load::{Capacities, Parcel, Stream, Traffic, lanes_of, link_of, plain};
use crate::paths::{Edge, Repairer, RiskGroups};
use crate::topology::{Balance, BalanceMethod, LinkId, RouterId};

/// What the balancing of every failure reads.
pub(crate) struct Problem<'a> {
    /// The plan with one shortest repair for each failure.
    pub plan: &'a Plan,
    pub routes: Routes<'a>,
    pub risk_groups: &'a RiskGroups<'a>,
    pub capacities: &'a Capacities,
    pub settings: Balance,
    pub down: &'a [LinkId],
    /// The undeclared load on each lane.
    pub background: &'a [f64],
}

/// The backups for both directions of one link.
pub(crate) struct Solution {
    pub link: LinkId,
    pub entries: Vec<Entry>,
    /// The peak with the shortest repairs, and the flows on the same paths.
    pub shortest_peak: f64,
}

impl Problem<'_> {
    pub(crate) fn solve(
        &self,
        declared: Vec<Stream>,
        aggregates: &[Stream],
    ) -> (Vec<DeclaredFlow>, Vec<Solution>) {
        let traffic = Traffic::new(self.plan, aggregates, self.down);
        // The flows' paths ignore the background. A flow above its declared rate is part of that,
        // and would otherwise be moved away from its own traffic.
        let mut load = traffic.load.clone();
        let flows = flows::place(&self.routes, self.capacities, declared, &mut load);
        add(&mut load, self.background, 1.0);
        let mut crossing = vec![Vec::new(); self.plan.links.len()];
        for (index, flow) in flows.iter().enumerate() {
            for (position, hop) in flow.path.iter().enumerate() {
                crossing[hop.edge.link].push((index, position));
            }
        }
        let solve = |(link, crossing): (LinkId, &Vec<_>)| {
            self.solve_failure(link, &traffic, &load, &flows, crossing)
        };
        let solutions = crossing.par_iter().enumerate().filter_map(solve).collect();
        (flows, solutions)
    }

    /// `crossing` holds each flow on the link, and the position of that hop in its path.
    fn solve_failure(
        &self,
        link: LinkId,
        traffic: &Traffic,
        before: &[f64],
        flows: &[DeclaredFlow],
        crossing: &[(usize, usize)],
    ) -> Option<Solution> {
        if crossing.is_empty() && traffic.meeting[link].is_empty() {
            return None;
        }
        let mut entries = self.entries(link, traffic, flows, crossing);

        let mut fixed = traffic.after(link).load;
        add(&mut fixed, before, 1.0);
        add(&mut fixed, &traffic.load, -1.0);
        fixed[lanes_of(link)].fill(0.0);
        for entry in &entries {
            entry.add_to(&mut fixed, -1.0);
        }
        for &(flow, position) in crossing {
            for hop in &flows[flow].path[position + 1..] {
                fixed[hop.lane] -= flows[flow].rate;
            }
        }
        // The flows join their entries only now. `traffic` holds none of them, so they must not be
        // subtracted from it above.
        for &(flow, position) in crossing {
            let DeclaredFlow { egress, rate, ref path, .. } = flows[flow];
            let router = path[position].from;
            let repairs_it =
                |entry: &&mut Entry| entry.router == router && entry.destination == egress;
            if let Some(entry) = entries.iter_mut().find(repairs_it) {
                entry.parts.push(Part { flow: Some(flow), rate, units: smallvec![(0, 1)] });
            }
        }
        let mut shortest = fixed.clone();
        for entry in &entries {
            entry.add_to(&mut shortest, 1.0);
        }

        let k = self.settings.k.clamp(1, MAX_BACKUPS as u8);
        let (routes, settings) = (&self.routes, &Balance { k, ..self.settings });
        match settings.method {
            BalanceMethod::Paper => {
                paper::solve(routes, self.capacities, settings, before, &mut entries);
            }
            BalanceMethod::Network => {
                network::solve(routes, self.capacities, settings, &fixed, &mut entries);
                entries.iter_mut().for_each(|entry| self.add_standby(entry, k.into()));
            }
        }
        Some(Solution { link, entries, shortest_peak: self.capacities.peak(&shortest) })
    }

    /// The entries that traffic would use, each with its aggregate on the shortest repair.
    fn entries(
        &self,
        link: LinkId,
        traffic: &Traffic,
        flows: &[DeclaredFlow],
        crossing: &[(usize, usize)],
    ) -> Vec<Entry> {
        let mut rates = BTreeMap::<(RouterId, RouterId), f64>::new();
        for &(flow, position) in crossing {
            rates.insert((flows[flow].path[position].from, flows[flow].egress), 0.0);
        }
        let walk = traffic.without(link);
        for (parcel, rate) in &traffic.meeting[link] {
            // A policy's packet counts if the failure leaves it with only its destination.
            let bare = Parcel { packet: plain(self.plan.routers[parcel.egress].sid), ..*parcel };
            if *parcel == bare || walk.branches(parcel) == walk.branches(&bare) {
                let group = || self.routes.group(parcel.router, parcel.egress);
                if group().any(|edge| edge.link == link) {
                    *rates.entry((parcel.router, parcel.egress)).or_default() +=
                        rate / group().count() as f64;
                }
            }
        }
        let distances = self.routes.distances;
        let mut entries = Vec::new();
        for router in self.plan.links[link].routers {
            for edge in distances.graph.edges(router).iter().filter(|edge| edge.link == link) {
                let repairer =
                    Repairer::new(distances, self.risk_groups, self.plan.protect, router, edge);
                let ours = rates.range((router, 0)..(router + 1, 0));
                entries.extend(
                    ours.filter_map(|(&(_, to), &rate)| {
                        self.entry(router, edge, &repairer, to, rate)
                    }),
                );
            }
        }
        entries
    }

    fn entry(
        &self,
        router: RouterId,
        edge: &Edge,
        repairer: &Repairer,
        destination: RouterId,
        rate: f64,
    ) -> Option<Entry> {
        let sid = self.plan.routers[destination].sid;
        let alternatives = &self.plan.routers[router].failover_entry(edge.port, sid)?.alternatives;
        let repair = repairer.repair(destination)?;
        let mut backups = Vec::new();
        for alternative in alternatives.iter() {
            let via = self.plan.remote_end(router, alternative.port)?.link;
            let segments = if alternative.labels.is_empty() {
                smallvec![Segment::Node(destination)]
            } else {
                repair.segments.clone()
            };
            backups.push(self.routes.backup(router, via, segments));
        }
        let weighted = alternatives.iter().filter(|alternative| alternative.weight > 0).count();
        let mut lanes = backups.iter().flat_map(|backup| &backup.shares);
        // The repair crosses a link that is down only if no live path avoids the obstacle.
        if lanes.any(|&(lane, _)| self.down.contains(&link_of(lane))) {
            return None;
        }
        let units = (0..weighted).map(|backup| (backup, UNITS / weighted as u8)).collect();
        Some(Entry {
            router,
            port: edge.port,
            destination,
            obstacle: repairer.obstacle(&repair)?.clone(),
            unbalanced: backups.len(),
            backups,
            parts: (rate > 0.0).then_some(Part { flow: None, rate, units }).into_iter().collect(),
            standby: Vec::new(),
        })
    }

    /// Gives declared flows somewhere to move to when the load changes.
    fn add_standby(&self, entry: &mut Entry, k: usize) {
        if entry.flows().next().is_none() {
            return;
        }
        let (used, obstacle) = (entry.in_use(), entry.obstacle.clone());
        for backup in self.routes.disjoint(entry.router, entry.destination, &obstacle) {
            if used.len() + entry.standby.len() >= k {
                break;
            }
            if used.iter().all(|&at| entry.backups[at].shares != backup.shares) {
                let backup = entry.offer(backup);
                entry.standby.push(backup);
            }
        }
    }
}

/// Adds `sign` times `more` to `load`, lane by lane.
pub(crate) fn add(load: &mut [f64], more: &[f64], sign: f64) {
    load.iter_mut().zip(more).for_each(|(load, more)| *load += sign * more);
}
