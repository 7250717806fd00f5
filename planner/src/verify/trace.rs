//! Traces the packets from one router to one destination.

use ipnet::IpNet;

use super::path::{End, Path, branches, first_path, guided_path};
use super::prefixes::{exits_of, with_every_router_addressed};
use super::scenario::{Failures, Scenario};
use super::shares::{Shares, Sharing};
use super::state::State;
use super::threads::on_deep_stacks;
use super::walk::Walk;
use crate::interpret::{Flow, Verdict};
use crate::ir::Plan;
use crate::paths::Graph;
use crate::topology::RouterId;

/// A trace lists at most this many paths, as a grid has astronomically many of equal cost.
pub(crate) const MOST_PATHS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trace {
    /// The equal-cost branches of the first packet, or a few of them. If any is lost, one such is here.
    pub paths: Vec<Path>,
    pub has_more_paths: bool,
    /// The shares over every branch, listed or not.
    pub shares: Shares,
    /// The branches once routers have told each other of U-turns and dead ends, if they differ.
    pub settled: Option<Vec<Path>>,
    pub settled_shares: Shares,
    /// The paths are those of a hitless packet's two copies, of which one need arrive.
    pub is_hitless: bool,
}

/// Follows a packet for `destination` that a host hands to router `from`.
pub fn trace(
    plan: &Plan,
    from: RouterId,
    destination: IpNet,
    flow: Flow,
    failures: &Failures,
) -> Trace {
    let plan = &*with_every_router_addressed(plan);
    let exits = exits_of(plan, destination);
    let Some(start) = State::at_ingress(plan, from, destination).filter(|_| !exits.is_empty())
    else {
        return Trace::of_single_packet(vec![Path::stuck_at(from)], false);
    };
    let graph = Graph::of(plan);
    let scenario = Scenario::new(&graph, failures.clone());
    on_deep_stacks(|| {
        let mut walk = Walk::new(plan, &graph, &scenario, &exits).following_advice(true);
        walk.flow = flow;
        let copies = State::of_copies(plan, from, destination).into_iter().flatten();
        let paths: Vec<_> = copies.map(|copy| first_path(&walk, &copy)).collect();
        if paths.iter().any(|path| path.hops.len() > 1) {
            return Trace::of_single_packet(paths, true);
        }

        let (paths, has_more_paths, shares) = survey(&walk, &start);
        walk.fate(&start);
        while walk.take_advice() {
            walk.fate(&start);
        }
        let (settled, _, settled_shares) = survey(&walk, &start);
        let settled = Some(settled).filter(|settled| (settled, settled_shares) != (&paths, shares));
        Trace { paths, has_more_paths, shares, settled, settled_shares, is_hitless: false }
    })
}

impl Trace {
    /// The trace of a packet that makes no choice. It arrives if one of these paths does.
    fn of_single_packet(paths: Vec<Path>, is_hitless: bool) -> Self {
        let has = |end| paths.iter().any(|path| path.end == end);
        let shares = match (has(End::Delivered), has(End::Loop)) {
            (true, _) => Shares::DELIVERED,
            (false, true) => Shares::LOOPING,
            (false, false) => Shares::DROPPED,
        };
        Self {
            paths,
            has_more_paths: false,
            shares,
            settled: None,
            settled_shares: shares,
            is_hitless,
        }
    }
}

/// The branches to list, whether there are more, and what comes of them all.
fn survey(walk: &Walk, start: &State) -> (Vec<Path>, bool, Shares) {
    let (mut paths, mut sharing) = (branches(walk, start, MOST_PATHS + 1), Sharing::new(walk));
    let (has_more, shares) = (paths.len() > MOST_PATHS, sharing.from(start));
    let loops = shares.looping > 0.0;
    let is_worst =
        |path: &Path| if loops { path.end == End::Loop } else { path.end != End::Delivered };
    let worst = |shares: Shares| if loops { shares.looping } else { shares.dropped };
    paths.truncate(MOST_PATHS);
    if has_more && worst(shares) > 0.0 && !paths.iter().any(is_worst) {
        paths[MOST_PATHS - 1] = guided_path(start, |trail, state| {
            let mut verdicts = walk.verdicts(state);
            let leads_there =
                |it: &Verdict| worst(sharing.after(state.router, it.action.clone())) > 0.0;
            let chosen = verdicts.iter().position(leads_there).unwrap_or(0);
            trail.step(walk, state, verdicts.swap_remove(chosen))
        });
    }
    (paths, has_more, shares)
}
