//! Hears what has happened, and notes which routes and groups that puts in doubt.

mod own_routes;
mod settle;
mod wanted;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_planner::interpret::PortState;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::{self, RouterPaths, Unplannable};
use sidestep_planner::topology::Protection;

use crate::groups::{Group, GroupId, Groups, Via};
use crate::holds::Holds;
use crate::igps::Igps;
use crate::kernel::{Event, Fib, Key, NextHop, Origin};
use crate::neighbours::{Adjacency, Exclusion, LabelSupport, Link, Neighbour, Neighbours};
use crate::{OwnKey, OwnKind, OwnRoute, Policy, Protocol, Unprotected};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub protect: Protection,
    /// How long a repair stays once the database shows the failure (RFC 8333).
    pub microloop_delay: Duration,
    pub max_routes: usize,
    /// Of groups, and likewise of labels.
    pub max_groups: usize,
    /// Whether XDP forwards too, so that a route needs a group even if it has no backup.
    pub accelerates: bool,
}

/// What the programs know of a prefix or a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// The kernel alone forwards by it.
    Kernel,
    Throw,
    Group(GroupId),
    /// The label is the router's own.
    Pop,
}

/// Something to do. They come in an order in which that is safe.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    Group(GroupId, Group),
    GroupGone(GroupId),
    /// With `None`, it has gone.
    Entry(Key, Option<Entry>),
    AddRoute(OwnKey, OwnRoute),
    RemoveRoute(OwnKey),
    /// Ask zebra whether this route is recursive, and tell [`Routing::resolve`].
    Resolve(IpNet),
    /// Routes by this interface outlive its carrier, so its neighbour entries must too.
    KeepNeighbours {
        ifindex: u32,
    },
}

/// Prefixes that lack a backup for one reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    pub first: IpNet,
    pub count: usize,
}

/// What has been installed for a prefix or a label.
pub(crate) struct Installed {
    pub entry: Entry,
    source: Option<IpAddr>,
    /// Since when the kernel has had no route.
    gone_since: Option<Instant>,
}

pub struct Routing {
    settings: Settings,
    fib: Fib,
    pub(crate) neighbours: Neighbours,
    igps: Igps,
    policy: Policy,
    pub(crate) plan: Option<RouterPaths>,
    holds: Holds,
    pub(crate) groups: Groups,
    pub(crate) installed: HashMap<Key, Installed>,
    /// How many of those are labels.
    label_count: usize,
    /// The carried and standby routes, and the diversions, by the prefixes that they serve.
    fallbacks: HashMap<Key, (OwnKind, OwnRoute)>,
    diversions: HashMap<Key, OwnRoute>,
    /// Routes that the maps had no room for, and routes that they had no group for.
    left_out: HashSet<Key>,
    without_group: HashSet<Key>,
    /// zebra's answer for each route that it was asked about; `None` until that has come.
    recursive: HashMap<IpNet, Option<Vec<Via>>>,
    /// The IGP's prefixes that zebra could not install, for want of MPLS in the kernel.
    rejected: HashSet<IpNet>,
    kernel_has_mpls: bool,
    keeps_neighbours: HashSet<u32>,
    protected_ports: BTreeSet<u8>,
    stale: BTreeSet<Key>,
    are_groups_stale: bool,
    /// Routes to look at again, in order of time.
    waiting: VecDeque<(Instant, Key)>,
    /// When the passing of time alone next bears on the groups.
    review_at: Option<Instant>,
    changes: Vec<Change>,
}

impl Routing {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            fib: Fib::default(),
            neighbours: Neighbours::default(),
            igps: Igps::default(),
            policy: Policy::default(),
            plan: None,
            holds: Holds::new(settings.microloop_delay),
            groups: Groups::default(),
            installed: HashMap::new(),
            label_count: 0,
            fallbacks: HashMap::new(),
            diversions: HashMap::new(),
            left_out: HashSet::new(),
            without_group: HashSet::new(),
            recursive: HashMap::new(),
            rejected: HashSet::new(),
            kernel_has_mpls: true,
            keeps_neighbours: HashSet::new(),
            protected_ports: BTreeSet::new(),
            stale: BTreeSet::new(),
            are_groups_stale: false,
            waiting: VecDeque::new(),
            review_at: None,
            changes: Vec::new(),
        }
    }

    pub fn hear_kernel(&mut self, now: Instant, event: Event) {
        match &event {
            Event::Route(key, route, _) | Event::RouteGone(key, route) => {
                if let Some(prefix) = key.in_main() {
                    self.recursive.remove(&prefix);
                    if matches!(route.origin, Origin::Igp(_)) && matches!(event, Event::Route(..)) {
                        self.rejected.remove(&prefix);
                    }
                }
            }
            &Event::CarrierLost { ifindex } => self.lose_interface(now, ifindex),
            &Event::InterfaceDown { ifindex } => {
                self.lose_interface(now, ifindex);
                self.forget_own_routes(|route| route.leaves_by(ifindex));
            }
            &Event::AddressGone { ifindex, address, .. } => self.forget_own_routes(|route| {
                route.source == Some(address) || route.leaves_by(ifindex)
            }),
            Event::Restart => {
                self.recursive.clear();
                self.forget_own_routes(|_| true);
            }
            Event::Object(..) => {}
        }
        self.stale.extend(self.fib.apply(event));
    }

    fn lose_interface(&mut self, now: Instant, ifindex: u32) {
        let on_it = self.neighbours.iter().filter(|(_, it)| it.adjacency.ifindex == ifindex);
        for port in on_it.map(|(port, _)| port).collect::<Vec<_>>() {
            self.set_port(now, port, PortState::Dead);
        }
    }

    /// Takes the interfaces that the programs can run on, and the next hops to leave alone.
    pub fn set_links(&mut self, links: BTreeMap<u32, Link>, exclusions: Vec<Exclusion>) {
        let known = &mut self.neighbours;
        if (&known.links, &known.exclusions) == (&links, &exclusions) {
            return;
        }
        // A route may have been heard of before its interface.
        let new: BTreeSet<_> = links.keys().filter(|it| !known.links.contains_key(it)).collect();
        if known.exclusions != exclusions {
            self.keeps_neighbours.clear();
            self.stale.extend(self.fib.keys());
        } else if !new.is_empty() {
            let leaves_by_one = |key: &Key| {
                let routes = self.fib.routes(*key).iter();
                routes.flat_map(|it| self.fib.next_hops(it)).any(|hop| new.contains(&hop.ifindex))
            };
            self.stale.extend(self.fib.keys().filter(leaves_by_one));
        }
        (known.links, known.exclusions) = (links, exclusions);
        known.apply_exclusions();
        self.doubt_carried();
        self.are_groups_stale = true;
    }

    pub fn set_policy(&mut self, policy: Policy) {
        self.are_groups_stale |= std::mem::replace(&mut self.policy, policy) != self.policy;
    }

    /// Forgets the neighbours that nothing needs any more. Call this now and then.
    pub fn expire_neighbours(&mut self, now: Instant) {
        let used = self.groups.iter().flat_map(|(_, record)| record.identity.ports()).collect();
        if self.neighbours.expire(now, &used) {
            self.stale.extend(self.fib.keys());
            self.are_groups_stale = true;
        }
    }

    /// Takes a protocol's adjacencies that are up, and its levels or areas if those have changed.
    pub fn hear_igp(
        &mut self,
        now: Instant,
        protocol: Protocol,
        adjacencies: Vec<Adjacency>,
        databases: Option<Vec<Database>>,
    ) -> Result<(), Unplannable> {
        let were_down: Vec<_> = (0..=u8::MAX).map(|port| self.neighbours.is_down(port)).collect();
        let places = self.neighbours.places();
        self.neighbours.see(now, protocol, adjacencies);
        if self.neighbours.places() != places {
            self.stale.extend(self.fib.keys());
        }
        let (before, protect) = (self.igps.databases.clone(), self.settings.protect);
        let has_changed =
            self.igps.hear(protocol, self.neighbours.for_planner(protocol), databases, protect);
        if matches!(has_changed, Ok(true)) {
            self.follow(self.igps.merged_plan());
        }
        for (port, neighbour) in self.neighbours.iter().filter(|it| it.1.protocol.is_some()) {
            if neighbour.is_down() && !were_down[usize::from(port)] {
                self.holds.start(now, port, &before);
            }
            if neighbour.is_abandoned() {
                self.holds.note_known(now, port);
            }
        }
        self.holds.see_database(&self.igps.databases, protect);
        self.are_groups_stale = true;
        has_changed.map(drop)
    }

    fn follow(&mut self, plan: Option<RouterPaths>) {
        for (port, neighbour) in self.neighbours.iter_mut() {
            let mut linked = plan.iter().flat_map(|plan| &plan.linked);
            neighbour.is_linked = linked.any(|it| it.index() == usize::from(port));
        }
        // Only the plan tells which of BIRD's routes are OSPF's.
        let has = |plan: &Option<RouterPaths>, prefix: &IpNet| {
            plan.as_ref().is_some_and(|plan| plan.prefixes.contains_key(prefix))
        };
        let all = plan.iter().chain(&self.plan).flat_map(|plan| plan.prefixes.keys());
        let new_or_gone = all.filter(|prefix| has(&plan, prefix) != has(&self.plan, prefix));
        self.stale.extend(new_or_gone.copied().map(Key::main));
        self.doubt_carried();
        self.plan = plan;
        self.doubt_carried();
    }

    /// Marks what is forwarded by our plan, and not by the kernel's routes.
    fn doubt_carried(&mut self) {
        self.stale.extend(self.rejected.iter().copied().map(Key::main));
        if let Some(plan) = self.plan.as_ref().filter(|_| !self.kernel_has_mpls) {
            let labels = plan.labels.keys().chain(&plan.own_labels);
            self.stale.extend(labels.map(|label| Key::Label(label.get())));
        }
    }

    pub fn set_kernel_has_mpls(&mut self, has_mpls: bool) {
        if self.kernel_has_mpls != has_mpls {
            self.doubt_carried();
            self.kernel_has_mpls = has_mpls;
            self.doubt_carried();
        }
    }

    /// Takes the IGP's prefixes whose labelled routes zebra has chosen, and could not install.
    pub fn set_rejected(&mut self, prefixes: HashSet<IpNet>) {
        self.stale.extend(prefixes.symmetric_difference(&self.rejected).copied().map(Key::main));
        self.rejected = prefixes;
    }

    /// Takes zebra's answer to a [`Change::Resolve`]. It is empty if the route is not recursive.
    pub fn resolve(&mut self, prefix: IpNet, vias: Vec<Via>) {
        if let Some(answer) = self.recursive.get_mut(&prefix) {
            *answer = Some(vias);
            self.stale.insert(Key::main(prefix));
        }
    }

    /// Takes what a port's carrier and probes say.
    pub fn set_port(&mut self, now: Instant, port: u8, state: PortState) {
        let Some(neighbour) = self.neighbours.get_mut(port).filter(|it| it.state != state) else {
            return;
        };
        if neighbour.protocol.is_some() {
            if state == PortState::Dead && !neighbour.is_down() {
                self.holds.start(now, port, &self.igps.databases);
            }
            // Until it is known that no route is missing.
            neighbour.awaits_routes |= neighbour.state == PortState::Dead;
        }
        match state {
            PortState::Dead => _ = neighbour.failed_since.get_or_insert(now),
            PortState::Up => neighbour.failed_since = None,
            PortState::Suspect => {}
        }
        neighbour.state = state;
        self.are_groups_stale = true;
    }

    pub fn set_label_support(&mut self, port: u8, support: LabelSupport) {
        if let Some(neighbour) = self.neighbours.get_mut(port).filter(|it| it.labels != support) {
            neighbour.labels = support;
            self.are_groups_stale = true;
            self.doubt_carried();
        }
    }

    pub fn neighbours(&self) -> impl Iterator<Item = (u8, &Neighbour)> {
        self.neighbours.iter()
    }

    /// As users see them: each has a port name of its own.
    pub fn named_neighbours(&self) -> BTreeMap<u8, standard::Neighbour> {
        self.neighbours.named()
    }

    pub fn plan(&self) -> Option<&RouterPaths> {
        self.plan.as_ref()
    }

    /// The ports by which the kernel may send the packets of a protected group.
    pub fn protected_ports(&self) -> &BTreeSet<u8> {
        &self.protected_ports
    }

    /// Whether the maps have every route. If not, no packet's route can be told.
    pub fn is_complete(&self) -> bool {
        self.left_out.is_empty()
    }

    /// Whether labelled frames are ours to forward.
    pub fn carries_labels(&self) -> bool {
        !self.kernel_has_mpls && self.label_count > 0
    }

    pub fn carries_routes(&self) -> bool {
        !self.rejected.is_empty()
    }

    /// How many prefixes have a backup.
    pub fn protected_count(&self) -> usize {
        let records = self.groups.iter().map(|(_, record)| record);
        let protected = records.filter(|it| it.group.backups.is_ok() && self.is_complete());
        protected.flat_map(|it| &it.routes).filter(|key| matches!(key, Key::Prefix { .. })).count()
    }

    /// Why a route that has no group has no backup. `None` if it leads to no neighbour.
    fn reason_without_group(&self, key: Key) -> Option<Unprotected> {
        let hops = self.fib.next_hops(self.fib.best(key)?);
        let is_connected = |hop: &NextHop| hop.gateway.is_none() && !hop.is_encapsulated;
        if hops.iter().all(is_connected) {
            None
        } else if self.without_group.contains(&key) {
            Some(Unprotected::NoRoom)
        } else if self.usable_routes(key).is_empty() {
            Some(Unprotected::Unsupported)
        } else {
            Some(Unprotected::OnlyNextHop)
        }
    }

    /// The prefixes that lead to a neighbour and have no backup, by the reason.
    pub fn gaps(&self) -> BTreeMap<Unprotected, Gap> {
        let in_groups = self.groups.iter().flat_map(|(_, record)| {
            let reason = record.group.backups.as_ref().err().copied();
            let reason = reason.or((!self.is_complete()).then_some(Unprotected::NoRoom));
            reason.into_iter().flat_map(|reason| record.routes.iter().map(move |key| (key, reason)))
        });
        let plain = self.installed.iter().filter(|(_, it)| it.entry == Entry::Kernel);
        let plain = plain.filter_map(|(key, _)| Some((key, self.reason_without_group(*key)?)));
        let left_out = self.left_out.iter().map(|key| (key, Unprotected::NoRoom));
        let mut gaps = BTreeMap::new();
        for (key, reason) in in_groups.chain(plain).chain(left_out) {
            let Key::Prefix { prefix, .. } = *key else { continue };
            let gap = gaps.entry(reason).or_insert(Gap { first: prefix, count: 0 });
            (gap.first, gap.count) = (gap.first.min(prefix), gap.count + 1);
        }
        gaps
    }
}
