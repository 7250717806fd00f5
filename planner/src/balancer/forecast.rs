//! Judges a running plan under measured load, and finds flows to move between its backups.

use std::collections::BTreeMap;

use rayon::prelude::*;

use crate::balance::{FlowHop, add};
use crate::interpret::Packet;
use crate::ir::{LabelAction, MAX_BACKUPS, Plan, PortId, Stack};
use crate::load::{Capacities, Overload, Parcel, ROUNDING, Stream, Traffic, Walk, lane};
use crate::topology::{LinkId, RouterId};

/// What a plan is judged by.
pub(super) struct Outlook<'a> {
    pub streams: &'a [Stream],
    pub capacities: &'a Capacities,
    pub background: &'a [f64],
    pub tau: f64,
}

/// How a plan would fare under each single failure.
#[derive(Default)]
pub(super) struct Forecast {
    /// The spare bandwidth that is missing, in link capacities, over all failures and lanes.
    pub shortfall: f64,
    pub overloads: Vec<Overload>,
    /// The new tags of the flows that this forecast assumes to be moved.
    pub tags: BTreeMap<FlowHop, u8>,
}

/// A declared flow on one link of its path.
struct Tagged<'a> {
    stream: &'a Stream,
    router: RouterId,
    port: PortId,
    tag: u8,
}

impl Outlook<'_> {
    pub(super) fn as_it_is(&self, traffic: &Traffic) -> Forecast {
        self.forecast(traffic, &BTreeMap::new())
    }

    pub(super) fn with_moves(&self, traffic: &Traffic) -> Forecast {
        let mut flows = BTreeMap::<LinkId, Vec<Tagged>>::new();
        let mut streams: Vec<_> = self.streams.iter().filter(|it| it.host.is_some()).collect();
        streams.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        for (link, hop) in streams.into_iter().flat_map(|it| tagged_hops(traffic.plan, it)) {
            flows.entry(link).or_default().push(hop);
        }
        self.forecast(traffic, &flows)
    }

    fn forecast(&self, traffic: &Traffic, movable: &BTreeMap<LinkId, Vec<Tagged>>) -> Forecast {
        let mut before = traffic.load.clone();
        add(&mut before, self.background, 1.0);
        let under_failure = |link: LinkId| {
            let mut after = traffic.after(link).load;
            add(&mut after, self.background, 1.0);
            let flows = movable.get(&link).map_or(&[][..], Vec::as_slice);
            let tags = self.move_flows(traffic, link, flows, &before, &mut after);
            let mut overloads = self.capacities.overloads(Some(link), &after);
            // A link that is overloaded already is named again only if the failure adds to it.
            overloads.retain(|it| {
                let lane = lane(it.link, it.from);
                after[lane] > before[lane] * (1.0 + ROUNDING)
            });
            Forecast { shortfall: self.shortfall(&before, &after), overloads, tags }
        };
        let links = (0..traffic.meeting.len()).into_par_iter();
        let failures: Vec<_> =
            links.filter(|&link| !traffic.meeting[link].is_empty()).map(under_failure).collect();
        let overloads = self.capacities.overloads(None, &before);
        let mut all = Forecast { overloads, ..Forecast::default() };
        for failure in failures {
            all.shortfall += failure.shortfall;
            all.overloads.extend(failure.overloads);
            all.tags.extend(failure.tags);
        }
        all
    }

    /// A lane that gains traffic should have `tau` times that gain to spare. This sums what the
    /// lanes lack, each as a part of its capacity.
    fn shortfall(&self, before: &[f64], after: &[f64]) -> f64 {
        let missing = |(lane, (before, after)): (usize, (&f64, &f64))| {
            let capacity = self.capacities.of(lane);
            let missing = (self.tau * (after - before) - (capacity - before).max(0.0)) / capacity;
            if missing > ROUNDING { missing } else { 0.0 }
        };
        before.iter().zip(after).enumerate().map(missing).sum()
    }

    /// Makes the single move that helps most, again and again, so that few flows move.
    fn move_flows(
        &self,
        traffic: &Traffic,
        link: LinkId,
        flows: &[Tagged],
        before: &[f64],
        after: &mut Vec<f64>,
    ) -> BTreeMap<FlowHop, u8> {
        let mut shortfall = self.shortfall(before, after);
        if shortfall == 0.0 || flows.is_empty() {
            return BTreeMap::new();
        }
        let walk = traffic.without(link);
        let choices: Vec<_> = flows.iter().map(|it| backups(traffic.plan, &walk, it)).collect();
        let mut tags: Vec<_> = flows.iter().map(|flow| usize::from(flow.tag)).collect();
        for _ in 0..2 * flows.len() {
            let mut best = None;
            for (index, (flow, choices)) in flows.iter().zip(&choices).enumerate() {
                let Some(Some(present)) = choices.get(tags[index]) else { continue };
                for (tag, choice) in choices.iter().enumerate() {
                    let Some(choice) = choice else { continue };
                    let mut load = after.clone();
                    add(&mut load, present, -flow.stream.rate);
                    add(&mut load, choice, flow.stream.rate);
                    let left = self.shortfall(before, &load);
                    if left < shortfall - ROUNDING {
                        (shortfall, best) = (left, Some((index, tag, load)));
                    }
                }
            }
            let Some((index, tag, load)) = best else { break };
            (tags[index], *after) = (tag, load);
        }
        let moved = flows.iter().zip(tags).filter(|(flow, tag)| usize::from(flow.tag) != *tag);
        moved.map(|(it, tag)| ((it.stream.ingress, it.stream.prefix, link), tag as u8)).collect()
    }
}

/// For each tag, the share of the flow on each lane; `None` where it would not arrive.
fn backups(plan: &Plan, walk: &Walk, flow: &Tagged) -> Vec<Option<Vec<f64>>> {
    let egress = flow.stream.egress;
    let sid = plan.routers[egress].sid;
    let Some(entry) = plan.routers[flow.router].failover_entry(flow.port, sid) else {
        return Vec::new();
    };
    let alternatives = entry.alternatives.iter().take(MAX_BACKUPS);
    alternatives
        .map(|alternative| {
            let (lane, router) = walk.cross(flow.router, alternative.port)?;
            let is_repair = !alternative.labels.is_empty();
            let stack =
                if is_repair { alternative.labels.clone() } else { Stack::from_slice(&[sid]) };
            let keep_waypoints = stack.last() != Some(&sid);
            let packet =
                Packet { stack, repairs: is_repair.into(), keep_waypoints, is_copy: false };
            let mut outcome = walk.follow(Parcel { router, egress, packet });
            outcome.load[lane] += 1.0;
            (outcome.lost == 0.0).then_some(outcome.load)
        })
        .collect()
}

/// Reads a flow's path and tags back from its ingress rule.
fn tagged_hops<'a>(plan: &Plan, stream: &'a Stream) -> Vec<(LinkId, Tagged<'a>)> {
    let mut hops = Vec::new();
    let mut router = stream.ingress;
    let Some(rule) = plan.routers[router].prefix_rule(stream.prefix) else { return hops };
    let mut stack = rule.push.clone();
    // A shortest path meets each router once, with at most a binding and an adjacency there.
    for _ in 0..2 * plan.routers.len() {
        match stack.first().and_then(|&top| plan.routers[router].label_action(top)) {
            Some(LabelAction::Binding(labels)) => {
                stack.remove(0);
                stack.insert_from_slice(0, labels);
            }
            Some(&LabelAction::Adjacency { port, backup: Some(tag) }) => {
                let Some(remote) = plan.remote_end(router, port) else { break };
                hops.push((remote.link, Tagged { stream, router, port, tag }));
                stack.remove(0);
                router = remote.router;
            }
            _ => break,
        }
    }
    hops
}
