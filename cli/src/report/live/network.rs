//! Joins the ports that routers report into one network.

use std::collections::BTreeMap;
use std::net::IpAddr;

use sidestep_api::agent::{Port, Status};

pub(super) struct Network<'a> {
    /// The routers that were asked, in order, and then their other neighbours.
    pub names: Vec<String>,
    pub links: Vec<Link<'a>>,
}

pub(super) struct Link<'a> {
    pub routers: [usize; 2],
    /// Of both ends, each with its router. A neighbour has a port for each address and protocol.
    pub ports: Vec<(usize, &'a Port)>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    Up,
    Avoided,
    Down,
}

impl State {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Avoided => "avoided",
            Self::Down => "down",
        }
    }
}

impl Link<'_> {
    pub(super) fn state(&self) -> State {
        let state = |port: &Port| match port {
            Port { live: true, .. } => State::Up,
            Port { suspect: true, .. } => State::Avoided,
            _ => State::Down,
        };
        self.ports.iter().map(|(_, port)| state(port)).max().unwrap_or(State::Up)
    }
}

/// Many neighbours may have the same link-local address.
fn is_unique(text: &str) -> bool {
    match text.parse() {
        Ok(IpAddr::V4(address)) => !address.is_link_local(),
        Ok(IpAddr::V6(address)) => !address.is_unicast_link_local(),
        Err(_) => !text.is_empty(),
    }
}

impl<'a> Network<'a> {
    /// A router with no status has not answered.
    pub(super) fn join(routers: &[(&str, Option<&'a Status>)]) -> Self {
        let of_router = |(router, (_, status)): (usize, &(_, Option<&'a Status>))| {
            let ports = status.iter().flat_map(|it| &it.ports).filter(|it| !it.peer.is_empty());
            ports.map(move |port| (router, port)).collect::<Vec<_>>()
        };
        let ports: Vec<_> = routers.iter().enumerate().flat_map(of_router).collect();
        let mut names: Vec<_> = routers.iter().map(|&(name, _)| name.to_owned()).collect();
        let (mut by_mac, mut links) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
        for &(router, port) in &ports {
            let far = far_end(&ports, (router, port), &names).unwrap_or_else(|| {
                let by_name = names.iter().position(|name| *name == port.peer && is_unique(name));
                let known =
                    by_mac.get(&port.peer_mac).copied().or(by_name).filter(|&it| it != router);
                let far = known.unwrap_or_else(|| {
                    names.push(port.peer.clone());
                    names.len() - 1
                });
                by_mac.extend(is_unique(&port.peer_mac).then_some((&port.peer_mac, far)));
                (far, "")
            });
            let mut ends = [(router, &*port.interface), far];
            ends.sort();
            links.entry(ends).or_default().push((router, port));
        }
        let link =
            |(ends, ports): ([(usize, _); 2], _)| Link { routers: ends.map(|end| end.0), ports };
        Self { names, links: links.into_iter().map(link).collect() }
    }
}

/// The router and the interface at the other end, if that router has answered.
fn far_end<'a>(
    ports: &[(usize, &'a Port)],
    (router, port): (usize, &Port),
    names: &[String],
) -> Option<(usize, &'a str)> {
    let faces = |near: &Port, far: &Port| {
        !near.peer_mac.is_empty() && near.peer_mac == far.mac
            || is_unique(&near.peer_address) && far.addresses.contains(&near.peer_address)
    };
    let others = || ports.iter().filter(|it| it.0 != router);
    let by_name =
        |(other, far): &&(usize, &Port)| names[*other] == port.peer && names[router] == far.peer;
    let found = others()
        .find(|it| faces(port, it.1))
        .or_else(|| others().find(|it| faces(it.1, port) && by_name(it)));
    found.or_else(|| others().find(by_name)).map(|&(other, far)| (other, &*far.interface))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parallel_links_stay_apart_and_a_neighbours_addresses_join() {
        let port = |interface: &str, peer: &str, [mac, peer_mac]: [&str; 2]| Port {
            interface: interface.into(),
            peer: peer.into(),
            mac: mac.into(),
            peer_mac: peer_mac.into(),
            live: interface != "down",
            ..Port::default()
        };
        let of_a = vec![
            port("one", "10.0.0.1", ["a1", "b1"]),
            port("down", "10.0.1.1", ["a2", "b2"]),
            port("isp", "192.0.2.1", ["a3", "x"]),
            port("isp", "fe80::1", ["a3", "x"]),
            port("other", "fe80::1", ["a4", "y"]),
        ];
        let of_b = vec![port("e1", "10.0.0.0", ["b1", "a1"]), port("e2", "10.0.1.0", ["b2", "a2"])];
        let [a, b] = [of_a, of_b].map(|ports| Status { ports, ..Status::default() });
        let network = Network::join(&[("a", Some(&a)), ("b", Some(&b))]);
        assert_eq!(network.names, ["a", "b", "192.0.2.1", "fe80::1"]);
        let links =
            network.links.iter().map(|it| (it.routers, it.ports.len(), it.state() == State::Down));
        let expected =
            [([0, 1], 2, true), ([0, 2], 2, false), ([0, 1], 2, false), ([0, 3], 1, false)];
        assert_eq!(Vec::from_iter(links), expected);
    }
}
