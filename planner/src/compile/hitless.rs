//! Finds the two paths of a hitless policy, and writes them as labels.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::error::PlanError;
use super::fold::Folder;
use super::network::Network;
use crate::Label;
use crate::ir::{CopyPath, Hitless, RouterRules};
use crate::paths::{Disjoint, Edge, Obstacle, Path, encode_strict};
use crate::topology::{LinkId, Policy, Route, RouterId};

/// Service labels come from a hash of the policy's name, so they survive a new plan.
const SERVICE_LABELS: std::ops::Range<u32> = 1_000_000..1_048_574;

/// A policy, with its two routers.
pub(super) struct Pair {
    pub ingress: RouterId,
    pub egress: RouterId,
    pub hitless: Hitless,
}

pub(super) struct Request<'a> {
    pub policy: &'a Policy,
    pub egress: RouterId,
    pub running: &'a [&'a RouterRules],
    pub earlier: &'a [Pair],
}

pub(super) fn compile(
    network: &Network,
    folder: &mut Folder,
    request: Request,
) -> Result<Pair, String> {
    let Request { policy, egress, .. } = request;
    let routers = &network.topology.routers;
    for (router, role) in [(policy.from, "ingress"), (egress, "egress")] {
        if routers[router].switch.is_some() {
            let name = &routers[router].name;
            return Err(format!(
                "its {role} {name:?} is a BMv2 switch, and a hitless policy needs XDP at both ends"
            ));
        }
    }
    let avoid = match &policy.route {
        Route::Loose { avoid, .. } => Obstacle::links(avoid.clone()),
        Route::Strict(_) => Obstacle::default(),
    };
    let search = Disjoint {
        graph: &network.distances.graph,
        links: network.links,
        protect: network.topology.settings.protect,
        avoid: &avoid,
        from: policy.from,
        to: egress,
        takes_dead_links: false,
    };
    let ingress = request.running.iter().find(|rules| rules.name == routers[policy.from].name);
    let old = ingress.and_then(|rules| rules.hitless.iter().find(|it| it.policy == policy.name));
    let old = old.and_then(|old| old.copies.as_ref()).filter(|_| network.has_links_down);
    let survivors = [0, 1].map(|copy| follow(search, &old?[copy].links));
    let paths = choose(search, survivors).ok_or("no allowed path leads to its egress")?;

    let services = service_labels(network, &request).ok_or("its egress has no labels left")?;
    let copies =
        [0, 1].map(|copy| encode(network, folder, policy.from, &paths[copy], services[copy]));
    let (policy, shared) = (policy.name.clone(), search.shared(&paths));
    let hitless = Hitless { policy, services, copies: Some(copies), shared };
    Ok(Pair { ingress: search.from, egress, hitless })
}

/// The path of these links, if it still works.
fn follow(search: Disjoint, links: &[LinkId]) -> Option<Path> {
    let mut at = search.from;
    let hop = |&link: &LinkId| {
        let edge = *search.edges(at).find(|edge| edge.link == link)?;
        at = edge.to;
        Some(edge)
    };
    links.iter().map(hop).collect::<Option<Path>>().filter(|_| at == search.to)
}

/// A path that has survived a failure is kept, unless every pair with it shares more risks than the
/// best new pair.
fn choose(search: Disjoint, survivors: [Option<Path>; 2]) -> Option<[Path; 2]> {
    let with_dead_links = Disjoint { takes_dead_links: true, ..search };
    let Some(best) = search.best_pair() else { return with_dead_links.best_pair() };
    let keeping = |copy: usize, search: Disjoint, kept: Path| {
        let other = search.best_beside(&kept)?;
        Some(if copy == 0 { [kept, other] } else { [other, kept] })
    };
    let both = survivors[0].clone().zip(survivors[1].clone()).map(<[Path; 2]>::from);
    let kept = survivors.iter().position(Option::is_some).unwrap_or(0);
    let one = survivors[kept].clone().and_then(|path| keeping(kept, search, path));
    let shares_no_more = |pair: &[Path; 2]| search.shared(pair).len() <= search.shared(&best).len();
    let pair = both.into_iter().chain(one).find(shares_no_more).unwrap_or_else(|| best.clone());

    // With one path left, the other copy waits at the dead link, and flows again if that returns.
    let [first, second] = pair.each_ref().map(|path| path.iter().map(|edge| edge.link));
    if first.eq(second) { keeping(kept, with_dead_links, pair[kept].clone()) } else { Some(pair) }
}

fn service_labels(network: &Network, request: &Request) -> Option<[Label; 2]> {
    let is_free = |label: &Label| {
        let is_theirs =
            |pair: &Pair| pair.egress == request.egress && pair.hitless.services.contains(label);
        !network.sids.is_taken(request.egress, *label) && !request.earlier.iter().any(is_theirs)
    };
    let evens = SERVICE_LABELS.step_by(2);
    let start = FxBuildHasher.hash_one(&request.policy.name) as usize % evens.len();
    let pairs = evens
        .clone()
        .skip(start)
        .chain(evens)
        .filter_map(|even| Some([Label::new(even).ok()?, Label::new(even + 1).ok()?]));
    pairs.into_iter().find(|pair| pair.iter().all(is_free))
}

/// Writes a copy's path as labels. No segment may have a second shortest path, not even over a
/// parallel link.
fn encode(
    network: &Network,
    folder: &mut Folder,
    ingress: RouterId,
    path: &[Edge],
    service: Label,
) -> CopyPath {
    let (first, rest) = (path[0], &path[1..]);
    let segments = encode_strict(&network.distances, first.to, rest, |a, b| a.link == b.link);
    let mut legs = network.legs(ingress, first.to, &segments);
    legs.iter_mut().for_each(|leg| leg.room -= 1);
    let mut labels = folder.fold(&legs).0;
    labels.push(service);
    let links = path.iter().map(|edge| edge.link).collect();
    CopyPath { adjacency: network.sids.adjacency(ingress, first.port), labels, links }
}

pub(super) fn check_limits(rules: &RouterRules) -> Result<(), PlanError> {
    let Some(fault) = rules.hitless_fault() else { return Ok(()) };
    // The policies are added one by one, and the first that brings a fault is blamed.
    let is_to_blame = |&count: &usize| {
        let mut fewer = rules.clone();
        fewer.hitless.truncate(count);
        fewer.prefixes.retain(|rule| rule.hitless.is_none_or(|index| usize::from(index) < count));
        fewer.hitless_fault().is_some()
    };
    let count = (1..=rules.hitless.len()).find(is_to_blame).unwrap_or(1);
    Err(PlanError::Policy {
        policy: rules.hitless.get(count - 1).map(|it| it.policy.clone()).unwrap_or_default(),
        cause: format!("router {:?}: {fault}", rules.name),
    })
}
