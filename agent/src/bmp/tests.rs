//! The reader, on a feed that is written here field by field, and on every kind of damage to it.

use std::net::IpAddr;

use sidestep_routing::bgp::{Event, Path, Peer};

use super::bytes::Malformed;
use super::feed::Feed;

const OWN_AS: [u8; 4] = 65_000_u32.to_be_bytes();
const PEERS_AS: [u8; 4] = 4_200_000_001_u32.to_be_bytes();
const FRR: &[u8] = b"\0\x01\0\x0eFRRouting 10.3";
const AFTER_POLICY: u8 = 0x40;

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[3][..], &(6 + body.len() as u32).to_be_bytes(), &[kind], body].concat()
}

/// Of the peer 192.0.2.`host`.
fn about_peer(kind: u8, flags: u8, host: u16, body: &[u8]) -> Vec<u8> {
    let address = [&[192, 0][..], &(host + 512).to_be_bytes()].concat();
    message(
        kind,
        &[&[0, flags][..], &[0; 20], &address, &PEERS_AS, &address, &[0; 8], body].concat(),
    )
}

fn bgp(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[255; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

/// Both ends take several paths for IPv4.
fn peer_up(host: u16) -> Vec<u8> {
    let open = |asn: [u8; 4]| {
        let capabilities = [&[65, 4][..], &asn, &[69, 4, 0, 1, 1, 3]].concat();
        bgp(1, &[&[4, 0x5b, 0xa0, 0, 90, 1, 1, 1, 1, 14, 2, 12][..], &capabilities].concat())
    };
    let local = [&[0; 12][..], &[192, 0, 2, 99], &[0; 4]].concat();
    about_peer(3, 0, host, &[local, open(OWN_AS), open(PEERS_AS)].concat())
}

fn update(flags: u8, withdrawn: &[u8], attributes: &[(u8, &[u8])], prefixes: &[u8]) -> Vec<u8> {
    let attributes =
        attributes.iter().map(|(kind, value)| [&[0x40, *kind, value.len() as u8], *value].concat());
    let counted = |field: &[u8]| [&(field.len() as u16).to_be_bytes(), field].concat();
    let body =
        [counted(withdrawn), counted(&attributes.collect::<Vec<_>>().concat()), prefixes.into()];
    about_peer(0, flags, 1, &bgp(2, &body.concat()))
}

/// As FRR sends it: our own AS leads the path, and there are no path ids.
fn frrs_feed() -> Vec<u8> {
    let as_path = [&[2, 3][..], &OWN_AS, &PEERS_AS, &[0, 0, 0, 7]].concat();
    let octets = |text: &str| text.parse::<std::net::Ipv6Addr>().unwrap().octets();
    let reach = [
        &[0, 2, 1, 32][..],
        &octets("2001:db8::1"),
        &octets("fe80::1"),
        &[0, 32, 0x20, 1, 0xd, 0xb8],
    ]
    .concat();
    [
        message(4, FRR),
        peer_up(1),
        update(
            AFTER_POLICY,
            &[],
            &[(1, &[2]), (2, &as_path), (3, &[192, 0, 2, 5]), (4, &[0, 0, 0, 9])],
            &[23, 10, 1, 3],
        ),
        // Before policy.
        update(0, &[8, 10], &[], &[]),
        update(AFTER_POLICY, &[], &[(2, &[2, 1, 0, 7]), (14, &reach)], &[]),
        // IPv4 over IPv6 has no next hop.
        update(AFTER_POLICY, &[], &[(5, &[0, 0, 0, 50])], &[0]),
        update(AFTER_POLICY, &[8, 10], &[(15, &[0, 2, 1, 16, 0x20, 1])], &[]),
        about_peer(2, 0, 1, &[4]),
    ]
    .concat()
}

fn read(bytes: &[u8], at_a_time: usize) -> Result<Vec<Event>, Malformed> {
    let (mut feed, mut events) = (Feed::new(7), Vec::new());
    bytes.chunks(at_a_time).try_for_each(|chunk| feed.read(chunk, &mut events)).map(|()| events)
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn paths_are_read_however_the_bytes_arrive() {
    let peer = Peer { address: address("192.0.2.1"), local_address: address("192.0.2.99") };
    let plain = Path {
        feed: 7,
        peer,
        is_external: true,
        id: 0,
        next_hop: peer.address,
        link_local: None,
        local_preference: None,
        as_path_length: 0,
        neighbour_as: 0,
        origin: 0,
        med: 0,
    };
    let path = |prefix: &str, path| Event::Path(prefix.parse().unwrap(), path);
    let withdrawn =
        |prefix: &str| Event::Withdrawn { prefix: prefix.parse().unwrap(), peer, id: 0 };
    let (next_hop, neighbour_as) = (address("192.0.2.5"), u32::from_be_bytes(PEERS_AS));
    let (global, link_local) = (address("2001:db8::1"), "fe80::1".parse().ok());
    let expected = [
        path(
            "10.1.2.0/23",
            Path { next_hop, as_path_length: 2, neighbour_as, origin: 2, med: 9, ..plain },
        ),
        path(
            "2001:db8::/32",
            Path { next_hop: global, link_local, as_path_length: 1, neighbour_as: 7, ..plain },
        ),
        path("0.0.0.0/0", Path { local_preference: Some(50), ..plain }),
        withdrawn("10.0.0.0/8"),
        withdrawn("2001::/16"),
        Event::PeerDown(peer),
    ];
    for at_a_time in [1, 7, 100, 10_000] {
        assert_eq!(read(&frrs_feed(), at_a_time).unwrap(), expected);
    }
}

#[test]
fn another_daemon_sends_the_path_ids_that_the_session_has() {
    let bytes =
        [peer_up(1), update(AFTER_POLICY, &[], &[], &[0, 0, 0, 1, 8, 10, 0, 0, 0, 2, 8, 10])]
            .concat();
    let id = |event| if let Event::Path(_, path) = event { path.id } else { 0 };
    assert_eq!(Vec::from_iter(read(&bytes, 99).unwrap().into_iter().map(id)), [1, 2]);
}

#[test]
fn without_the_opens_only_an_internal_peer_of_frrs_has_a_local_preference() {
    let peer_up = about_peer(3, 0, 1, &[vec![0; 20], bgp(1, &[]), bgp(1, &[])].concat());
    let updates =
        [&[][..], &[(5, &[0, 0, 0, 50][..])]].map(|it| update(AFTER_POLICY, &[], it, &[0]));
    let bytes = [message(4, FRR), peer_up, updates.concat()].concat();
    let is_external = |event| matches!(event, Event::Path(_, path) if path.is_external);
    assert_eq!(
        Vec::from_iter(read(&bytes, 99).unwrap().into_iter().map(is_external)),
        [true, false]
    );
}

#[test]
fn a_limit_is_enforced_at_once() {
    let says = |bytes: &[u8], words| assert!(read(bytes, 4096).unwrap_err().0.contains(words));
    says(b"GET / HTTP/1.1", "not BMP");
    says(&[3, 0, 3, 0, 0, 0], "132 KiB");
    says(&[3, 0, 0, 0, 0, 0], "under 6 bytes");
    says(&(0..=4096).flat_map(peer_up).collect::<Vec<_>>(), "4,096 peers");
    says(
        &[peer_up(1), update(AFTER_POLICY, &[], &[], &[0, 0, 0, 1, 33, 1, 1, 1, 1, 1])].concat(),
        "too long",
    );
}

/// `SIDESTEP_FUZZ_ROUNDS` makes it longer.
#[test]
fn no_bytes_panic() {
    let rounds = std::env::var("SIDESTEP_FUZZ_ROUNDS").map_or(100_000, |it| it.parse().unwrap());
    let (whole, mut random, mut refused) = (frrs_feed(), fastrand::Rng::with_seed(1), 0);
    for _ in 0..rounds {
        let mut bytes = whole.clone();
        for _ in 0..random.u8(1..6) {
            let (at, other) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
            match random.u8(..8) {
                0 => _ = bytes.remove(at),
                1 => bytes.insert(at, random.u8(..)),
                2 => bytes[at] = bytes[other],
                3 => bytes[at] = [0, 1, 0x7f, 0xff][random.usize(..4)],
                4 => bytes[at] = bytes[at].wrapping_add(1),
                _ => bytes[at] = random.u8(..),
            }
        }
        refused += u64::from(read(&bytes, random.usize(1..2000)).is_err());
    }
    assert!(0 < refused && refused < rounds, "the damage never reached the deeper fields");
}
