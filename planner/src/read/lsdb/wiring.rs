//! The links and LANs that both ends list.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::model::{Adjacency, Database};

/// Where a link or a LAN meets a router.
#[derive(Clone, Copy, Debug)]
pub struct Attachment<'a> {
    /// A position in [`Database::nodes`].
    pub router: usize,
    pub adjacency: &'a Adjacency,
    pub address: Option<IpAddr>,
}

#[derive(Debug, Default)]
pub struct Wiring<'a> {
    pub links: Vec<[Attachment<'a>; 2]>,
    /// Each LAN's node, and its members, of which there are at least two.
    pub lans: Vec<(usize, Vec<Attachment<'a>>)>,
    /// A router for each adjacency that the other end does not list.
    pub one_sided: Vec<usize>,
}

impl Database {
    /// Whether IPv4, and IPv6, have a topology of their own.
    pub fn topologies(&self) -> [bool; 2] {
        let routers = self.nodes.iter().filter(|node| !node.is_lan);
        let adjacencies = routers.flat_map(|node| &node.adjacencies);
        [false, true].map(|is_ipv6| adjacencies.clone().any(|it| it.is_of_ipv6 == is_ipv6))
    }

    pub fn wiring(&self, is_of_ipv6: bool) -> Wiring<'_> {
        let mut listed = BTreeMap::<_, Vec<_>>::new();
        for (router, node) in self.nodes.iter().enumerate() {
            // RFC 5120, section 6: a LAN's own LSP serves every topology.
            let is_wanted = |it: &&Adjacency| node.is_lan || it.is_of_ipv6 == is_of_ipv6;
            for adjacency in node.adjacencies.iter().filter(is_wanted).filter(|it| it.to != router)
            {
                let attachment = Attachment { router, adjacency, address: adjacency.address };
                listed.entry((router, adjacency.to)).or_default().push(attachment);
            }
        }
        listed.values_mut().for_each(|parallel| parallel.sort_by_key(|it| it.adjacency.metric));
        let (mut wiring, mut lans) = (Wiring::default(), BTreeMap::<_, Vec<_>>::new());
        for (&(from, to), ours) in listed.iter().filter(|((from, _), _)| !self.nodes[*from].is_lan)
        {
            let theirs = listed.get(&(to, from)).map_or(&[][..], Vec::as_slice);
            let unreturned = ours.len().saturating_sub(theirs.len());
            wiring.one_sided.extend(std::iter::repeat_n(from, unreturned));
            if self.nodes[to].is_lan && !theirs.is_empty() {
                lans.entry(to).or_default().push(ours[0]);
            } else if from < to {
                wiring.links.extend(pair_up(ours, theirs));
            }
        }
        // Only a LAN's own LSP tells of a member that has left it.
        let is_unreturned = |&&(from, to): &&(usize, usize)| {
            self.nodes[from].is_lan && !listed.contains_key(&(to, from))
        };
        wiring.one_sided.extend(listed.keys().filter(is_unreturned).map(|&(_, member)| member));
        wiring.lans = lans.into_iter().filter(|(_, members)| members.len() > 1).collect();
        wiring
    }
}

/// Parallel links are told apart by their addresses, or else by the order of their metrics.
fn pair_up<'a>(ours: &[Attachment<'a>], theirs: &[Attachment<'a>]) -> Vec<[Attachment<'a>; 2]> {
    /// No router has this many ports, and the limit keeps the search short.
    const MOST: usize = crate::ir::MAX_PORTS + 1;
    let mut theirs: Vec<_> = theirs.iter().take(MOST).copied().collect();
    let distance = |local: &Attachment, remote: &Attachment| {
        let seen_locally = local.adjacency.neighbours_address.or(local.address);
        let seen_remotely = remote.address.or(remote.adjacency.neighbours_address);
        match seen_locally.zip(seen_remotely) {
            Some((IpAddr::V4(a), IpAddr::V4(b))) => (a.to_bits() ^ b.to_bits()).checked_ilog2(),
            // An unnumbered link is unnumbered at both ends.
            _ => Some(32 + u32::from(seen_locally.is_some() != seen_remotely.is_some())),
        }
    };
    let pair = |local: &Attachment<'a>| {
        let nearest = (0..theirs.len()).min_by_key(|&index| distance(local, &theirs[index]))?;
        let remote = theirs.remove(nearest);
        let ends = [(*local, remote), (remote, *local)];
        Some(ends.map(|(end, other)| Attachment {
            address: end.address.or(other.adjacency.neighbours_address),
            ..end
        }))
    };
    ours.iter().map_while(pair).collect()
}
