//! Follows a packet through all levels. Only the routers that it meets are planned.

use std::collections::hash_map::Entry;

use ipnet::IpNet;
use rustc_hash::FxHashMap;

use super::Together;
use crate::interpret::{Action, Flow, LivePorts, Packet, Verdict, Visit};
use crate::ir::{PortId, RouterRules, Stack};
use crate::standard::Unplannable;
use crate::topology::{LinkId, RouterId};
use crate::verify::{End, Failures, Hop, MOST_PATHS, Path, Shares, Trace, Way, on_deep_stacks};

/// A packet's TTL would not last longer.
const MOST_HOPS: usize = 255;

/// A router, and the labels that a packet comes with.
type Arrival = (RouterId, Stack);

#[derive(Clone)]
enum Step {
    On(Hop, Arrival),
    Over(End),
}

struct Tracer<'a> {
    network: &'a Together,
    to: IpNet,
    failures: &'a Failures,
    rules: FxHashMap<RouterId, RouterRules>,
    /// Each with its share of the flows.
    steps: FxHashMap<Arrival, Vec<(f64, Step)>>,
    /// An arrival on the current path counts as a loop.
    shares: FxHashMap<Arrival, Shares>,
}

impl Together {
    pub fn trace(
        &self,
        from: RouterId,
        to: IpNet,
        failures: &Failures,
    ) -> Result<Trace, Unplannable> {
        let (rules, steps, shares) = Default::default();
        let mut tracer = Tracer { network: self, to, failures, rules, steps, shares };
        let start = (from, Stack::new());
        let shares = on_deep_stacks(|| tracer.explore(&start, 0))?;
        let mut paths = Vec::new();
        tracer.list(&start, &mut Vec::new(), &mut paths);
        let has_more_paths = paths.len() > MOST_PATHS;
        paths.truncate(MOST_PATHS);
        let (settled, settled_shares, is_hitless) = (None, shares, false);
        Ok(Trace { paths, has_more_paths, shares, settled, settled_shares, is_hitless })
    }
}

impl Tracer<'_> {
    fn explore(&mut self, arrival: &Arrival, hops: usize) -> Result<Shares, Unplannable> {
        if let Some(&known) = self.shares.get(arrival) {
            return Ok(known);
        }
        self.shares.insert(arrival.clone(), Shares::LOOPING);
        let steps = match hops {
            MOST_HOPS.. => vec![(1.0, Step::Over(End::Loop))],
            _ => self.steps_from(arrival)?,
        };
        let mut sum = Shares::default();
        for (share, step) in &steps {
            let part = match step {
                Step::On(_, next) => self.explore(next, hops + 1)?,
                Step::Over(End::Delivered) => Shares::DELIVERED,
                Step::Over(End::Loop) => Shares::LOOPING,
                Step::Over(_) => Shares::DROPPED,
            };
            sum.add(*share, part);
        }
        let shares = sum.normalised();
        self.steps.insert(arrival.clone(), steps);
        self.shares.insert(arrival.clone(), shares);
        Ok(shares)
    }

    fn is_live(&self, link: LinkId) -> bool {
        let Failures { links, routers, suspect, .. } = self.failures;
        let ends = self.network.wiring.topology.links[link].routers();
        let has_dead_end = ends.iter().any(|router| routers.contains(router));
        !has_dead_end && !links.contains(&link) && !suspect.contains(&link)
    }

    fn steps_from(&mut self, (router, stack): &Arrival) -> Result<Vec<(f64, Step)>, Unplannable> {
        let (router, network) = (*router, self.network);
        if let Entry::Vacant(place) = self.rules.entry(router) {
            place.insert(network.rules_of(router, &network.paths_of(router)?));
        }
        let (rules, links) = (&self.rules[&router], &network.wiring.links[router]);
        let conditions = &LivePorts(|port: PortId| self.is_live(links[port.index()]));
        let visit = Visit { rules, conditions, flow: Flow::All, from: None };
        let mut verdicts = Vec::new();
        let emit = &mut |verdict| verdicts.push(verdict);
        match rules.prefix_rule(self.to) {
            _ if !stack.is_empty() => {
                visit.labelled(Packet { stack: stack.clone(), ..Packet::default() }, emit)
            }
            None => return Ok(vec![(1.0, Step::Over(End::NoRule))]),
            Some(rule) if rules.is_exit(rule) => {
                return Ok(vec![(1.0, Step::Over(End::Delivered))]);
            }
            Some(_) => visit.ingress(self.to, emit),
        }
        let mut steps = Vec::new();
        for Verdict { action, share, avoided, .. } in verdicts {
            match action {
                Action::Forward(port, packet) => {
                    let link = links[port.index()];
                    let next = network.wiring.topology.links[link].routers().iter().sum::<usize>()
                        - router;
                    let way = if avoided.is_some() { Way::Repair } else { Way::Primary };
                    let hop = Hop { router, link: Some(link), stack: packet.stack.clone(), way };
                    steps.push((share, Step::On(hop, (next, packet.stack))));
                }
                // The last label is popped here, and the packet goes on by its address.
                Action::Deliver if !stack.is_empty() => {
                    let further = self.steps_from(&(router, Stack::new()))?;
                    steps.extend(further.into_iter().map(|(part, step)| (share * part, step)));
                }
                Action::Drop(reason) => steps.push((share, Step::Over(End::Dropped(reason)))),
                _ => steps.push((share, Step::Over(End::NoRule))),
            }
        }
        Ok(steps)
    }

    /// Branches that lose packets come first, so that one of them is listed.
    fn list(&self, arrival: &Arrival, trail: &mut Vec<(Arrival, Hop)>, paths: &mut Vec<Path>) {
        let finish = |trail: &[(Arrival, Hop)], end| {
            let hops = trail.iter().map(|(_, hop)| hop.clone()).chain([Hop::last(arrival.0)]);
            Path { hops: hops.collect(), end }
        };
        if trail.len() > MOST_HOPS || trail.iter().any(|(earlier, _)| earlier == arrival) {
            return paths.push(finish(trail, End::Loop));
        }
        let mut steps = Vec::from_iter(self.steps[arrival].iter().map(|(_, step)| step));
        let loses_none = |it: Shares| it.dropped + it.looping == 0.0;
        steps
            .sort_by_key(|step| matches!(step, Step::On(_, next) if loses_none(self.shares[next])));
        // A dead member's flows may join a live one's path, which is listed once.
        let (mut taken, mut ends) = (Vec::new(), Vec::new());
        for step in steps {
            match step {
                _ if paths.len() > MOST_PATHS => return,
                Step::Over(end) if ends.contains(end) => {}
                Step::Over(end) => {
                    ends.push(*end);
                    paths.push(finish(trail, *end));
                }
                Step::On(hop, _) if taken.contains(&(hop.link, &hop.stack)) => {}
                Step::On(hop, next) => {
                    taken.push((hop.link, &hop.stack));
                    trail.push((arrival.clone(), hop.clone()));
                    self.list(next, trail, paths);
                    trail.pop();
                }
            }
        }
    }
}
