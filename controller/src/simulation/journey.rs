//! Moves a packet through the model routers, by the reference interpreter.

use ipnet::IpNet;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{Action, Conditions, DropReason, Flow, LivePorts, Packet, Visit};
use sidestep_planner::ir::{CopyPath, PortId, RouterRules};
use sidestep_planner::topology::{LinkId, RouterId, Topology};

use super::routers::Router;

/// A host's packet, or one copy of it, on its way.
#[derive(Clone, Debug)]
pub(super) struct Journey {
    epoch: Epoch,
    hash: u32,
    pub prefix: IpNet,
    exits: Vec<RouterId>,
    /// It is one of a hitless packet's two copies, and has met the cut.
    pub is_lost_copy: bool,
    /// Its policy was planned while a link was down, and could not keep the two copies apart.
    pub shares_a_risk: bool,
    /// Each router that it has come to, and how it came. It is at the last.
    trail: Vec<(RouterId, Packet)>,
}

pub(super) enum Progress {
    Moved,
    Over,
}

/// Every link but the one that is cut works.
fn links_of(rules: &RouterRules, cut: Option<LinkId>) -> impl Conditions {
    LivePorts(move |port: PortId| {
        rules.ports[port.index()].peer.as_ref().is_none_or(|peer| Some(peer.link) != cut)
    })
}

impl Journey {
    /// There is no journey if the ingress has no rule for the prefix yet, and there are two if the
    /// packet is hitless.
    pub(super) fn start(
        routers: &[Router],
        from: RouterId,
        (prefix, exits): &(IpNet, Vec<RouterId>),
        hash: u32,
        cut: Option<LinkId>,
    ) -> Vec<Self> {
        let Some((rules, rule)) =
            routers[from].running().and_then(|it| Some((it, it.prefix_rule(*prefix)?)))
        else {
            return Vec::new();
        };
        let can_leave = |copy: &&CopyPath| {
            rules.port_of(copy).is_some_and(|port| links_of(rules, cut).is_live(port))
        };
        let mut packets: Vec<_> =
            rules.copies(rule).into_iter().flatten().filter(can_leave).map(Packet::copy).collect();
        if packets.is_empty() {
            packets.push(Packet::pushed(rule));
        }
        let journey = |packet| Self {
            epoch: routers[from].epoch,
            hash,
            prefix: *prefix,
            exits: exits.clone(),
            is_lost_copy: false,
            shares_a_risk: rule
                .hitless
                .is_some_and(|it| !rules.hitless[usize::from(it)].shared.is_empty()),
            trail: vec![(from, packet)],
        };
        packets.into_iter().map(journey).collect()
    }

    pub(super) fn routers(&self) -> impl Iterator<Item = RouterId> {
        self.trail.iter().map(|&(router, _)| router)
    }

    /// Every drop is a fault, except that of a hitless copy. A copy is never repaired, since the
    /// other one arrives.
    pub(super) fn step(
        &mut self,
        topology: &Topology,
        routers: &[Router],
        cut: Option<LinkId>,
    ) -> Result<Progress, String> {
        let (at, packet) = self.trail[self.trail.len() - 1].clone();
        let rules = routers[at].rules[self.epoch.index()].as_ref().ok_or("meets no rules")?;
        let visit = Visit {
            rules,
            conditions: &links_of(rules, cut),
            flow: Flow::Hashed(self.hash),
            from: None,
        };
        let mut action = Action::NotOurs;
        let is_copy = packet.is_copy;
        visit.labelled(packet, &mut |verdict| action = verdict.action);
        match action {
            Action::Deliver if self.exits.contains(&at) => Ok(Progress::Over),
            Action::Drop(DropReason::NoPath) if is_copy && cut.is_some() => {
                self.is_lost_copy = true;
                Ok(Progress::Over)
            }
            Action::Forward(port, packet) => {
                let link = rules.ports[port.index()].peer.as_ref().ok_or("is sent to a host")?.link;
                let [a, b] = topology.links[link].routers();
                let hop = (if a == at { b } else { a }, packet);
                let has_looped = self.trail.contains(&hop);
                self.trail.push(hop);
                if has_looped { Err("loops".into()) } else { Ok(Progress::Moved) }
            }
            other => Err(format!("ends with {other:?}")),
        }
    }
}
