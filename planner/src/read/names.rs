//! Finding routers, hosts and links without scanning the topology.

use std::borrow::Cow;
use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

use super::error::{Fault, Parsed, quote, suggest};
use crate::topology::{LinkId, Node, RouterId, Topology};

/// One spelling for an accented letter, which macOS may save as two characters.
pub(super) fn composed(name: &str) -> Cow<'_, str> {
    if name.is_ascii() { name.into() } else { name.nfc().collect::<String>().into() }
}

#[derive(Default)]
pub(super) struct Names(HashMap<String, Node>);

impl Names {
    pub(super) fn of(topology: &Topology) -> Self {
        let routers = (0..topology.routers.len()).map(Node::Router);
        let nodes = routers.chain((0..topology.hosts.len()).map(Node::Host));
        Self(nodes.map(|node| (composed(topology.name_of(node)).into_owned(), node)).collect())
    }

    pub(super) fn insert(&mut self, name: &str, node: Node, at: usize) -> Parsed<()> {
        let owner = match self.0.insert(composed(name).into_owned(), node) {
            None => return Ok(()),
            Some(Node::Router(_)) => "router",
            Some(Node::Host(_)) => "host",
        };
        Err(Fault::new(at, format!("repeated name: there is already a {owner} {}", quote(name))))
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub(super) fn get(&self, name: &str) -> Option<Node> {
        self.0.get(&*composed(name)).copied()
    }

    pub(super) fn node(&self, name: &str, at: usize) -> Parsed<Node> {
        self.get(name).ok_or_else(|| {
            let hint = suggest(name, self.all());
            Fault::new(at, format!("unknown router or host {}{hint}", quote(name)))
        })
    }

    pub(super) fn router(&self, name: &str, at: usize) -> Parsed<RouterId> {
        let cause = match self.get(name) {
            Some(Node::Router(router)) => return Ok(router),
            Some(Node::Host(_)) => format!("{} is a host, not a router", quote(name)),
            None => {
                let routers = self.0.iter().filter(|(_, node)| matches!(node, Node::Router(_)));
                let hint = suggest(name, routers.map(|(name, _)| name.as_str()));
                format!("unknown router {}{hint}", quote(name))
            }
        };
        Err(Fault::new(at, cause))
    }
}

/// The links between each pair of routers.
pub(super) struct Neighbours(HashMap<[RouterId; 2], Vec<LinkId>>);

impl Neighbours {
    pub(super) fn of(topology: &Topology) -> Self {
        let mut links: HashMap<_, Vec<_>> = HashMap::new();
        for (id, link) in topology.links.iter().enumerate() {
            let [a, b] = link.routers();
            links.entry([a.min(b), a.max(b)]).or_default().push(id);
        }
        Self(links)
    }

    pub(super) fn links(&self, a: RouterId, b: RouterId) -> &[LinkId] {
        self.0.get(&[a.min(b), a.max(b)]).map_or(&[], Vec::as_slice)
    }
}
