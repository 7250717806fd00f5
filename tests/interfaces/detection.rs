//! Failure detection on networks built by the manual.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use sidestep_linux::{Netlink, PacketSocket};

use super::triangle::{PLAIN_LAN, Triangle, needs_tools};
use crate::support::eventually;

const THROUGH_A_WIRE: &str = "
    hosts wire; on wire sysctl -qw net.ipv6.conf.default.disable_ipv6=1
    veth a to-b wire left; veth b to-a wire right; up wire left 1564; up wire right 1564";

/// Carries frames between the ends of `wire`, with 5 to 7 ms of delay, while `work` runs.
fn with_delay(triangle: &mut Triangle, is_cut: &AtomicBool, work: impl FnOnce(&mut Triangle)) {
    const EVERY_TYPE: u16 = 3;
    const LONGEST_TEST: Duration = Duration::from_secs(600);
    let (socket, ends) = triangle.inside("wire", || {
        let index = |name| Netlink::open().unwrap().interface_named(name).unwrap().unwrap().index;
        (PacketSocket::open(EVERY_TYPE).unwrap(), ["left", "right"].map(index))
    });
    let (is_needed, needed) = std::sync::mpsc::channel::<()>();
    let carry = move || {
        let (started, mut held, mut buffer) = (Instant::now(), VecDeque::new(), [0; 2048]);
        let mut random = fastrand::Rng::with_seed(1);
        let goes_on = || needed.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty);
        while goes_on() && started.elapsed() < LONGEST_TEST {
            while let Some((from, frame)) = socket.receive(&mut buffer) {
                let due = Instant::now() + Duration::from_micros(random.u64(5000..7000));
                held.push_back((due, ends[usize::from(from == ends[0])], frame.to_vec()));
            }
            while let Some((_, to, frame)) = held.pop_front_if(|(due, ..)| *due <= Instant::now()) {
                if !is_cut.load(Ordering::Relaxed) {
                    _ = socket.send(to, &frame);
                }
            }
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(carry);
        let _is_needed = is_needed;
        work(triangle);
    });
}

fn hosts_talk(triangle: &Triangle) -> bool {
    triangle.shell("on ha ping -c1 -W1 10.20.0.2").status == Some(0)
}

#[test]
fn a_link_with_delay_and_jitter_loses_nothing_and_its_silent_failure_is_repaired() {
    let Some(_turn) = needs_tools() else { return };
    let (mut triangle, is_cut) = (Triangle::with_primary(THROUGH_A_WIRE), AtomicBool::new(false));
    with_delay(&mut triangle, &is_cut, |triangle| {
        triangle.start_routers("");
        eventually("the hosts talk", || hosts_talk(triangle));
        // With a deadline, ping waits for as many answers as it was to send.
        let pings = triangle.run("on ha ping -c100 -i0.02 -w60 10.20.0.2");
        assert!((1..=100).all(|number| pings.contains(&format!("icmp_seq={number} "))), "{pings}");
        assert!(triangle.port("a", "to-b")["round_trip_us"].as_u64() > Some(10_000));

        is_cut.store(true, Ordering::Relaxed);
        triangle.wait_for("a", "to-b", "probes unanswered");
        triangle.wait_for("b", "to-a", "probes unanswered");
        assert!(hosts_talk(triangle));
    });
}

#[test]
fn a_router_whose_agent_is_dead_steps_around_a_cut_and_back() {
    let Some(_turn) = needs_tools() else { return };
    let mut triangle = Triangle::with_lan(PLAIN_LAN);
    triangle.start_routers("");
    eventually("a has heard its neighbours", || triangle.counter("a", "probe_looped") > 20);
    triangle.kill("a");
    // The reply's TTL counts the routers on the way from `a`.
    let routers_from_a = || {
        let reply = triangle.shell("on hb ping -c1 -W1 10.10.0.2").stdout;
        (1..=3).find(|routers| reply.contains(&format!("ttl={} ", 64 - routers)))
    };
    for (state, routers) in [("down", 3), ("up", 2)] {
        triangle.run(&format!("ip_on b link set to-a {state}"));
        eventually(&format!("traffic crosses {routers} routers"), || {
            routers_from_a() == Some(routers)
        });
    }
}

#[test]
fn a_stuck_queue_stops_the_probes_of_no_other_port() {
    let Some(_turn) = needs_tools() else { return };
    let bridged = "veth a member b to-a; ip_on a link add to-b type bridge
        ip_on a link set member mtu 1564 master to-b up";
    let mut triangle = Triangle::with_primary(bridged);
    triangle.start_routers("");
    triangle.run("on a tc qdisc add dev member root tbf rate 8bit burst 1600 limit 100mb");
    triangle.wait_for("a", "to-b", "probes unanswered");
    // At the usual rate, this many probes fill an ordinary socket's buffer twice.
    let is_slow = triangle.port("a", "to-c")["detection_time_us"].as_u64() > Some(100_000);
    let enough = triangle.counter("a", "probe_returned") + if is_slow { 10 } else { 1000 };
    eventually("the other port is still probed", || {
        triangle.counter("a", "probe_returned") > enough
    });
    assert_eq!(triangle.port("a", "to-c")["failures"], 0);
    assert!(hosts_talk(&triangle));
}

#[test]
fn a_lost_carrier_is_found_although_the_kernel_holds_its_notice_back() {
    let Some(_turn) = needs_tools() else { return };
    // The kernel announces a change of such a pair at most once a second, as it does for NICs.
    let same_index =
        "ip link add to-b netns ${P}a index 40 type veth peer name to-a netns ${P}b index 40";
    let mut triangle = Triangle::with_primary(same_index);
    triangle.start_routers("");
    for cuts in 1..=4 {
        triangle.run("ip_on b link set to-a down");
        // Asking the agent would make it ask the kernel, so only its log is watched.
        eventually("the cut is seen", || triangle.log("a").matches("port_down").count() >= cuts);
        triangle.run("ip_on b link set to-a up");
        triangle.wait_for("a", "to-b", "up");
    }
    let log = triangle.log("a");
    assert!(!log.contains("probes unanswered"), "{log}");
}
