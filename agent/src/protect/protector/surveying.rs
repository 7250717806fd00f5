//! Looks at the interfaces, the ports and what else is set up on the router.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result};
use sidestep_dataplane_ebpf::router::liveness;
use sidestep_linux::word_mac;
use sidestep_planner::interpret::PortState;
use sidestep_routing::Gap;

use super::stage::Stage;
use super::{Protector, REVIEW};
use crate::RoutingDaemon;
use crate::history::History;
use crate::interfaces::Snapshot;
use crate::ports::{Health, Method};
use crate::protect::Surroundings;
use crate::protect::hooks::Uses;
use crate::protect::preview::{adjacencies, links};
use crate::xdp::{address, set_local_filter};

impl Protector {
    pub(super) fn survey(&mut self, now: Instant) {
        (self.surveyed, self.survey_at) = (now, now + REVIEW);
        let outcome = self.follow_interfaces(now).and_then(|()| self.follow_surroundings());
        self.troubles.surveying.note("not all is protected", outcome);
    }

    /// A port is its interface's index, so it keeps its number when that is renamed.
    fn follow_interfaces(&mut self, now: Instant) -> Result<()> {
        let kernel = Snapshot::read(&self.netlink).context("cannot read the interfaces")?;
        let before = std::mem::replace(&mut self.kernel, kernel);
        let exclusions = self.protecting.probing.exclusions(&self.kernel);
        self.routing.set_links(links(&self.kernel), exclusions);
        for (&protocol, neighbours) in &self.neighbours {
            let up = adjacencies(neighbours, &self.kernel);
            if up != adjacencies(neighbours, &before) {
                self.follower.suspect_change();
                // The error comes again with the daemon's next report, and is logged then.
                _ = self.routing.hear_igp(now, protocol, up, None);
            }
        }
        let (named, mut wanted) = (self.routing.named_neighbours(), BTreeMap::new());
        for (number, neighbour) in self.routing.neighbours().filter(|(_, it)| !it.is_excluded) {
            if self.kernel.numbered(neighbour.adjacency.ifindex).is_some() {
                wanted.insert(number, named[&number].port(number.into()));
            }
        }
        self.ports
            .serve(wanted.iter().map(|(&number, port)| (number, port)).collect(), &self.kernel)
    }

    /// Call this once the programs are attached, since they take in the answers.
    fn aim_probes(&mut self) {
        let states = self.ports.states().clone();
        let is_beside_frr = matches!(self.protecting.daemon, Some(RoutingDaemon::Frr(_)));
        for (number, neighbour) in self.routing.neighbours() {
            let interface = self.kernel.numbered(neighbour.adjacency.ifindex);
            let Some((port, interface)) = self.ports.get_mut(number).zip(interface) else {
                continue;
            };
            let target = self.protecting.probing.target(neighbour, interface, &self.kernel);
            let gateway = target.ends_of(Method::Address).map(|ends| address(ends.destination).1);
            let folded = gateway.into_iter().flatten().fold(0, |all, word| all ^ word);
            self.maps.settings().gateways[usize::from(number)].set(folded);
            states.set_target(number, target);
            port.protocol = neighbour.protocol;
            // What lies beyond a neighbour says nothing of the daemon's session with it.
            port.is_daemons = !target.is_beyond
                && (neighbour.protocol.is_some() || neighbour.carries_bgp && is_beside_frr);
        }
    }

    fn follow_surroundings(&mut self) -> Result<()> {
        let states = self.ports.states();
        let is_port =
            |it: &&sidestep_linux::Interface| states.numbers_on(it.index).next().is_some();
        let ports: Vec<_> = self.kernel.interfaces.iter().filter(is_port).collect();
        let surroundings = Surroundings::read(&self.netlink, &self.kernel, &ports, &self.local)?;
        self.are_rules_known = self.maps.set_rules(&surroundings.rules);
        self.maps.settings().label_ttl.set(surroundings.label_ttl);
        self.routing.set_kernel_has_mpls(surroundings.has_mpls);
        let policy = surroundings.for_diversions.clone();
        self.leaves_neighbours_alone = policy.has_nat && policy.suppressed_lengths.contains(&0);
        self.routing.set_policy(policy);
        self.maps
            .set_interfaces(&self.kernel, |ifindex| states.numbers_on(ifindex).next().is_some())?;
        set_local_filter(states.state(), self.local.iter().map(|own| address(own.addr()).1));
        if matches!(self.stage, Stage::Draining { .. } | Stage::Running) {
            let (accelerates, carries_labels) =
                (self.protecting.accelerates, self.routing.carries_labels());
            let uses = Uses { surroundings: &surroundings, accelerates, carries_labels };
            self.hooks.mend_relay(&self.kernel, &mut self.maps)?;
            let attached = self.hooks.attach(&self.kernel, states, &mut self.maps, uses);
            self.aim_probes();
            attached.and(self.own_routes.mend_rules())?;
        }
        Ok(())
    }

    /// Tells `routing`, the daemon and the log what the liveness map already says.
    pub(super) fn follow_ports(&mut self, now: Instant) {
        let states = self.ports.states().clone();
        let known: Vec<_> = self.routing.neighbours().map(|(port, it)| (port, it.state)).collect();
        self.reporter.report_ports(&mut self.ports);
        for (port, before) in known {
            let state =
                match (states.state_by_probes(port), self.ports.get(port).map(|it| it.health)) {
                    // It is excluded, or has yet to be found.
                    (_, None) => PortState::Up,
                    (PortState::Dead, Some(Health::Starting)) => PortState::Suspect,
                    (state, _) => state,
                };
            self.routing.set_port(now, port, state);
            if (before == PortState::Dead) != (state == PortState::Dead) {
                self.follower.suspect_change();
            }
        }
        self.mark_avoided_ports();
        self.with_history(History::follow);
        for (number, port) in self.ports.iter() {
            if !states.watch(number).has_stepped_down {
                self.ignoring_probes.remove(&number);
            } else if self.ignoring_probes.insert(number) {
                let interface = port.wanted.name();
                tracing::warn!(
                    interface,
                    "the neighbour has stopped returning probes, but it answers; the link stays in use"
                );
            }
        }
    }

    /// The IGP may know of a failure that no probe shows: the neighbour may return none.
    pub(super) fn mark_avoided_ports(&self) {
        for (port, neighbour) in self.routing.neighbours() {
            self.ports.states().set_liveness(port, liveness::NO_ADJACENCY, neighbour.is_avoided());
        }
    }

    pub(super) fn review(&mut self, now: Instant) {
        self.reviewed = now;
        let retried = self.own_routes.retry(&mut self.routing);
        self.troubles.adding_routes.note("the kernel refuses a route of ours", retried);
        let room = match (self.routing.is_complete(), self.are_rules_known) {
            (false, _) => Err(anyhow::anyhow!("there are more routes than --max-prefixes")),
            (_, false) => Err(anyhow::anyhow!("there are too many routing rules")),
            _ => Ok(()),
        };
        let paths = match self.routing.has_all_bgp_paths() {
            true => Ok(()),
            false => Err(anyhow::anyhow!("the feed has more paths than there is room for")),
        };
        self.troubles.paths.note("not all of BGP's routes are protected", paths);
        self.troubles.room.note("no IP route is protected", room);
        self.routing.expire_neighbours(now);
        self.log_gaps(now);
        self.keep_silent_neighbours();
    }

    /// A table that changes all day would fill the log, so only a new reason is told.
    fn log_gaps(&mut self, now: Instant) {
        if self.gaps.version == self.version || self.gaps.next_look.is_some_and(|it| now < it) {
            return;
        }
        let started = Instant::now();
        let gaps = self.routing.gaps();
        let before = std::mem::replace(&mut self.gaps.reasons, gaps.keys().copied().collect());
        for (reason, Gap { first, count }) in gaps.into_iter().filter(|it| !before.contains(&it.0))
        {
            match count - 1 {
                0 => tracing::info!("{first} has no backup: {reason}"),
                more => tracing::info!("{first} has no backup, nor have {more} more: {reason}"),
            }
        }
        (self.gaps.version, self.gaps.next_look) =
            (self.version, Some(now + 200 * started.elapsed()));
    }

    /// The kernel would soon give up on a silent neighbour, and its packets would reach no repair.
    pub(super) fn keep_silent_neighbours(&self) {
        for (port, neighbour) in self.routing.neighbours() {
            let mac = word_mac(self.ports.states().port(port).peer_mac.get());
            let is_silent = self.ports.get(port).is_some_and(|it| {
                // A route of last resort leads to a port that has no carrier.
                it.health == Health::Silent || it.health == Health::Down && neighbour.carries_bgp
            });
            let is_needed = neighbour.protocol.is_some() || !self.leaves_neighbours_alone;
            for &address in
                neighbour.addresses().iter().filter(|_| is_silent && is_needed && mac != [0; 6])
            {
                // It fails for an interface that has just gone.
                _ = self.netlink.keep_neighbour(neighbour.adjacency.ifindex, address, mac);
            }
        }
    }
}
