//! Replication, on real veths, and elimination.

use std::net::IpAddr;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use sidestep_dataplane_ebpf::frame::{IPV4, MPLS};
use sidestep_dataplane_ebpf::router::SEQUENCE_MASK;
use sidestep_linux::PacketSocket;
use sidestep_planner::ids::Epoch;
use sidestep_planner::interpret::{Action, Flow, Packet, Visit};
use sidestep_planner::ir::RouterRules;
use sidestep_planner::topology::{Node, Topology};
use sidestep_planner::{Planner, read};

use super::random::{Situation, links_of, random_topology, rig_port};
use super::{Fate, ether_type, into, out_of, plan, test_run, udp, with_rig};
use crate::rig::Rig;
use crate::slow::label_stack;

const TRIANGLE: &str = "
router = [{ name = 'A' }, { name = 'B' }, { name = 'C' }]
link = [{ a = 'A', b = 'B' }, { a = 'A', b = 'C' }, { a = 'B', b = 'C' }]
policy = [{ from = 'A', to = 'B', hitless = true }]";
const HOST: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(10, 0, 2, 2));

/// Waits for this many frames on the ports' peers.
fn frames(socket: &PacketSocket, count: usize) -> Vec<Vec<u8>> {
    let (mut frames, mut buffer, started) = (Vec::new(), [0; 256], Instant::now());
    while frames.len() < count {
        assert!(started.elapsed() < Duration::from_secs(20), "only {frames:?} came");
        frames.extend(socket.receive(&mut buffer).map(|(_, frame)| frame.to_vec()));
    }
    frames.sort();
    frames
}

/// Both copies leave the first router by one port.
fn one_uplink() -> Topology {
    let toml = "router = [{ name = 'A' }, { name = 'B' }, { name = 'C' }]
        link = [{ a = 'A', b = 'B' }, { a = 'B', b = 'C' }, { a = 'B', b = 'C' }]";
    let mut topology =
        read::parse("test.toml", toml.as_bytes(), &Default::default()).unwrap().topology;
    topology.add_default_hosts();
    topology
}

#[test]
fn the_copies_are_the_interpreters_and_their_numbers_count_up() {
    with_rig(14, |mut rig, _| {
        let (mut random, socket) = (Rng::with_seed(17), PacketSocket::open(MPLS).unwrap());
        let (mut number, mut tally) = (None, [0; 3]);
        for network in 0..7 {
            let mut topology =
                if network == 6 { one_uplink() } else { random_topology(&mut random) };
            topology.make_hitless(0, Node::Host(2));
            let rules = &Planner::new(&topology).plan().unwrap().routers[0];
            let (links, epoch) = (links_of(rules), rig.router.store().ingress_epoch().other());
            rig.load(rules).unwrap();
            // The last network's policy has another name, so it starts its own count.
            number.take_if(|_| network == 6);
            for round in 0..20 {
                let to = topology.host_addresses()[2][round % 2].addr();
                let conditions = &Situation {
                    advice: Default::default(),
                    ..Situation::random(&mut random, rules, &links)
                };
                let mut sent = Vec::new();
                Visit { rules, conditions, flow: Flow::Hashed(0), from: None }.ingress(
                    to.into(),
                    &mut |verdict| {
                        if let Action::Forward(port, packet @ Packet { is_copy: true, .. }) =
                            verdict.action
                        {
                            sent.push((rig_port(port), label_stack(&packet, epoch, 63, false)));
                        }
                    },
                );
                tally[sent.len()] += 1;
                if sent.is_empty() {
                    continue;
                }
                conditions.set_ports(&rig, &links);
                let (host_port, ip) = (links.len() as u32 + 1, udp(to, to, [1, 2], 64, 40));
                socket
                    .send(Rig::ifindex(host_port) + 1, &into(host_port, ether_type(to), &[&ip]))
                    .unwrap();

                let seen = frames(&socket, sent.len());
                // The first number is random. A new plan keeps the count.
                let word = seen[0][seen[0].len() - ip.len() - 4..].first_chunk().copied().unwrap();
                let next =
                    number.map_or(u32::from_be_bytes(word), |last: u32| last + 1) & SEQUENCE_MASK;
                let frame = |(port, labels): &(u32, Vec<u8>)| {
                    out_of(*port, MPLS, &[labels, &next.to_be_bytes(), &ip])
                };
                let mut expected: Vec<_> = sent.iter().map(frame).collect();
                expected.sort();
                assert_eq!(seen, expected);
                number = Some(next);
            }
        }
        assert!(tally[1] > 10 && tally[2] > 10, "{tally:?}");
    });
}

/// B as the egress, with its host on port 3.
fn egress(rig: &mut Rig) -> RouterRules {
    let rules = plan(TRIANGLE).routers.swap_remove(1);
    rig.load(&rules).unwrap();
    rig.route(HOST, 3, true).unwrap();
    rules
}

fn copy(rules: &RouterRules, copy: usize, number: u32) -> Vec<u8> {
    let stack = [rules.sid, rules.hitless[0].services[copy]].into_iter().collect();
    let labels = label_stack(
        &Packet { stack, repairs: 3, keep_waypoints: true, is_copy: true },
        Epoch::Zero,
        9,
        false,
    );
    into(
        copy as u32 + 1,
        MPLS,
        &[&labels, &(number & SEQUENCE_MASK).to_be_bytes(), &udp(HOST, HOST, [1, 2], 64, 18)],
    )
}

#[test]
fn the_first_copy_is_delivered_across_a_wrap_a_long_skew_and_a_new_plan() {
    with_rig(3, |mut rig, _| {
        let (rules, program) = (egress(&mut rig), rig.program());
        let delivered = Fate::Redirected(out_of(3, IPV4, &[&udp(HOST, HOST, [1, 2], 8, 18)]));
        let is_delivered = |path: usize, number| {
            let fate =
                test_run(&program, Rig::ifindex(path as u32 + 1), &copy(&rules, path, number));
            assert!(fate == delivered || fate == Fate::Dropped, "{fate:?}");
            fate == delivered
        };
        // One in 101 of a million packets a second, with the second path 100 ms behind.
        let (first, behind) = (SEQUENCE_MASK - 150_000, 100_000_u32.div_ceil(101));
        let number = |step: u32| first + 101 * step;
        for step in 0..3 * behind {
            assert!(step % 7 == 0 || is_delivered(0, number(step)));
            if let Some(late) = step.checked_sub(behind) {
                assert_eq!(is_delivered(1, number(late)), late % 7 == 0, "{late}");
            }
        }
        let status = &rig.router.status().unwrap().hitless[0];
        assert_eq!(status.paths[0].saved, u64::from((2 * behind).div_ceil(7)));

        let mut changed = rules.clone();
        changed.ladder.cut_u_turns ^= true;
        std::thread::scope(|scope| {
            let loading = scope.spawn(|| rig.load(&changed).unwrap());
            for number in (0..).take_while(|_| !loading.is_finished()).skip(1) {
                assert!(
                    is_delivered(0, 1_000_000 + number) && !is_delivered(1, 1_000_000 + number)
                );
            }
        });
    });
}

#[test]
fn after_a_pause_old_numbers_count_as_new_and_a_silent_path_as_dead() {
    with_rig(3, |mut rig, _| {
        let rules = egress(&mut rig);
        let is_delivered =
            |path: usize| rig.run(path as u32 + 1, &copy(&rules, path, 5)).0 != Fate::Dropped;
        let paths = || {
            rig.router.status().unwrap().hitless[0]
                .paths
                .iter()
                .map(|it| it.live)
                .collect::<Vec<_>>()
        };
        assert!(is_delivered(0));
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(paths(), [true, false]);
        assert!(is_delivered(1));
        assert!(paths()[1]);
    });
}

#[test]
fn copies_that_arrive_on_two_cpus_at_once_are_delivered_once() {
    const PACKETS: u32 = 20_000;
    with_rig(3, |mut rig, _| {
        let (rules, program, barrier) = (egress(&mut rig), rig.program(), Barrier::new(2));
        let namespace =
            sidestep_linux::Namespace::open("/proc/thread-self/ns/net".as_ref()).unwrap();
        let receive = |path: usize| {
            let mut cpu = CpuSet::new();
            // With one CPU the threads take turns, which is still a test.
            _ = cpu.set(path).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cpu));
            namespace.enter().unwrap();
            let is_delivered = |&number: &u32| {
                if number % 50 == 0 {
                    barrier.wait();
                }
                test_run(&program, Rig::ifindex(path as u32 + 1), &copy(&rules, path, number))
                    != Fate::Dropped
            };
            (0..PACKETS).filter(is_delivered).collect::<Vec<_>>()
        };
        let [first, second] = std::thread::scope(|scope| {
            [0, 1]
                .map(|path| scope.spawn(move || receive(path)))
                .map(|thread| thread.join().unwrap())
        });
        let mut all = [first, second].concat();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..PACKETS));
    });
}
