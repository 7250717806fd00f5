//! Decides which database the rules follow. It is handed the time, and touches no socket.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use sidestep_planner::read::lsdb::{Database, Node};
use sidestep_planner::standard::Neighbour;

/// How long a restarted FRR has to learn again what it knew. By default it needs 30 s.
const RESTART_GRACE: Duration = Duration::from_secs(60);
/// A lost neighbour keeps its port this long, so that its return is seen and costs nothing.
const PORT_LIFETIME: Duration = Duration::from_secs(3600);

pub(super) struct Known {
    pub neighbour: Neighbour,
    pub lost_at: Option<Instant>,
}

pub(super) struct Follower {
    microloop_delay: Duration,
    pub known: Vec<Known>,
    pub in_use: Vec<Database>,
    /// What FRR has, if that is not yet in use.
    pending: Option<Vec<Database>>,
    is_pending_new: bool,
    holds_until: Option<Instant>,
    /// Set once FRR has been away: until when what it then lacks is not believed.
    doubts_until: Option<Instant>,
    /// The doubt is of a daemon that has gone, and not only of one that had no neighbour left.
    has_restarted: bool,
}

/// How often each adjacency is listed: by level, its two ends and its metric.
fn adjacencies(levels: &[Database]) -> BTreeMap<(u32, [&str; 2], u32), usize> {
    let mut all = BTreeMap::new();
    for Database { scope, nodes, .. } in levels {
        for node in nodes {
            for it in &node.adjacencies {
                *all.entry((scope.number, [&*node.name, &*nodes[it.to].name], it.metric))
                    .or_default() += 1;
            }
        }
    }
    all
}

fn nodes(levels: &[Database]) -> impl Iterator<Item = &Node> {
    levels.iter().flat_map(|level| &level.nodes)
}

/// Whether the topology has lost a link or a neighbour of this router, and nothing else.
fn is_local_failure(old: &[Database], new: &[Database]) -> bool {
    let Some(own) = nodes(old).find(|node| node.is_own && !node.is_lan).map(|node| &*node.name)
    else {
        return false;
    };
    let (before, after) = (adjacencies(old), adjacencies(new));
    let [removed, added] = [(&before, &after), (&after, &before)].map(|(these, those)| {
        let only_here = these.iter().filter(|(key, count)| those.get(key) < Some(count));
        only_here.map(|(key, _)| key.1).collect::<Vec<_>>()
    });
    // A LAN gets a new name if the router that spoke for it has failed.
    let lans: HashSet<_> =
        nodes(old).chain(nodes(new)).filter(|it| it.is_lan).map(|it| &*it.name).collect();
    let of_own =
        before.keys().chain(after.keys()).map(|key| key.1).filter(|[from, _]| *from == own);
    let near: HashSet<_> =
        of_own.map(|[_, to]| to).filter(|to| lans.contains(to)).chain([own]).collect();

    let touches = |ends: &[&str; 2], set: &HashSet<&str>| ends.iter().any(|end| set.contains(end));
    let lost: HashSet<_> =
        removed.iter().filter(|ends| touches(ends, &near)).flatten().copied().collect();
    let is_renamed_lan =
        |ends: &[&str; 2]| ends.iter().any(|end| *end != own && near.contains(end));
    !lost.is_empty()
        && removed.iter().all(|ends| touches(ends, &lost))
        && added.iter().all(|ends| is_renamed_lan(ends) && !removed.contains(ends))
}

/// Whether FRR has every router and SID again, and after a restart, all that is this router's own.
/// What else is missing has really gone.
fn has_all_of(new: &[Database], old: &[Database], has_restarted: bool) -> bool {
    let prefixes = |levels| {
        let all = nodes(levels).flat_map(|node| node.prefixes.iter().map(move |it| (node, it)));
        let needed = all.filter(|(node, it)| node.is_own && has_restarted || it.sid.is_some());
        needed.map(|(_, it)| (it.net, it.sid.is_some())).collect::<HashSet<_>>()
    };
    let routers = |levels| {
        let routers = nodes(levels).filter(|node| !node.is_lan && !node.adjacencies.is_empty());
        routers.map(|node| &*node.name).collect::<HashSet<_>>()
    };
    let own = nodes(old).find(|node| node.is_own && !node.is_lan).map(|node| &*node.name);
    let own_links = |levels| {
        let links = adjacencies(levels).into_iter();
        links
            .filter(|((_, ends, _), _)| own.is_some_and(|own| ends.contains(&own)))
            .map(|(_, count)| count)
            .sum::<usize>()
    };
    prefixes(old).is_subset(&prefixes(new))
        && routers(old).is_subset(&routers(new))
        && (!has_restarted || own_links(old) <= own_links(new))
}

impl Follower {
    /// `neighbours` are those of the rules that an earlier agent left.
    pub(super) fn new(now: Instant, microloop_delay: Duration, neighbours: Vec<Neighbour>) -> Self {
        let known = neighbours.into_iter().map(|neighbour| Known { neighbour, lost_at: Some(now) });
        Self {
            microloop_delay,
            known: known.collect(),
            in_use: Vec::new(),
            pending: None,
            is_pending_new: false,
            holds_until: None,
            doubts_until: None,
            has_restarted: false,
        }
    }

    pub(super) fn lose_frr(&mut self, now: Instant) {
        (self.doubts_until, self.has_restarted) = (Some(now + RESTART_GRACE), true);
    }

    /// Whether FRR's word on its neighbours counts.
    pub(super) fn trusts_frr(&self) -> bool {
        self.doubts_until.is_none()
    }

    pub(super) fn see_database(&mut self, levels: Vec<Database>) {
        (self.pending, self.is_pending_new) = (Some(levels), true);
    }

    /// Takes the neighbours that are up. Returns whether the rules may have to change.
    pub(super) fn advance(&mut self, now: Instant, up: Vec<Neighbour>) -> bool {
        // FRR loses all at once as it stops, and a router that is cut off needs no new rules.
        if up.is_empty() {
            self.doubts_until = Some(now + RESTART_GRACE);
            return false;
        }
        let has_new_ports = self.see_neighbours(now, up);
        (self.advance_database(now) || has_new_ports) && self.trusts_frr()
    }

    fn see_neighbours(&mut self, now: Instant, up: Vec<Neighbour>) -> bool {
        let is_same = |a: &Neighbour, b: &Neighbour| {
            let is_same_member =
                a.name == b.name || a.addresses.first().is_some_and(|it| b.addresses.contains(it));
            a.interface == b.interface && (!a.is_on_lan || !b.is_on_lan || is_same_member)
        };
        let before: Vec<_> = self.known.iter().map(|known| known.neighbour.clone()).collect();
        self.known.retain(|known| known.lost_at.is_none_or(|lost| now < lost + PORT_LIFETIME));
        self.known.iter_mut().for_each(|known| _ = known.lost_at.get_or_insert(now));
        for neighbour in up {
            self.known.retain(|known| !is_same(&known.neighbour, &neighbour));
            self.known.push(Known { neighbour, lost_at: None });
        }
        self.known.sort_by_key(|it| (it.neighbour.interface.clone(), it.neighbour.name.clone()));
        !self.known.iter().map(|known| &known.neighbour).eq(&before)
    }

    fn advance_database(&mut self, now: Instant) -> bool {
        let is_new = std::mem::take(&mut self.is_pending_new);
        let latest = self.pending.as_deref().unwrap_or(&self.in_use);
        let was_in_doubt = !self.trusts_frr();
        let is_whole = || {
            (is_new || self.pending.is_none())
                && has_all_of(latest, &self.in_use, self.has_restarted)
        };
        if self.doubts_until.is_some_and(|until| now < until && !is_whole()) {
            return false;
        }
        (self.doubts_until, self.has_restarted) = (None, false);
        let Some(latest) = self.pending.take() else { return was_in_doubt };

        // RFC 8333: the neighbours may still send this router's new path back to it.
        let is_local = if is_new {
            is_local_failure(&self.in_use, &latest)
        } else {
            self.holds_until.is_some()
        };
        if is_local && now < *self.holds_until.get_or_insert(now + self.microloop_delay) {
            if is_new {
                self.take_prefixes_of(&latest);
            }
            self.pending = Some(latest);
            return is_new;
        }
        (self.in_use, self.holds_until) = (latest, None);
        true
    }

    fn take_prefixes_of(&mut self, latest: &[Database]) {
        for old in &mut self.in_use {
            let new = latest.iter().filter(|new| new.scope == old.scope).flat_map(|new| &new.nodes);
            let prefixes: BTreeMap<_, _> = new.map(|node| (&node.name, &node.prefixes)).collect();
            for node in &mut old.nodes {
                prefixes.get(&node.name).into_iter().for_each(|&new| node.prefixes.clone_from(new));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use sidestep_planner::read::lsdb::Adjacency;

    use super::*;

    const DELAY: Duration = Duration::from_secs(3);

    /// A ring of five, without the links that leave these routers clockwise. Ours is the first.
    fn ring(cut: &[usize]) -> Vec<Database> {
        let node = |at: usize| {
            let links = [(at, (at + 1) % 5), ((at + 4) % 5, (at + 4) % 5)];
            let left = links.into_iter().filter(|(link, _)| !cut.contains(link));
            let adjacencies =
                left.map(|(_, to)| Adjacency { to, metric: 1, ..Adjacency::default() }).collect();
            Node { name: format!("r{at}"), is_own: at == 0, adjacencies, ..Node::default() }
        };
        vec![Database { nodes: (0..5).map(node).collect(), ..Database::default() }]
    }

    fn up() -> Vec<Neighbour> {
        vec![Neighbour { name: "r4".into(), interface: "eth2".into(), ..Neighbour::default() }]
    }

    fn following(now: Instant, databases: &[&[usize]]) -> Follower {
        let mut follower = Follower::new(now, DELAY, Vec::new());
        for cut in databases {
            follower.see_database(ring(cut));
            follower.advance(now, up());
        }
        follower
    }

    #[test]
    fn the_loss_of_an_own_link_or_neighbour_waits_for_the_others() {
        let now = Instant::now();
        for cut in [&[0][..], &[0, 1]] {
            let mut follower = following(now, &[&[], cut]);
            assert!(!follower.advance(now + DELAY / 2, up()));
            assert_eq!(follower.in_use, ring(&[]));
            assert!(follower.advance(now + DELAY, up()));
            assert_eq!(follower.in_use, ring(cut));
        }
    }

    #[test]
    fn any_other_change_counts_at_once_and_ends_the_wait() {
        let now = Instant::now();
        assert_eq!(following(now, &[&[], &[2]]).in_use, ring(&[2]));
        assert_eq!(following(now, &[&[0], &[]]).in_use, ring(&[]));
        assert_eq!(following(now, &[&[], &[0], &[0, 2]]).in_use, ring(&[0, 2]));
    }

    #[test]
    fn a_router_that_was_cut_off_goes_on_with_the_one_link_that_returns() {
        let now = Instant::now();
        let mut follower = following(now, &[&[]]);
        follower.advance(now, Vec::new());
        follower.see_database(ring(&[0]));
        follower.advance(now, up());
        assert!(follower.advance(now + DELAY, up()) && follower.in_use == ring(&[0]));
    }

    #[test]
    fn a_restarted_frr_is_believed_once_it_knows_as_much_or_has_had_its_time() {
        let now = Instant::now();
        for (later, cut) in [(now, &[][..]), (now, &[2]), (now + RESTART_GRACE, &[0, 2])] {
            let mut follower = following(now, &[&[]]);
            follower.lose_frr(now);
            follower.see_database(ring(&[1, 2, 3]));
            assert!(!follower.advance(now, up()) && follower.in_use == ring(&[]));
            follower.see_database(ring(cut));
            assert!(follower.advance(later, up()) && follower.in_use == ring(cut));
        }
    }
}
