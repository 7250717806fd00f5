//! What must hold after every step of a schedule, and at its end.

use sidestep_planner::Planner;
use sidestep_planner::ir::RouterRules;
use sidestep_planner::topology::RouterId;

use super::connection::LONGEST_LATENCY;
use super::journey::{Journey, Progress};
use super::routers::Router;
use super::world::{Controller, Happening, World};

impl World {
    fn journeys_from(&mut self, from: RouterId) -> Vec<Journey> {
        let (routers, random) = (&self.routers, &mut self.random);
        let start = |to| Journey::start(routers, from, to, random.u32(..), self.cut);
        self.destinations.iter().flat_map(start).collect()
    }

    pub(super) fn send_slow_packets(&mut self, from: RouterId) {
        for journey in self.journeys_from(from) {
            self.schedule(self.now, Happening::Hop(journey));
        }
    }

    pub(super) fn forget_slow_packets(&mut self) {
        self.agenda.retain(|_, happening| !matches!(happening, Happening::Hop(_)));
    }

    pub(super) fn check_packets(&mut self) {
        let is_news = self.now < self.link_changed_at + LONGEST_LATENCY;
        self.has_second_fault |= is_news && self.routers.iter().any(|router| router.is_left_behind);
        for from in 0..self.routers.len() {
            let mut journeys = self.journeys_from(from);
            for journey in &mut journeys {
                while self.advance(journey) {}
            }
            let is_lost = |copies: &&[Journey]| {
                copies.iter().all(|it| it.is_lost_copy && !it.shares_a_risk && !self.is_excused(it))
            };
            let lost = journeys.chunk_by(|a, b| a.prefix == b.prefix).find(is_lost);
            let why = lost.map(|copies| {
                format!("every copy from router {from} to {} is lost", copies[0].prefix)
            });
            self.failure = self.failure.take().or(why);
        }
    }

    /// Moves a packet by one router. Returns whether it travels on.
    pub(super) fn advance(&mut self, journey: &mut Journey) -> bool {
        match journey.step(&self.topology, &self.routers, self.cut) {
            Ok(progress) => return matches!(progress, Progress::Moved),
            Err(_) if self.is_excused(journey) => {}
            Err(what) => {
                _ = self.failure.get_or_insert(format!(
                    "a packet {what}, by way of {:?}",
                    Vec::from_iter(journey.routers())
                ))
            }
        }
        false
    }

    /// The manual promises nothing to the hosts of a router that a controller cannot reach, nor to
    /// traffic that a link's change sends through that router meanwhile.
    fn is_excused(&self, journey: &Journey) -> bool {
        let exposed = if self.has_second_fault { usize::MAX } else { 1 };
        journey.routers().take(exposed).any(|router| self.routers[router].is_left_behind)
    }

    /// One controller is active, and every router runs its plan for the links as they are.
    pub(super) fn check_end(&self) -> Result<(), String> {
        let active: Vec<_> = self.active().filter_map(|id| self.controllers[id].as_ref()).collect();
        let [Controller { core, .. }] = active[..] else {
            return Err(format!("{} controllers are active", active.len()));
        };
        let is_at_rest = |router: &Router| {
            router.has_agent && router.is_settled && router.epoch == self.routers[0].epoch
        };
        let status = core.status();
        if !self.routers.iter().all(is_at_rest) || !status.unreached.is_empty() {
            return Err("the routers are not at rest".into());
        }
        if *core.topology() != self.topology {
            return Err("the controller has not finished with the file".into());
        }
        let plan =
            Planner::new(&self.topology).with_links_down(self.cut.as_slice()).plan().unwrap();
        // While a link is down, a hitless path that survived is kept, though another may be shorter.
        let comparable = |rules: &RouterRules| {
            let mut rules = rules.clone();
            rules.hitless.retain(|_| self.cut.is_none());
            rules
        };
        let has_it = |router: &Router, planned| {
            router.running().is_some_and(|it| comparable(it) == comparable(planned))
        };
        let mut routers = self.routers.iter().zip(&plan.routers);
        let missed = routers.position(|(router, planned)| !has_it(router, planned));
        missed.map_or(Ok(()), |router| Err(format!("router {router} does not have the plan")))
    }
}
