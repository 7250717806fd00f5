//! The agents of the protected twin, and what may befall them.

use nix::sys::signal::Signal;
use sidestep_linux::format_mac;

use super::comparison::Forwarder;
use super::routing::Routing;
use super::topology::{Link, ROUTERS};
use crate::support::disk::SmallDisk;
use crate::support::{Site, eventually};

/// The probes are slow, because on a busy machine a late one would start a repair.
const FLAGS: &str = "--microloop-delay 300ms --probe-interval 20ms --probe-multiplier 5";

/// How the agents are when the event comes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Health {
    Alive,
    Killed,
    Frozen,
    ShortOfRoom,
    FullDisk,
}

impl Health {
    pub(super) const ALL: [Self; 5] =
        [Self::Alive, Self::Killed, Self::Frozen, Self::ShortOfRoom, Self::FullDisk];
}

pub(super) struct Agents {
    health: Health,
    disks: Vec<SmallDisk>,
}

impl Agents {
    pub(super) fn start(
        site: &mut Site,
        health: Health,
        forwarder: Forwarder,
        routing: Routing,
    ) -> Self {
        let mut flags = FLAGS.to_string();
        if health == Health::ShortOfRoom {
            flags += " --max-prefixes 4";
        }
        if forwarder == Forwarder::Xdp {
            flags += " --accelerate";
        }
        let mut disks = Vec::new();
        for router in ROUTERS {
            if health == Health::FullDisk {
                disks.push(SmallDisk::mount(site.path(router)));
            }
            let source = routing.agents_flag(router);
            site.start(router, &format!("agent --state-dir {router} {source} {flags}"));
        }
        let agents = Self { health, disks };
        agents.expect_at_work(site);
        agents
    }

    /// Agents that did nothing would agree with the kernel too.
    pub(super) fn expect_at_work(&self, site: &Site) {
        for router in ROUTERS {
            if self.health == Health::ShortOfRoom {
                eventually(&format!("{router}'s agent answers"), || {
                    !site.show(router, "ports").is_null()
                });
                continue;
            }
            let links = Link::of(router).filter(|link| link.has_adjacencies());
            let macs: Vec<_> = links
                .flat_map(|link| link.peers(router).map(move |it| format_mac(link.mac(it))))
                .collect();
            eventually(&format!("all its neighbours return {router}'s probes"), || {
                let ports = site.ports(router);
                let is_probed = |port: &&serde_json::Value| {
                    port["live"] == true && port["round_trip_us"].as_u64() > Some(0)
                };
                macs.iter()
                    .all(|mac| ports.iter().filter(is_probed).any(|port| port["peer_mac"] == **mac))
            });
        }
    }

    pub(super) fn impair(&self, site: &mut Site) {
        match self.health {
            Health::Killed => ROUTERS.into_iter().for_each(|it| site.signal(it, Signal::SIGKILL)),
            Health::Frozen => ROUTERS.into_iter().for_each(|it| site.signal(it, Signal::SIGSTOP)),
            Health::FullDisk => self.disks.iter().for_each(SmallDisk::fill),
            Health::Alive | Health::ShortOfRoom => {}
        }
    }

    /// Frozen agents wake to find all that they have missed.
    pub(super) fn relieve(&self, site: &Site) {
        if self.health == Health::Frozen {
            ROUTERS.into_iter().for_each(|it| site.signal(it, Signal::SIGCONT));
        }
        self.disks.iter().for_each(SmallDisk::free);
    }

    pub(super) fn detach(self, site: &mut Site) {
        for router in ROUTERS {
            site.kill(router);
            site.run(&format!("on {router} sidestep agent --state-dir {router} --detach"));
        }
    }
}
