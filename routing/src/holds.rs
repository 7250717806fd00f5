//! How long a repair outlasts the route that it was for.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use sidestep_planner::read::lsdb::{Database, Node};
use sidestep_planner::topology::Protection;

/// The least time that the daemon gets to install new routes, once it knows of a failure.
const CONVERGENCE: Duration = Duration::from_secs(3);
/// How long the daemon gets to learn of a failure. Its own hold time is 30 or 40 s by default.
const PATIENCE: Duration = Duration::from_secs(60);

struct Hold {
    failed_at: Instant,
    /// When the database showed the failure.
    known_at: Option<Instant>,
    /// RFC 8333, section 5.2: any other change of the topology ends the delay.
    is_cut_short: bool,
}

impl Hold {
    fn end(&self, once_known: Duration) -> Instant {
        self.known_at.map_or(self.failed_at + PATIENCE, |known| known + once_known)
    }
}

/// A hold for each port that has failed lately.
pub(crate) struct Holds {
    microloop_delay: Duration,
    by_port: BTreeMap<u8, Hold>,
    /// The database from before the failures whose delays are running.
    baseline: Option<Arc<[Database]>>,
}

impl Holds {
    pub(crate) fn new(microloop_delay: Duration) -> Self {
        Self { microloop_delay, by_port: BTreeMap::new(), baseline: None }
    }

    /// `before` is the database that still has the link.
    pub(crate) fn start(&mut self, now: Instant, port: u8, before: &Arc<[Database]>) {
        if !self.by_port.keys().any(|&other| other != port && self.delays(now, other)) {
            self.baseline = Some(before.clone());
        }
        self.by_port.insert(port, Hold { failed_at: now, known_at: None, is_cut_short: false });
    }

    pub(crate) fn note_known(&mut self, now: Instant, port: u8) {
        if let Some(hold) = self.by_port.get_mut(&port) {
            hold.known_at.get_or_insert(now);
        }
    }

    pub(crate) fn see_database(&mut self, levels: &[Database], protect: Protection) {
        if self.baseline.take_if(|old| !has_only_local_losses(old, levels, protect)).is_some() {
            self.by_port.values_mut().for_each(|hold| hold.is_cut_short = true);
        }
    }

    /// Whether the port's repairs stay even though the kernel has new routes (RFC 8333).
    pub(crate) fn delays(&self, now: Instant, port: u8) -> bool {
        let hold = self.by_port.get(&port);
        hold.is_some_and(|hold| !hold.is_cut_short && now < hold.end(self.microloop_delay))
    }

    /// Whether the port's repairs stay while the kernel has no route.
    pub(crate) fn bridges(&self, now: Instant, port: u8) -> bool {
        self.by_port.get(&port).is_some_and(|hold| now < hold.end(self.longest()))
    }

    fn longest(&self) -> Duration {
        self.microloop_delay.max(CONVERGENCE)
    }

    /// The first time after `now` at which a delay or a bridge ends.
    pub(crate) fn next_due(&self, now: Instant) -> Option<Instant> {
        let holds = self.by_port.values();
        let ends =
            holds.flat_map(|hold| [self.microloop_delay, self.longest()].map(|it| hold.end(it)));
        ends.filter(|&end| end > now).min()
    }
}

/// A node's system id, and its name if it is a LAN. A LAN has the id of its designated router, so
/// the id alone would not tell the two apart.
type NodeId<'a> = (&'a str, &'a str);

fn id_of(node: &Node) -> NodeId<'_> {
    (&node.id, if node.is_lan { &node.name } else { "" })
}

fn nodes(levels: &[Database]) -> impl Iterator<Item = &Node> {
    levels.iter().flat_map(|level| &level.nodes)
}

/// How often each adjacency is listed: by level, its two ends and its metric.
fn adjacencies(levels: &[Database]) -> BTreeMap<(u32, [NodeId<'_>; 2], u32), usize> {
    let mut all = BTreeMap::new();
    for Database { scope, nodes, .. } in levels {
        for node in nodes {
            for it in &node.adjacencies {
                let ends = [id_of(node), id_of(&nodes[it.to])];
                *all.entry((scope.number, ends, it.metric)).or_default() += 1;
            }
        }
    }
    all
}

/// Whether the topology has lost nothing but what this router's repairs step around.
fn has_only_local_losses(old: &[Database], new: &[Database], protect: Protection) -> bool {
    let own: HashSet<_> = nodes(old).filter(|it| it.is_own && !it.is_lan).map(id_of).collect();
    let overloaded =
        |levels| nodes(levels).filter(|node| node.no_transit).map(id_of).collect::<HashSet<_>>();
    let (before, after) = (adjacencies(old), adjacencies(new));
    let [removed, added] = [(&before, &after), (&after, &before)].map(|(these, those)| {
        let only_here = these.iter().filter(|(key, count)| those.get(key) < Some(count));
        only_here.map(|(key, _)| key.1).collect::<Vec<_>>()
    });
    // A LAN gets a new name if its designated router has failed.
    let lans: HashSet<_> = nodes(old).chain(nodes(new)).filter(|it| it.is_lan).map(id_of).collect();
    let of_own =
        before.keys().chain(after.keys()).map(|key| key.1).filter(|[from, _]| own.contains(from));
    let own_lans: HashSet<_> = of_own.map(|[_, to]| to).filter(|to| lans.contains(to)).collect();

    let touches =
        |ends: &[NodeId; 2], set: &HashSet<NodeId>| ends.iter().any(|end| set.contains(end));
    let mut avoided: HashSet<_> = own_lans.iter().copied().chain(own.iter().copied()).collect();
    if protect == Protection::Node {
        let lost: Vec<_> =
            removed.iter().filter(|ends| touches(ends, &avoided)).flatten().collect();
        avoided.extend(lost);
    }
    removed.iter().all(|ends| touches(ends, &avoided))
        && added.iter().all(|ends| touches(ends, &own_lans) && !removed.contains(ends))
        && overloaded(old) == overloaded(new)
}
