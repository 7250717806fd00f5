//! A table of frames in, verdicts, frames out and counters, on P1 of the six-router network.
//!
//! Port 1 leads to P2, port 2 to P3, and port 3 to the host h1.

use etherparse::Ipv4Header;
use etherparse::checksum::Sum16BitWords;
use sidestep_dataplane_ebpf::frame::{Entry, IPV4, IPV6, MESSAGES, MPLS, MPLS_MULTICAST, envelope};

use super::Fate::{Bounced, Dropped, Passed, Redirected};
use super::{EDGE, Fate, into, on_edge, out_of, plan, udp, with_rig};
use crate::ports::Echoes;
use crate::ports::detector::Size;
use crate::ports::probe::Probe;
use crate::rig::Rig;

const H1: &str = "10.0.1.2";
const H4: &str = "10.0.4.2";
/// The kernel has a route to this one by port 2, as from an IGP.
const ROUTED: &str = "10.0.4.9";
const OWN: &str = "10.0.4.200";
/// The rules are in epoch 1, which shows in the top label's class.
const EPOCH: u32 = 4;

struct Fixture {
    name: &'static str,
    dead: &'static [u32],
    port: u32,
    frame: Vec<u8>,
    fate: Fate,
    counters: &'static [&'static str],
}

fn ip(to: &str, ttl: u8) -> Vec<u8> {
    sized(to, ttl, 20)
}

fn sized(to: &str, ttl: u8, payload: usize) -> Vec<u8> {
    let from = if to.contains(':') { "fd00:5:3::2" } else { "10.0.3.2" };
    udp(from.parse().unwrap(), to.parse().unwrap(), [5000, 6000], ttl, payload)
}

fn edited(packet: &[u8], edit: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let (mut header, payload) = Ipv4Header::from_slice(packet).unwrap();
    edit(&mut header);
    header.set_payload_len(payload.len()).unwrap();
    header.header_checksum = header.calc_header_checksum();
    [&header.to_bytes(), payload].concat()
}

/// A UDP packet as its sender hands it to hardware: with only the pseudo-header summed.
fn unfinished(packet: &[u8]) -> Vec<u8> {
    let (addresses, udp) = if packet[0] >> 4 == 4 { (12..20, 20) } else { (8..40, 40) };
    let length = &packet[udp + 4..][..2];
    let pseudo_header = [&packet[addresses], &[0, 17], length].concat();
    let sum = !Sum16BitWords::new().add_slice(&pseudo_header).ones_complement();
    let mut packet = packet.to_vec();
    packet[udp + 6..][..2].copy_from_slice(&sum.to_ne_bytes());
    packet
}

fn stack(labels: &[u32], class: u32, ttl: u32) -> Vec<u8> {
    let entry = |(index, &label)| {
        Entry::new(label, if index == 0 { class } else { 0 }, index + 1 == labels.len(), ttl)
    };
    labels.iter().enumerate().flat_map(|label| entry(label).0.to_be_bytes()).collect()
}

#[rustfmt::skip]
fn forwarding() -> Vec<Fixture> {
    let (to_h4, to_h1, v6) = (ip(H4, 64), ip(H1, 64), ip("fd00:5:4::2", 64));
    let marked = |ttl| edited(&ip(H1, ttl), |header| {
        (header.dscp, header.ecn) = (46.try_into().unwrap(), 3.try_into().unwrap());
        header.options = [1, 1, 1, 0].into();
    });
    let odd = sized(H4, 64, 1301);
    let fragment = edited(&to_h4, |header| header.fragment_offset = 185.try_into().unwrap());
    let from_p2 = |labels: &[u32], class, packet: &[u8]| into(1, MPLS, &[&stack(labels, class, 9), packet]);
    let sent = |port, labels: &[u32], class, ttl, packet: &[u8]| Redirected(out_of(port, MPLS, &[&stack(labels, class, ttl), packet]));
    let case = |name, dead, port, frame, fate, counters| Fixture { name, dead, port, frame, fate, counters };
    vec![
        case("push IPv4", &[], 3, into(3, IPV4, &[&to_h4]), sent(1, &[104], EPOCH, 63, &to_h4), &["pushed", "tx eth1"]),
        case("push IPv6", &[], 3, into(3, IPV6, &[&v6]), sent(1, &[104], EPOCH, 63, &v6), &["pushed", "tx eth1"]),
        case("push a later fragment", &[], 3, into(3, IPV4, &[&fragment]), sent(1, &[104], EPOCH, 63, &fragment), &["pushed", "tx eth1"]),
        case("continue", &[], 1, from_p2(&[103], 0, &to_h4), sent(2, &[103], 0, 8, &to_h4), &["tx eth2"]),
        case("continue over a payload that is not IP", &[], 1, from_p2(&[103], 0, &[0; 40]), sent(2, &[103], 0, 8, &[0; 40]), &["tx eth2"]),
        case("pop and continue, keeping TTL and class", &[], 1, from_p2(&[101, 103], 1, &to_h4), sent(2, &[103], 1, 8, &to_h4), &["tx eth2"]),
        case("adjacency", &[], 1, from_p2(&[24002, 104], 0, &to_h4), sent(2, &[104], 0, 8, &to_h4), &["tx eth2"]),
        case("explicit null", &[], 1, from_p2(&[0, 103], 0, &to_h4), sent(2, &[103], 0, 8, &to_h4), &["tx eth2"]),
        case("deliver", &[], 1, from_p2(&[101], 0, &to_h1), Redirected(out_of(3, IPV4, &[&ip(H1, 8)])), &["delivered", "tx eth3"]),
        case("deliver IPv6", &[], 1, from_p2(&[101], 0, &ip("fd00:5:1::2", 64)), Redirected(out_of(3, IPV6, &[&ip("fd00:5:1::2", 8)])), &["delivered", "tx eth3"]),
        case("deliver with options, DSCP and ECN", &[], 1, from_p2(&[101], 0, &marked(64)), Redirected(out_of(3, IPV4, &[&marked(8)])), &["delivered", "tx eth3"]),
        case("deliver by the kernel until it knows the host", &[], 1, from_p2(&[101], 0, &ip("10.0.1.3", 64)), Redirected(on_edge(IPV4, &ip("10.0.1.3", 9))), &["delivered"]),
        case("deliver to the router itself", &[], 1, from_p2(&[101], 0, &ip(OWN, 64)), Redirected(on_edge(IPV4, &ip(OWN, 9))), &[]),
        case("push from the edge, where the kernel has counted the hop", &[], EDGE, on_edge(IPV4, &to_h4), sent(1, &[104], EPOCH, 64, &to_h4), &["pushed", "tx eth1"]),
        case("an envelope is opened on the edge", &[], EDGE, [&envelope(1)[..], &out_of(2, 0x9000, &[&[0; 46]])].concat(), Redirected(out_of(2, 0x9000, &[&[0; 46]])), &[]),
        case("finish a checksum", &[], 3, into(3, IPV4, &[&unfinished(&odd)]), sent(1, &[104], EPOCH, 63, &odd), &["checksum_finished", "pushed", "tx eth1"]),
        case("finish a checksum over IPv6", &[], 3, into(3, IPV6, &[&unfinished(&v6)]), sent(1, &[104], EPOCH, 63, &v6), &["checksum_finished", "pushed", "tx eth1"]),
        case("repair at the ingress", &[1], 3, into(3, IPV4, &[&to_h4]), sent(2, &[105, 104], EPOCH + 1, 63, &to_h4), &["pushed", "repaired eth1", "tx eth2"]),
        case("repair with a U-turn", &[2], 1, from_p2(&[103], 0, &to_h4), sent(1, &[105, 103], 1, 8, &to_h4), &["repaired eth2", "to_agent", "tx eth1"]),
        case("repair pops all but the bottom label", &[2], 1, from_p2(&[103, 102, 104], 0, &to_h4), sent(1, &[104], 0, 8, &to_h4), &["tx eth1"]),
        case("repair of an adjacency", &[2], 1, from_p2(&[24002, 103], 0, &to_h4), sent(1, &[105, 103], 1, 8, &to_h4), &["repaired eth2", "tx eth1"]),
        case("another equal-cost hop is no repair", &[2], 1, from_p2(&[105], 3, &[0; 40]), sent(1, &[105], 3, 8, &[0; 40]), &["repaired eth2", "tx eth1"]),
        case("no alternative on a dead port", &[1, 2], 3, into(3, IPV4, &[&to_h4]), Dropped, &["no_path", "pushed", "to_agent"]),
        case("no fourth repair", &[1], 2, into(2, MPLS, &[&stack(&[104], 3, 9), &to_h4]), Dropped, &["no_path", "to_agent"]),
        case("the IGP after three repairs", &[1], 1, from_p2(&[104], 3, &ip(ROUTED, 64)), Passed(into(1, IPV4, &[&ip(ROUTED, 9)])), &["to_igp"]),
        case("a packet left to the IGP stays with it", &[], 1, into(1, IPV4, &[&ip(ROUTED, 64)]), Passed(into(1, IPV4, &[&ip(ROUTED, 64)])), &[]),
        case("unless the IGP would send it straight back", &[], 2, into(2, IPV4, &[&ip(ROUTED, 64)]), Dropped, &["igp_loop"]),
    ]
}

#[rustfmt::skip]
fn refusals(probe: &[u8]) -> Vec<Fixture> {
    let to_h4 = ip(H4, 64);
    let labelled = |labels: &[u32], ttl, packet: &[u8]| into(1, MPLS, &[&stack(labels, 0, ttl), packet]);
    let dropped = |name, port, frame, counters| Fixture { name, dead: &[], port, frame, fate: Dropped, counters };
    let passed = |name, port, frame: Vec<u8>| Fixture { name, dead: &[], port, fate: Passed(frame.clone()), frame, counters: &[] };
    let (outbound, returning) = (&probe[14..], edited(&probe[14..], |header| header.time_to_live = 254));
    let mut anothers = returning.clone();
    anothers[32] ^= 1;
    let from_afar = edited(&returning, |header| header.destination = [10, 0, 4, 2]);
    let mut multicast = into(3, IPV4, &[&ip("224.0.0.5", 1)]);
    multicast[..6].copy_from_slice(&[1, 0, 0x5e, 0, 0, 5]);
    let mut for_another = labelled(&[103], 9, &to_h4);
    for_another[5] ^= 1;
    let tunnelled = udp([10, 0, 1, 2].into(), H4.parse().unwrap(), [5000, 4789], 64, 50);
    vec![
        dropped("TTL at the ingress", 3, into(3, IPV4, &[&ip(H4, 1)]), &["pushed", "to_agent", "ttl_expired"]),
        dropped("TTL in transit", 1, labelled(&[103], 1, &to_h4), &["to_agent", "ttl_expired"]),
        dropped("TTL at the egress", 1, labelled(&[101], 1, &ip(H1, 64)), &["to_agent", "ttl_expired"]),
        dropped("one byte too big with its label", 3, into(3, IPV4, &[&sized(H4, 64, Rig::MTU as usize - 31)]), &["pushed", "to_agent", "too_big"]),
        dropped("no such host", 1, labelled(&[101], 9, &ip("10.0.1.77", 64)), &["no_path", "to_agent"]),
        dropped("unknown label", 1, labelled(&[999], 9, &to_h4), &["unknown_label"]),
        dropped("adjacency at the bottom", 1, labelled(&[24002], 9, &to_h4), &["unknown_label"]),
        dropped("implicit null on the wire", 1, labelled(&[3, 103], 9, &to_h4), &["reserved_label"]),
        dropped("router alert at the bottom", 1, labelled(&[1], 9, &to_h4), &["reserved_label"]),
        dropped("router alert goes to the agent", 1, labelled(&[1, 103], 9, &to_h4), &["to_agent"]),
        dropped("endless stack", 1, labelled(&[103; 17], 9, &to_h4), &["endless_stack"]),
        dropped("endless lookups", 1, labelled(&[101; 9], 9, &to_h4), &["too_many_lookups"]),
        dropped("stack cut short", 1, into(1, MPLS, &[&stack(&[103, 104], 0, 9)[..6]]), &["truncated"]),
        dropped("IP cut short under the label", 1, labelled(&[101], 9, &ip(H1, 64)[..30]), &["truncated"]),
        dropped("IP cut short from a host", 3, into(3, IPV4, &[&to_h4[..12]]), &["truncated"]),
        dropped("not IP at the egress", 1, labelled(&[101], 9, &[0; 40]), &["not_ip"]),
        dropped("label from a host", 3, into(3, MPLS, &[&stack(&[104], 0, 9), &to_h4]), &["label_from_host"]),
        dropped("multicast label from a host", 3, into(3, MPLS_MULTICAST, &[&stack(&[104], 0, 9), &to_h4]), &["label_from_host"]),
        dropped("failure message from a host", 3, into(3, MESSAGES, &[&[0; 46]]), &["forged_message"]),
        dropped("probe from a host, for afar", 3, into(3, IPV4, &[&from_afar]), &["forged_probe"]),
        passed("another BFD daemon's echo returns from a host", 3, into(3, IPV4, &[&returning])),
        passed("another BFD daemon's echo returns from a router", 1, into(1, IPV4, &[&anothers])),
        dropped("our probe returns", 1, into(1, IPV4, &[&returning]), &["probe_returned"]),
        Fixture { name: "a neighbour's probe is looped", dead: &[2], port: 2, frame: into(2, IPV4, &[outbound]), fate: Bounced(out_of(2, IPV4, &[&returning])), counters: &["probe_looped"] },
        passed("ARP", 3, into(3, 0x0806, &[&[0; 28]])),
        passed("labelled for another MAC address", 1, for_another),
        passed("a tunnel from a veth, whose inner checksum may be unfinished", 3, into(3, IPV4, &[&tunnelled])),
        passed("OSPF", 3, multicast),
        passed("no rule", 3, into(3, IPV4, &[&ip("192.0.2.1", 64)])),
        passed("for the router, though a rule covers it", 3, into(3, IPV4, &[&ip(OWN, 64)])),
        passed("failure message from a router", 1, into(1, MESSAGES, &[&[0; 46]])),
    ]
}

#[test]
fn every_fixture_has_its_verdict_frame_and_counters() {
    with_rig(3, |mut rig, _| {
        rig.netlink.add_address(1, format!("{OWN}/32").parse().unwrap(), true).unwrap();
        rig.load(&plan(include_str!("../../../../examples/six.toml")).routers[0]).unwrap();
        for (to, port, is_known) in
            [(H1, 3, true), ("fd00:5:1::2", 3, true), ("10.0.1.3", 3, false), (ROUTED, 2, true)]
        {
            rig.route(to.parse().unwrap(), port, is_known).unwrap();
        }
        let mut own_probe = Vec::new();
        let address = [10, 252, 0, 0].into();
        let probe = Probe {
            address,
            number: 513,
            size: Size::Small,
            is_answered: true,
            multiplier: 3,
            label: None,
        };
        probe.write(rig.router.port_states().port(0), &mut own_probe);

        for fixture in forwarding().into_iter().chain(refusals(&own_probe)) {
            (1..=2).for_each(|port| rig.set_live(port, !fixture.dead.contains(&port)).unwrap());
            let (fate, counters) = rig.run(fixture.port, &fixture.frame);
            assert_eq!(counters, fixture.counters, "{}", fixture.name);
            assert_eq!(fate, fixture.fate, "{}", fixture.name);
        }
        let ring = rig.router.store().program().unwrap().map("ECHOES").unwrap();
        let mut echoes = Echoes::Program(ring);
        let returned = std::iter::from_fn(|| echoes.next(rig.router.port_states()));
        assert_eq!(returned.map(|echo| (echo.port, echo.number)).collect::<Vec<_>>(), [(0, 513)]);
    });
}
