//! Hears what has happened, and notes which routes and groups that puts in doubt.

mod settle;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_planner::interpret::PortState;
use sidestep_planner::read::lsdb::Database;
use sidestep_planner::standard::{RouterPaths, Unplannable, plan_paths};
use sidestep_planner::topology::Protection;

use crate::groups::{Group, GroupId, Groups, Via};
use crate::holds::Holds;
use crate::kernel::{Event, Fib, Key, Origin};
use crate::neighbours::{Adjacency, LabelSupport, Neighbour, Neighbours};
use crate::{OwnRoute, Unprotected};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub protect: Protection,
    /// How long a repair stays once the database shows the failure (RFC 8333).
    pub microloop_delay: Duration,
    pub max_routes: usize,
    /// Of groups, and likewise of labels.
    pub max_groups: usize,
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
    AddRoute(IpNet, OwnRoute),
    RemoveRoute {
        prefix: IpNet,
        is_carried: bool,
    },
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
    own_route: Option<OwnRoute>,
    /// Since when the kernel has had no route.
    gone_since: Option<Instant>,
}

pub struct Routing {
    settings: Settings,
    fib: Fib,
    pub(crate) neighbours: Neighbours,
    levels: Arc<[Database]>,
    pub(crate) plan: Option<RouterPaths>,
    holds: Holds,
    pub(crate) groups: Groups,
    pub(crate) installed: HashMap<Key, Installed>,
    /// How many of those are labels, and how many have a standby route.
    label_count: usize,
    standby_count: usize,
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
    hold_ends: Option<Instant>,
    changes: Vec<Change>,
}

impl Routing {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            fib: Fib::default(),
            neighbours: Neighbours::default(),
            levels: Arc::default(),
            plan: None,
            holds: Holds::new(settings.microloop_delay),
            groups: Groups::default(),
            installed: HashMap::new(),
            label_count: 0,
            standby_count: 0,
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
            hold_ends: None,
            changes: Vec::new(),
        }
    }

    pub fn hear_kernel(&mut self, now: Instant, event: Event) {
        match &event {
            Event::Route(key, route, _) | Event::RouteGone(key, route) => {
                if let Some(prefix) = key.in_main() {
                    self.recursive.remove(&prefix);
                    if route.origin == Origin::Igp && matches!(event, Event::Route(..)) {
                        self.rejected.remove(&prefix);
                    }
                }
            }
            &Event::CarrierLost { ifindex } => self.lose_interface(now, ifindex),
            &Event::InterfaceDown { ifindex } => {
                self.lose_interface(now, ifindex);
                self.forget_own_routes(|route| route.gateways.iter().any(|it| it.0 == ifindex));
            }
            &Event::AddressGone { ifindex, address, .. } => self.forget_own_routes(|route| {
                route.source == Some(address) || route.gateways.iter().any(|it| it.0 == ifindex)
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

    /// Has them added again, since the kernel may have removed them unannounced.
    fn forget_own_routes(&mut self, may_be_gone: impl Fn(&OwnRoute) -> bool) {
        let has_one =
            |(_, it): &(&Key, &Installed)| it.own_route.as_ref().is_some_and(&may_be_gone);
        let prefixes: Vec<_> =
            self.installed.iter().filter(has_one).filter_map(|(key, _)| key.in_main()).collect();
        prefixes.into_iter().for_each(|prefix| self.miss_own_route(prefix));
    }

    /// Somebody has removed a route of ours, or the kernel has refused it.
    pub fn miss_own_route(&mut self, prefix: IpNet) {
        let key = Key::main(prefix);
        if let Some(route) = self.installed.get_mut(&key).and_then(|it| it.own_route.as_mut()) {
            // No route that is wanted is like this one, so it is replaced or removed.
            route.gateways.clear();
            self.stale.insert(key);
        }
    }

    /// The kernel has a route of ours, which an earlier agent may have left. Call this after
    /// [`Self::settle`].
    pub fn wants_own_route(&self, prefix: IpNet, is_carried: bool) -> bool {
        let route = self.installed.get(&Key::main(prefix)).and_then(|it| it.own_route.as_ref());
        route.is_some_and(|route| route.is_carried == is_carried)
    }

    /// Takes the adjacencies that are up, and the database if that has changed.
    pub fn hear_igp(
        &mut self,
        now: Instant,
        adjacencies: Vec<Adjacency>,
        levels: Option<Vec<Database>>,
    ) -> Result<(), Unplannable> {
        let were_down: Vec<_> = (0..=u8::MAX).map(|port| self.neighbours.is_down(port)).collect();
        let (addresses, for_planner) = (self.neighbours.addresses(), self.neighbours.for_planner());
        self.neighbours.see(now, adjacencies);
        if self.neighbours.addresses() != addresses {
            self.stale.extend(self.fib.keys());
        }
        let (before, neighbours) = (self.levels.clone(), self.neighbours.for_planner());
        let mut planned = Ok(());
        if levels.is_some() || neighbours != for_planner {
            self.levels = levels.map_or(before.clone(), Arc::from);
            let plan = plan_paths(&self.levels, &neighbours, self.settings.protect);
            planned = plan.map(|plan| self.follow(plan));
        }
        for (port, neighbour) in self.neighbours.iter() {
            if neighbour.is_down() && !were_down[usize::from(port)] {
                self.holds.start(now, port, &before);
            }
            if neighbour.is_abandoned() {
                self.holds.note_known(now, port);
            }
        }
        self.holds.see_database(&self.levels, self.settings.protect);
        self.are_groups_stale = true;
        planned
    }

    fn follow(&mut self, plan: RouterPaths) {
        for (port, neighbour) in self.neighbours.iter_mut() {
            neighbour.is_linked = plan.linked.iter().any(|it| it.index() == usize::from(port));
        }
        self.doubt_carried();
        self.plan = Some(plan);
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
        if state == PortState::Dead && !neighbour.is_down() {
            self.holds.start(now, port, &self.levels);
        }
        // Until it is known that no route is missing.
        neighbour.awaits_routes |= neighbour.state == PortState::Dead;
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

    pub fn plan(&self) -> Option<&RouterPaths> {
        self.plan.as_ref()
    }

    /// The ports that some protected group has as a primary, or has had since the last failure.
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

    /// The prefixes of the main table that lead to a neighbour and have no backup, by the reason.
    pub fn gaps(&self) -> BTreeMap<Unprotected, Gap> {
        let in_groups = self.groups.iter().flat_map(|(_, record)| {
            let reason = record.group.backups.as_ref().err().copied();
            let reason = reason.or((!self.is_complete()).then_some(Unprotected::NoRoom));
            reason.into_iter().flat_map(|reason| record.routes.iter().map(move |key| (key, reason)))
        });
        let without_room = self.left_out.union(&self.without_group);
        let mut gaps = BTreeMap::new();
        for (key, reason) in in_groups.chain(without_room.map(|key| (key, Unprotected::NoRoom))) {
            let Some(prefix) = key.in_main() else { continue };
            let gap = gaps.entry(reason).or_insert(Gap { first: prefix, count: 0 });
            (gap.first, gap.count) = (gap.first.min(prefix), gap.count + 1);
        }
        gaps
    }
}
