//! Turns policies into the stacks that their ingress routers push.

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::error::PlanError;
use super::fold::Folder;
use super::hitless::{self, Pair, Request};
use super::network::Network;
use crate::ir::{Hitless, LabelAction, LabelRule, PrefixRule, RouterRules, Stack};
use crate::paths::{DOWN, Edge, Obstacle, SegmentTree, Segments, encode_strict};
use crate::topology::{LinkId, Node, Policy, Route, RouterId, Target};
use crate::{Label, Segment};

/// The prefix rules that policies add or replace.
#[derive(Default)]
pub(super) struct Steered {
    rules: Vec<(RouterId, PrefixRule)>,
    pairs: Vec<Pair>,
    /// For each label of a policy that keeps its waypoints: the most labels that lie below it.
    /// A repair of that label must leave room for them.
    pub labels_below: FxHashMap<Label, usize>,
}

pub(super) fn compile(
    network: &Network,
    folder: &mut Folder,
    running: &[&RouterRules],
) -> Result<Steered, PlanError> {
    let topology = network.topology;
    let mut steered = Steered::default();
    for policy in &topology.policies {
        let refused = |cause| PlanError::Policy { policy: policy.name.clone(), cause };
        let prefixes = match policy.to {
            Target::Node(node) => topology.prefixes_of(node),
            Target::Prefix(prefix) => vec![prefix],
        };
        let egress = match policy.to {
            Target::Node(Node::Router(router)) => Some(router),
            _ => prefixes.first().and_then(|&prefix| exit_for(network, policy, prefix)),
        };
        let egress = egress.filter(|_| !prefixes.is_empty()).ok_or_else(|| {
            refused("its destination has no prefix; give that router a host or a prefix".into())
        })?;
        let segments = segments_of(network, policy, egress).map_err(refused)?;
        let push = steered.stack_for(network, folder, policy, &segments);
        let mut hitless = None;
        if policy.hitless {
            let is_here = |pair: &&Pair| [pair.ingress, pair.egress].contains(&policy.from);
            hitless = u8::try_from(steered.pairs.iter().filter(is_here).count()).ok();
            let request = Request { policy, egress, running, earlier: &steered.pairs };
            steered.pairs.push(hitless::compile(network, folder, request).map_err(refused)?);
        }
        let keep_waypoints = policy.keep_waypoints;
        let rule = |prefix| PrefixRule {
            prefix,
            push: push.clone(),
            keep_waypoints,
            hitless,
            group: None,
        };
        steered.rules.extend(prefixes.into_iter().map(|prefix| (policy.from, rule(prefix))));
    }
    Ok(steered)
}

/// A policy keeps to one exit. That is the end of its path, or else the exit nearest to its last
/// waypoint.
fn exit_for(network: &Network, policy: &Policy, prefix: IpNet) -> Option<RouterId> {
    let (start, obstacle) = match &policy.route {
        Route::Strict(path) => (*path.last()?, Obstacle::default()),
        Route::Loose { via, avoid } => {
            (*via.last().unwrap_or(&policy.from), Obstacle::links(avoid.clone()))
        }
    };
    let exits = network.topology.exits_to(prefix);
    if matches!(policy.route, Route::Strict(_)) && exits.iter().any(|it| it.router == start) {
        return Some(start);
    }
    let costs = network.distances.graph.costs_from(start, &obstacle).0;
    let others = exits.iter().filter(|exit| exit.router != policy.from || exits.len() == 1);
    others.min_by_key(|exit| costs[exit.router] + u64::from(exit.metric)).map(|exit| exit.router)
}

impl Steered {
    fn stack_for(
        &mut self,
        network: &Network,
        folder: &mut Folder,
        policy: &Policy,
        segments: &[Segment],
    ) -> Stack {
        let mut legs = network.legs(policy.from, policy.from, segments);
        if !policy.keep_waypoints {
            return folder.fold_above_destination(&legs);
        }
        if network.topology.settings.protect.has_repairs() {
            // A repair turns the top label into two, and may pass any router.
            let tightest = network.shallow.iter().map(|&(_, limit)| usize::from(limit.get())).min();
            for leg in &mut legs {
                leg.room = tightest.unwrap_or(leg.room) - 1;
            }
        }
        let (stack, depths) = folder.fold(&legs);
        for (leg, depth) in legs.iter().zip(depths) {
            let below = self.labels_below.entry(leg.label).or_default();
            *below = (depth - 1).max(*below);
        }
        stack
    }

    /// Whether a policy steers what enters at `ingress` for `destination`.
    pub(super) fn covers(&self, ingress: RouterId, destination: IpNet) -> bool {
        self.rules.iter().any(|(from, rule)| *from == ingress && rule.prefix.contains(&destination))
    }

    pub(super) fn install(&self, router: RouterId, rules: &mut RouterRules) {
        for (_, rule) in self.rules.iter().filter(|(ingress, _)| *ingress == router) {
            match rules.prefixes.iter_mut().find(|plain| plain.prefix == rule.prefix) {
                Some(plain) => plain.clone_from(rule),
                None => rules.prefixes.push(rule.clone()),
            }
        }
        for Pair { ingress, egress, hitless } in &self.pairs {
            if *ingress == router {
                rules.hitless.push(hitless.clone());
            } else if *egress == router {
                rules.hitless.push(Hitless { copies: None, ..hitless.clone() });
                rules
                    .labels
                    .extend(hitless.services.map(|it| LabelRule::new(it, LabelAction::Pop)));
            }
        }
    }
}

fn segments_of(network: &Network, policy: &Policy, egress: RouterId) -> Result<Segments, String> {
    match &policy.route {
        Route::Loose { via, avoid } => loose(network, policy, via, avoid, egress),
        Route::Strict(path) => {
            let hop = |pair: &[RouterId]| {
                let edges = network.distances.graph.edges(pair[0]).iter();
                edges
                    .filter(|edge| edge.to == pair[1] && edge.cost < DOWN)
                    .min_by_key(|e| e.cost)
                    .copied()
            };
            match path.windows(2).map(hop).collect::<Option<Vec<Edge>>>() {
                Some(edges) => {
                    Ok(encode_strict(&network.distances, policy.from, &edges, |a, b| a.to == b.to))
                }
                // While a link of the path is down, its routers serve as waypoints.
                None => loose(network, policy, path, &[], egress),
            }
        }
    }
}

fn loose(
    network: &Network,
    policy: &Policy,
    via: &[RouterId],
    avoid: &[LinkId],
    egress: RouterId,
) -> Result<Segments, String> {
    let distances = &network.distances;
    let obstacle = Obstacle::links(avoid.to_vec());
    let mut segments = Segments::new();
    let mut at = policy.from;
    for (index, &stop) in via.iter().chain([&egress]).enumerate() {
        let is_last = index == via.len();
        let tree = SegmentTree::for_policy(distances, at, &obstacle);
        let name = |router: RouterId| &network.topology.routers[router].name;
        match tree.cost(stop) {
            None => {
                return Err(format!("no allowed path leads from {} to {}", name(at), name(stop)));
            }
            // A waypoint that failures have cut off is passed over until it returns.
            Some(DOWN..) if !is_last => continue,
            Some(_) if is_last => segments.extend(tree.ending_at(stop).1),
            Some(_) => segments.extend(tree.reaching(stop).1),
        }
        at = stop;
    }
    segments.dedup_by(|a, b| a == b && matches!(a, Segment::Node(_)));
    if !policy.keep_waypoints {
        drop_implied_waypoints(network, policy.from, &mut segments);
    }
    Ok(segments)
}

/// Removes each node segment that every shortest path to the next one passes anyway.
fn drop_implied_waypoints(network: &Network, mut start: RouterId, segments: &mut Segments) {
    let distances = &network.distances;
    let mut index = 0;
    while index + 1 < segments.len() {
        if let [Segment::Node(waypoint), Segment::Node(next)] = segments[index..=index + 1] {
            let without = Obstacle { links: Vec::new(), routers: vec![waypoint] };
            if distances.graph.costs_from(start, &without).0[next] > distances.between(start, next)
            {
                segments.remove(index);
                continue;
            }
        }
        start = match segments[index] {
            Segment::Node(router) => router,
            Segment::Adjacency(link) => network.across(start, link).1,
        };
        index += 1;
    }
}
