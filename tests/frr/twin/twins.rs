//! The pair of networks. It changes both alike, and waits for them to agree.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::capture::{Capture, Outcome};
use super::comparison::{Differences, Forwarder, Record};
use super::convergence::State;
use super::events::Event;
use super::packets::{self, Packet};
use super::routing::Routing;
use super::settings::Setting;
use super::topology::Family;
use super::{network, routes};
use crate::support::{PATIENCE, Site};

/// Longer than an agent takes to miss its probes, so that the comparison sees what it then does.
const REACTION_TIME: Duration = Duration::from_millis(200);
const POLL_INTERVAL: Duration = Duration::from_millis(150);
/// A volley is over once nothing of it has been seen for so long.
const QUIET_TIME: Duration = Duration::from_millis(20);
/// A packet that only one twin has shown may still be in a queue for so long.
const LONGEST_DELAY: Duration = Duration::from_secs(1);

pub(super) struct Twins {
    plain: Site,
    pub protected: Site,
    /// Of the plain twin, and of the protected one.
    captures: [Capture; 2],
    packets: Vec<Packet>,
    state: State,
    pub routing: Routing,
    pub forwarder: Forwarder,
}

impl Twins {
    /// Neither has agents yet.
    pub(super) fn build(routing: Routing) -> Self {
        let [plain, protected] = [(); 2].map(|()| {
            let mut site = network::build(!routing.frr_daemons().is_empty());
            routing.start(&mut site);
            site
        });
        let captures = [&plain, &protected].map(Capture::open);
        let (packets, state) = (packets::all(), State::default());
        let mut twins = Self {
            plain,
            protected,
            captures,
            packets,
            state,
            routing,
            forwarder: Forwarder::Kernel,
        };
        twins.rewrite_static_routes();
        twins.expect_agreement("before any agent has run");
        twins
    }

    pub(super) fn apply(&mut self, setting: Setting) {
        self.on_both(|site| setting.apply(site));
        self.state.settings.push(setting);
        self.rewrite_static_routes();
    }

    pub(super) fn undo_settings(&mut self) {
        while let Some(setting) = self.state.settings.pop() {
            self.on_both(|site| setting.undo(site));
        }
        self.rewrite_static_routes();
    }

    pub(super) fn begin(&mut self, event: Event) {
        let routing = self.routing;
        self.on_both(|site| event.apply(site, routing));
        self.state.event = Some(event);
        if routing == Routing::Static && self.forwarder == Forwarder::Kernel {
            self.expect_no_harm();
        }
        self.rewrite_static_routes();
    }

    pub(super) fn restore(&mut self) {
        let (event, routing) = (self.state.event.take().unwrap(), self.routing);
        self.on_both(|site| event.restore(site, routing));
        self.rewrite_static_routes();
    }

    fn rewrite_static_routes(&mut self) {
        if self.routing.is_static(Family::V6.default_route()) {
            let script = self.state.static_routes(|prefix| self.routing.is_static(prefix));
            self.on_both(|site| _ = site.run(&script));
        }
    }

    /// While nobody mends the routes, the agents may save packets, and must change no other.
    fn expect_no_harm(&mut self) {
        sleep(3 * REACTION_TIME);
        self.compare();
        let [plain, protected] = self.captures.each_ref().map(|it| &it.outcomes[..]);
        let differences = Differences::among_delivered(&self.packets, plain, protected);
        assert!(differences.is_empty(), "during a repair:\n{differences}");
    }

    /// What the twin without agents did with the last volley.
    pub(super) fn plain_outcomes(&self) -> &[Outcome] {
        &self.captures[0].outcomes
    }

    /// Waits until the routes have converged and the twins agree, and then demands that they agree again.
    #[track_caller]
    pub(super) fn expect_agreement(&mut self, when: &str) {
        let started = Instant::now();
        sleep(REACTION_TIME);
        while let Err(obstacle) = self.try_agreement() {
            assert!(started.elapsed() < PATIENCE, "the twins never agreed {when}:\n{obstacle}");
            sleep(POLL_INTERVAL);
        }
        let differences = self.compare();
        assert!(differences.is_empty(), "the twins agreed only once {when}:\n{differences}");
        println!("{:>5} ms: they agree {when}", started.elapsed().as_millis());
    }

    /// Sends a volley into each.
    ///
    /// All namespaces send their ICMP errors through one socket for each CPU, and on a busy machine
    /// its buffer can be full. Such a volley says nothing about the twins, and is sent again.
    pub(super) fn compare(&mut self) -> Differences {
        let started = Instant::now();
        loop {
            let unsent = self.captures.each_ref().map(Capture::unsent_errors);
            let differences = self.compare_once();
            if unsent == self.captures.each_ref().map(Capture::unsent_errors) {
                return differences;
            }
            println!("the kernel had no buffer for an ICMP error");
            assert!(started.elapsed() < PATIENCE, "the kernel never sent all its ICMP errors");
        }
    }

    fn compare_once(&mut self) -> Differences {
        let before = self.qdisc_packets();
        for capture in &mut self.captures {
            capture.send(&self.packets);
        }
        let sent = Instant::now();
        loop {
            sleep(QUIET_TIME);
            let is_late = sent.elapsed() > LONGEST_DELAY;
            if self.captures.each_mut().map(Capture::collect).contains(&true) && !is_late {
                continue;
            }
            let after = self.qdisc_packets();
            let [plain, protected] = [0, 1].map(|twin| Record {
                outcomes: &self.captures[twin].outcomes,
                qdisc_packets: after[twin].zip(before[twin]).map(|(after, before)| after - before),
            });
            let differences =
                Differences::between(&self.packets, &plain, &protected, self.forwarder);
            if differences.is_empty() || is_late {
                return differences;
            }
        }
    }

    fn try_agreement(&mut self) -> Result<(), String> {
        let converged = |site, name| {
            let routes = routes::read(site);
            match self.state.unconverged(&routes) {
                Some(route) => {
                    Err(format!("the routes have not converged in the twin {name}: {route}"))
                }
                None => Ok(routes),
            }
        };
        let plain = converged(&self.plain, "without agents")?;
        let protected = converged(&self.protected, "with agents")?;
        // Only the plain twin is touched, so the agents see zebra's routes as it made them.
        routes::align(&self.plain, &plain, &protected);
        let differences = self.compare();
        if differences.is_empty() { Ok(()) } else { Err(differences.to_string()) }
    }

    fn qdisc_packets(&self) -> [Option<u64>; 2] {
        let settings = &self.state.settings;
        [&self.plain, &self.protected]
            .map(|site| settings.iter().find_map(|it| it.qdisc_packets(site)))
    }

    fn on_both(&mut self, change: impl Fn(&mut Site) + Sync) {
        std::thread::scope(|scope| {
            scope.spawn(|| change(&mut self.plain));
            change(&mut self.protected);
        });
    }
}
