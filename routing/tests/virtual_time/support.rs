//! One router in virtual time: a kernel and an IS-IS that a test plays, and maps that check the
//! order of every change.

#[path = "../../../planner/tests/support/database.rs"]
mod database;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use sidestep_planner::read::lsdb::{Database, isis_levels};
use sidestep_planner::standard::{Neighbour, plan_paths};
use sidestep_planner::topology::{LinkId, Protection, RouterId, Topology};
use sidestep_routing::kernel::{Event, Key, MAIN_TABLE, NextHop, Origin, Place, Route, Target};
use sidestep_routing::{
    Adjacency, Change, Entry, Group, GroupId, LabelSupport, Link, OwnKey, OwnKind, OwnRoute,
    Protocol, Routing, Settings,
};

pub(crate) const DELAY: Duration = Duration::from_secs(5);
pub(crate) const SETTINGS: Settings = Settings {
    protect: Protection::Link,
    microloop_delay: DELAY,
    max_routes: 1 << 20,
    max_groups: 1 << 20,
    accelerates: false,
};

pub(crate) const IGP: Origin = Origin::Igp(Protocol::IsIs);

pub(crate) fn loopback(router: RouterId) -> IpNet {
    Topology::loopbacks(router)[0].into()
}

/// Router 0 of a topology. Port `n` is its `n`th link, on the interface of index `n + 1`.
pub(crate) struct Router {
    pub routing: Routing,
    pub now: Instant,
    pub topology: Topology,
    /// The links that IS-IS knows to be down.
    pub down: Vec<LinkId>,
    /// The IGP's routes in the kernel.
    kernel: BTreeMap<IpNet, Route>,
    pub groups: HashMap<GroupId, Group>,
    pub entries: HashMap<Key, Entry>,
    pub own_routes: BTreeMap<OwnKey, OwnRoute>,
    /// Since the test last took them.
    pub changes: Vec<Change>,
}

impl Router {
    pub(crate) fn new(source: &str, settings: Settings) -> Self {
        let loaded = sidestep_planner::read::load(source, &Default::default()).unwrap();
        let mut router = Self::starting(loaded.topology, Vec::new(), settings);
        router.converge();
        router.wait(Duration::from_secs(1));
        router.changes.clear();
        router
    }

    /// It has these interfaces, from index 1, and no IGP.
    pub(crate) fn without_igp(links: Vec<Link>) -> Self {
        let (down, kernel, groups, entries, own_routes, changes) = Default::default();
        let (mut routing, now, topology) =
            (Routing::new(SETTINGS), Instant::now(), Topology::default());
        routing.set_links((1..).zip(links).collect(), Vec::new());
        Self { routing, now, topology, down, kernel, groups, entries, own_routes, changes }
    }

    /// It has the database, and the kernel has no route yet.
    pub(crate) fn starting(topology: Topology, down: Vec<LinkId>, settings: Settings) -> Self {
        let (kernel, groups, entries, own_routes, changes) = Default::default();
        let (routing, now) = (Routing::new(settings), Instant::now());
        let mut router =
            Self { routing, now, topology, down, kernel, groups, entries, own_routes, changes };
        let link = |(ifindex, it): (u32, Neighbour)| {
            (
                ifindex,
                Link { name: it.interface, mtu: 1500, is_tunnel: false, addresses: Vec::new() },
            )
        };
        router.routing.set_links((1..).zip(router.neighbours()).map(link).collect(), Vec::new());
        router.flood();
        (0..=u8::MAX).for_each(|port| router.routing.set_label_support(port, LabelSupport::Proven));
        router
    }

    pub(crate) fn links(&self) -> Vec<LinkId> {
        database::links_of(&self.topology, 0).into_iter().map(|(link, ..)| link).collect()
    }

    pub(crate) fn neighbours(&self) -> Vec<Neighbour> {
        database::neighbours(&self.topology, 0)
    }

    /// A link that is down keeps its subnet and its labels, so that nothing else is renumbered.
    fn levels(&self) -> Vec<Database> {
        let mut levels = isis_levels("test", &database::text(&self.topology, 0, &[])).unwrap();
        let nodes = &mut levels[0].nodes;
        for &link in &self.down {
            let [a, b] = self.topology.links[link].routers().map(|router| {
                let name = &self.topology.routers[router].name;
                nodes.iter().position(|node| node.name == *name).unwrap()
            });
            nodes[a].adjacencies.retain(|it| it.to != b);
            nodes[b].adjacencies.retain(|it| it.to != a);
        }
        levels
    }

    /// IS-IS shows the topology without the links that are `down`.
    pub(crate) fn flood(&mut self) {
        let ports = (1..).zip(self.neighbours()).zip(self.links());
        let up = ports.filter(|(_, link)| !self.down.contains(link));
        let up = up.map(|((ifindex, neighbour), _)| Adjacency { ifindex, neighbour });
        self.routing.hear_igp(self.now, Protocol::IsIs, up.collect(), Some(self.levels())).unwrap();
        self.wait(Duration::ZERO);
    }

    /// A route by these ports, with no labels.
    pub(crate) fn route(&self, origin: Origin, metric: u32, ports: &[usize]) -> Route {
        let hops = ports.iter().map(|&port| self.next_hop(port, false, Vec::new()));
        Route { origin, metric, source: None, mtu: None, target: Target::NextHops(hops.collect()) }
    }

    pub(crate) fn next_hop(&self, port: usize, is_ipv6: bool, labels: Vec<u32>) -> NextHop {
        let gateway = Some(self.neighbours()[port].addresses[usize::from(is_ipv6)]);
        NextHop { ifindex: port as u32 + 1, gateway, is_encapsulated: false, labels, weight: 1 }
    }

    /// zebra installs what IS-IS has worked out.
    pub(crate) fn converge(&mut self) {
        let plan = plan_paths(&self.levels(), &self.neighbours(), Protection::Link).unwrap();
        let routes = plan.prefixes.iter().map(|(&prefix, paths)| {
            let hops = paths.primaries.iter().map(|hop| {
                let labels = hop.labels.iter().map(|label| label.get()).collect();
                self.next_hop(hop.port.index(), prefix.addr().is_ipv6(), labels)
            });
            let target = Target::NextHops(hops.collect());
            (prefix, Route { origin: IGP, metric: 20, source: None, mtu: None, target })
        });
        self.install(routes.collect());
    }

    /// The kernel drops the next hops on a port, as it does with its carrier.
    pub(crate) fn withdraw(&mut self, port: usize) {
        let mut routes = self.kernel.clone();
        routes.retain(|_, route| {
            let Target::NextHops(hops) = &mut route.target else { return true };
            hops.retain(|hop| hop.ifindex != port as u32 + 1);
            !hops.is_empty()
        });
        self.install(routes);
    }

    fn install(&mut self, routes: BTreeMap<IpNet, Route>) {
        let old = std::mem::replace(&mut self.kernel, routes.clone());
        for (prefix, route) in old.iter().filter(|(prefix, _)| !routes.contains_key(prefix)) {
            self.routing.hear_kernel(self.now, Event::RouteGone(Key::main(*prefix), route.clone()));
        }
        for (prefix, route) in routes.into_iter().filter(|(prefix, it)| old.get(prefix) != Some(it))
        {
            let event = Event::Route(Key::main(prefix), route, Place::InsteadOfFirst);
            self.routing.hear_kernel(self.now, event);
        }
        self.wait(Duration::ZERO);
    }

    pub(crate) fn hear(&mut self, event: Event) {
        self.routing.hear_kernel(self.now, event);
        self.wait(Duration::ZERO);
    }

    /// Does the work that falls due meanwhile, each piece at its time.
    pub(crate) fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(due) = self.routing.next_due(self.now).filter(|&due| due <= end) {
            self.now = self.now.max(due);
            self.routing.settle(self.now).into_iter().for_each(|change| self.apply(change));
        }
        self.now = end;
    }

    fn apply(&mut self, change: Change) {
        self.changes.push(change.clone());
        match change {
            Change::Group(id, group) => _ = self.groups.insert(id, group),
            Change::GroupGone(id) => {
                assert!(
                    !self.entries.values().any(|it| *it == Entry::Group(id)),
                    "{id:?} is in use"
                );
                assert!(self.groups.remove(&id).is_some());
            }
            Change::Entry(key, Some(entry)) => {
                assert!(!matches!(entry, Entry::Group(id) if !self.groups.contains_key(&id)));
                self.entries.insert(key, entry);
            }
            Change::Entry(key, None) => {
                // A last resort is a default route in a table of its own, and needs no entry.
                let mut owns = self.own_routes.keys().filter(|it| it.kind < OwnKind::Guard);
                assert!(!owns.any(|it| Key::main(it.prefix) == key), "{key:?}");
                assert!(self.entries.remove(&key).is_some());
            }
            Change::AddRoute(own, route) => {
                let has_group = own.kind >= OwnKind::Diversion || self.group(own.prefix).is_some();
                assert!(has_group, "{own:?} is a route of ours with no group");
                self.own_routes.insert(own, route);
            }
            Change::RemoveRoute(own) => assert!(self.own_routes.remove(&own).is_some()),
            Change::Resolve(_) | Change::KeepNeighbours { .. } => {}
        }
    }

    pub(crate) fn group(&self, prefix: IpNet) -> Option<&Group> {
        let Entry::Group(id) = self.entries.get(&Key::main(prefix))? else { return None };
        Some(&self.groups[id])
    }

    pub(crate) fn primaries(&self, prefix: IpNet) -> Vec<u8> {
        self.group(prefix).iter().flat_map(|group| &group.primaries).map(|hop| hop.port).collect()
    }

    /// The interface of a prefix's standby route.
    pub(crate) fn standby(&self, prefix: IpNet) -> Option<u32> {
        let own = OwnKey { table: MAIN_TABLE, prefix, kind: OwnKind::Standby };
        Some(self.own_routes.get(&own)?.gateways[0].ifindex)
    }
}
