//! Follows measured load, one sample at a time, and says when the plan should change.

mod forecast;

use self::forecast::{Forecast, Outlook};
use crate::Planner;
use crate::balance::Steering;
use crate::ir::Plan;
use crate::load::{Capacities, Demands, Overload, Stream, Traffic, link_of};
use crate::topology::{LinkId, Topology};

/// A load counts as changed once it has moved by this part of its link's capacity.
const LEAST_DRIFT: f64 = 0.03;
/// It must also have moved by this many times the usual distance of its samples from their average.
const NOISE_FACTOR: f64 = 4.0;
/// The weight of the past in that usual distance.
const NOISE_MEMORY: f64 = 0.9;
/// A change must mend every shortfall, or lower their sum by this part of a link's capacity.
const LEAST_GAIN: f64 = 0.02;

/// The measured state of one topology. It has no clock: each call is one step of time.
#[derive(Clone, Debug)]
pub struct Balancer {
    topology: Topology,
    streams: Vec<Stream>,
    /// By lane: the smoothed load less the declared one.
    surplus: Vec<f64>,
    noise: Vec<f64>,
    /// The background when a remedy was last looked for, whether or not one was found.
    examined: Vec<f64>,
    steering: Steering,
}

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Decision {
    /// If set, plan again with [`Planner::with_balancer`] and install the result.
    pub change: Option<Change>,
    /// What overloads, now or under some failure, even after that change.
    pub overloads: Vec<Overload>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// This many declared flows take other backups; the failover tables stay as they are.
    MoveFlows(usize),
    /// The backups themselves are planned again.
    Replan,
}

impl<'a> Planner<'a> {
    /// Plans for the load that the balancer has measured, and the links that it was told are down.
    #[doc(hidden)]
    pub fn with_balancer(self, balancer: &'a Balancer) -> Self {
        self.with_steering(&balancer.steering)
    }
}

impl Balancer {
    pub fn new(topology: &Topology) -> Self {
        let idle = vec![0.0; 2 * topology.links.len()];
        Self {
            topology: topology.clone(),
            streams: Demands::of(topology).streams,
            surplus: idle.clone(),
            noise: idle.clone(),
            examined: idle,
            steering: Steering::default(),
        }
    }

    /// Names all the links that are down. If they differ from before, the next plan starts afresh
    /// from the load measured so far.
    pub fn set_links_down(&mut self, down: &[LinkId]) {
        if !self.steering.is_for(down) {
            self.steering.down = down.to_vec();
            self.examined = self.background();
            self.steering = self.afresh();
        }
    }

    /// Takes one sample of each link, the direction that leaves its first router first.
    ///
    /// A sample that is missing, negative or not finite leaves that direction's average alone.
    /// Nothing ever changes without `[balance]` settings, or if no link has a capacity.
    pub fn observe(&mut self, sampled_bits_per_second: &[[f64; 2]], running: &Plan) -> Decision {
        let topology = &self.topology;
        let is_ours = running.routers.len() == topology.routers.len()
            && running.links.len() == topology.links.len();
        let has_capacities = topology.links.iter().any(|link| link.capacity.is_some());
        let Some(settings) = topology.settings.balance.filter(|_| is_ours && has_capacities) else {
            return Decision::default();
        };
        let capacities = Capacities::new(topology, running, &self.streams);
        let down = self.steering.down.clone();
        let traffic = Traffic::new(running, &self.streams, &down);
        self.smooth(sampled_bits_per_second.as_flattened(), &traffic.load, settings.w);

        let background = self.background();
        let outlook = Outlook {
            streams: &self.streams,
            capacities: &capacities,
            background: &background,
            tau: settings.tau,
        };
        let present = outlook.as_it_is(&traffic);
        if present.shortfall == 0.0 || !self.has_drifted(&background, &capacities) {
            return Decision { change: None, overloads: present.overloads };
        }
        let moved = outlook.with_moves(&traffic);
        let replanned = (moved.shortfall > 0.0).then(|| self.try_replanning(&outlook)).flatten();
        self.examined = background;

        let beats = |new: &Forecast, old: &Forecast| {
            new.shortfall == 0.0 || new.shortfall < old.shortfall - LEAST_GAIN
        };
        if let Some(replanned) = replanned.filter(|replanned| beats(replanned, &moved)) {
            self.steering = self.afresh();
            Decision { change: Some(Change::Replan), overloads: replanned.overloads }
        } else if beats(&moved, &present) {
            let mut flows: Vec<_> = moved.tags.keys().map(|&(from, to, _)| (from, to)).collect();
            flows.dedup();
            self.steering.tags.extend(moved.tags);
            Decision { change: Some(Change::MoveFlows(flows.len())), overloads: moved.overloads }
        } else {
            Decision { change: None, overloads: present.overloads }
        }
    }

    /// The declared load is subtracted before smoothing. Otherwise the average would lag when a new
    /// plan moves that load.
    fn smooth(&mut self, samples: &[f64], declared: &[f64], w: f64) {
        let lanes = self.surplus.iter_mut().zip(&mut self.noise).zip(declared).zip(samples);
        for (((surplus, noise), declared), sample) in lanes {
            if sample.is_finite() && *sample >= 0.0 {
                let error = sample - declared - *surplus;
                *noise = NOISE_MEMORY * *noise + (1.0 - NOISE_MEMORY) * error.abs();
                *surplus += (1.0 - w) * error;
            }
        }
    }

    /// A demand that is quiet now may start at any time, so its bandwidth is never counted spare.
    fn background(&self) -> Vec<f64> {
        let is_down = |lane: usize| self.steering.down.contains(&link_of(lane));
        let lanes = self.surplus.iter().enumerate();
        lanes.map(|(lane, surplus)| if is_down(lane) { 0.0 } else { surplus.max(0.0) }).collect()
    }

    fn has_drifted(&self, background: &[f64], capacities: &Capacities) -> bool {
        (0..background.len()).any(|lane| {
            let least = (LEAST_DRIFT * capacities.of(lane)).max(NOISE_FACTOR * self.noise[lane]);
            (background[lane] - self.examined[lane]).abs() > least
        })
    }

    fn afresh(&self) -> Steering {
        let down = self.steering.down.clone();
        Steering { down, background: self.background(), ..Steering::default() }
    }

    fn try_replanning(&self, outlook: &Outlook) -> Option<Forecast> {
        let steering = self.afresh();
        let plan = Planner::new(&self.topology).with_steering(&steering).plan().ok()?;
        Some(outlook.as_it_is(&Traffic::new(&plan, &self.streams, &steering.down)))
    }
}
