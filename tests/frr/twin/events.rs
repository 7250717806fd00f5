//! What happens to the network, and how it is put right.

use super::network::{bring_up, wait_for_withdrawal};
use super::routing::Routing;
use super::topology::{Link, METRIC, Machine};
use crate::support::Site;

/// No detour costs the same, so equal-cost paths still have equal lengths.
const RAISED_METRIC: u32 = 35;

/// A cut is at one router's end. On the LAN, the other members still reach each other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Event {
    CarrierCut(Link, Machine),
    SilentCut(Link, Machine),
    MetricChange(Link),
    /// `e` is left with its static default route.
    LastAdjacencyLost {
        is_silent: bool,
    },
    IgpRestart(Machine),
}

impl Event {
    /// One of each kind.
    pub(super) fn draw_all(random: &mut fastrand::Rng) -> Vec<Self> {
        let ends =
            [(Link::AB, "a"), (Link::AD, "a"), (Link::BC, "b"), (Link::Lan, "b"), (Link::Lan, "d")];
        let (link, end) = random.choice(ends).unwrap();
        vec![
            Self::CarrierCut(link, end),
            // Not the LAN: once silently cut off from it, FRR 8.4 never finds another way to `d`.
            Self::SilentCut(Link::AB, "a"),
            // Not from `b` to `c`: FRR 8.4 can take that link's metric for the parallel LAN's.
            Self::MetricChange(Link::AB),
            Self::LastAdjacencyLost { is_silent: random.bool() },
            Self::IgpRestart(random.choice(["a", "b", "e"]).unwrap()),
        ]
    }

    pub(super) fn apply(self, site: &Site, routing: Routing) {
        match self.cause() {
            Self::CarrierCut(link, _) if link.is_bridged() => {
                self.set_carriers(site, link, "down");
            }
            Self::CarrierCut(link, router) => {
                site.run(&format!("ip_on {router} link set {} down", link.interface(router)));
            }
            Self::SilentCut(link, router) => {
                site.run(&format!("ip_on wires link set {} nomaster", link.bridge_port(router)));
            }
            Self::MetricChange(link) => routing.set_metric(site, link, RAISED_METRIC),
            Self::IgpRestart(router) => routing.stop_igp(site, router),
            Self::LastAdjacencyLost { .. } => unreachable!(),
        }
    }

    pub(super) fn restore(self, site: &mut Site, routing: Routing) {
        for link in Link::ALL {
            for router in link.members().iter().filter(|it| !self.has_carrier(link, it)) {
                wait_for_withdrawal(site, router, &link.interface(router));
            }
        }
        match self.cause() {
            Self::CarrierCut(link, _) if link.is_bridged() => {
                self.set_carriers(site, link, "up");
            }
            Self::CarrierCut(link, router) => {
                site.run(&bring_up(link, router, &link.interface(router)));
            }
            Self::SilentCut(link, router) => {
                let (port, bridge) = (link.bridge_port(router), link.bridge());
                site.run(&format!("ip_on wires link set {port} master {bridge}"));
            }
            Self::MetricChange(link) => routing.set_metric(site, link, METRIC),
            Self::IgpRestart(router) => routing.restart_igp(site, router),
            Self::LastAdjacencyLost { .. } => unreachable!(),
        }
    }

    pub(super) fn has_carrier(self, link: Link, router: Machine) -> bool {
        let Self::CarrierCut(cut, end) = self.cause() else { return true };
        cut != link || (link == Link::Lan && router != end)
    }

    pub(super) fn runs_igp(self, router: Machine) -> bool {
        self != Self::IgpRestart(router)
    }

    /// Whether a router can still have adjacencies on a link.
    pub(super) fn is_attached(self, link: Link, router: Machine) -> bool {
        let is_silent = self.cause() == Self::SilentCut(link, router);
        self.runs_igp(router) && self.has_carrier(link, router) && !is_silent
    }

    pub(super) fn metric(self, link: Link) -> u32 {
        if self == Self::MetricChange(link) { RAISED_METRIC } else { METRIC }
    }

    fn cause(self) -> Self {
        match self {
            Self::LastAdjacencyLost { is_silent: true } => Self::SilentCut(Link::CE, "e"),
            Self::LastAdjacencyLost { is_silent: false } => Self::CarrierCut(Link::CE, "e"),
            other => other,
        }
    }

    fn set_carriers(self, site: &Site, link: Link, state: &str) {
        for end in link.members().iter().filter(|end| !self.has_carrier(link, end)) {
            site.run(&format!("ip_on wires link set {} {state}", link.bridge_port(end)));
        }
    }
}
