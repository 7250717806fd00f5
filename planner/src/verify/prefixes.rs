//! The destinations that a plan has, and the routers at which each ends.

use std::borrow::Cow;
use std::collections::BTreeSet;

use ipnet::IpNet;
use rayon::prelude::*;
use rustc_hash::FxHashSet;

use crate::ir::{Exit, Plan, PrefixRule, RouterRules};
use crate::topology::RouterId;

const BATCH: usize = 256;

/// A router with no prefix is still a destination: its SID is tried by way of its first address.
pub(super) fn with_every_router_addressed(plan: &Plan) -> Cow<'_, Plan> {
    let bare = plan
        .routers
        .iter()
        .filter(|router| !router.prefixes.iter().any(|rule| rule.push.is_empty()));
    let bare: Vec<_> = bare
        .filter_map(|router| Some((IpNet::from(*router.addresses.first()?), router.sid)))
        .collect();
    let mut plan = Cow::Borrowed(plan);
    if !bare.is_empty() {
        for router in &mut plan.to_mut().routers {
            router.prefixes.extend(bare.iter().map(|&(prefix, sid)| {
                let push = Some(sid).filter(|&sid| sid != router.sid).into_iter().collect();
                PrefixRule::new(prefix, push)
            }));
            router.sort();
        }
    }
    plan
}

/// The routers with the longest prefix that covers `prefix`.
pub fn exits_of(plan: &Plan, prefix: IpNet) -> Vec<Exit> {
    let claim = |(router, rules): (RouterId, &RouterRules)| {
        let rule = rules.prefix_rule(prefix)?;
        let set = match rule.push[..] {
            [] => None,
            [label] => Some(plan.exit_sets.iter().find(|set| set.sid == label)?),
            _ => return None,
        };
        Some((rule.prefix.prefix_len(), router, set))
    };
    let claims = plan.routers.iter().enumerate().filter_map(claim);
    match claims.min_by_key(|&(length, router, _)| (std::cmp::Reverse(length), router)) {
        Some((.., Some(set))) => set.exits.clone(),
        Some((_, router, None)) => vec![Exit::at(router)],
        None => Vec::new(),
    }
}

/// The prefixes to verify. Prefixes for which every router pushes the same labels share a walk, so
/// only one of them is listed.
pub(super) fn distinct<'p>(plan: &'p Plan) -> Vec<IpNet> {
    let of_router =
        |rules: &RouterRules| rules.prefixes.iter().map(|rule| rule.prefix).collect::<Vec<_>>();
    let mut lists: Vec<_> = plan.routers.iter().map(of_router).collect();
    lists.dedup();
    let prefixes = Vec::from_iter(BTreeSet::from_iter(lists.into_iter().flatten()));
    // Most routers have a rule for just these prefixes, which spares a search.
    let treatment = |(position, &prefix): (usize, &IpNet)| {
        let of_router = |router: &'p RouterRules| {
            let guess = router.prefixes.get(position).filter(|rule| rule.prefix == prefix);
            guess
                .or_else(|| router.prefix_rule(prefix))
                .map(|rule| (&rule.push, rule.keep_waypoints))
        };
        plan.routers.iter().map(of_router).collect::<Vec<_>>()
    };
    let (mut seen, mut found) = (FxHashSet::default(), Vec::new());
    // The prefixes are taken in batches, as the treatments of all of them would take much memory.
    for (batch, some) in prefixes.chunks(BATCH).enumerate() {
        let numbered = some.par_iter().enumerate().map(|(at, prefix)| (BATCH * batch + at, prefix));
        let treated = some.iter().zip(numbered.map(treatment).collect::<Vec<_>>());
        found.extend(treated.filter_map(|(&prefix, it)| seen.insert(it).then_some(prefix)));
    }
    found
}
