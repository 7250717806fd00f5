//! `--accelerate` forwards in XDP only while that bypasses nothing.

use super::scene::{COUNT, Scene, TOOLS};
use crate::support::{eventually, needs};

/// How to set each up, how to undo it, and what the agent calls it.
const OBSTACLES: [(&str, &str, &str); 4] = [
    (
        "nft 'add table inet own { chain c { type filter hook forward priority 0; counter; }; }'",
        "nft delete table inet own",
        "chain",
    ),
    (
        "nft 'add table ip own { chain c { type nat hook postrouting priority 0; counter; }; }'",
        "nft delete table ip own",
        "chain",
    ),
    ("ip rule add fwmark 7 table 7", "ip rule delete fwmark 7 table 7", "rule"),
    (
        "tc qdisc add dev to-b root tbf rate 1gbit burst 1m limit 1m",
        "tc qdisc delete dev to-b root",
        "tbf",
    ),
];

#[test]
fn it_steps_aside_for_what_xdp_would_bypass_and_says_why() {
    let Some(_turn) = needs(&TOOLS) else { return };
    let mut scene = Scene::plain();
    // The veth of a neighbour without XDP takes redirected frames only with GRO.
    scene.site.run("on b ethtool -K to-a gro on");
    // XDP leaves a datagram whose checksum is unfinished to the kernel.
    scene.site.run("on d ethtool -K to-a tx off; ip_on d route add 192.0.2.2 via 10.1.3.2");
    scene.start_agent("a", "--accelerate");
    let mut listener = scene.listen("b", 0, 9000);
    let mut accelerated = || {
        let before = scene.site.counter("a", "accelerated");
        scene.expect_delivery("d", &mut listener);
        scene.site.counter("a", "accelerated") - before
    };
    let note = || scene.site.port("a", "to-d")["note"].as_str().unwrap_or_default().to_owned();
    for (set_up, undo, name) in OBSTACLES {
        eventually("XDP forwards", || accelerated() >= COUNT);
        scene.site.run(&format!("on a {set_up}"));
        eventually(&format!("a {name} is named"), || note().contains(name));
        assert_eq!(accelerated(), 0, "{set_up}");
        scene.site.run(&format!("on a {undo}"));
    }

    eventually("XDP forwards", || accelerated() >= COUNT);
    scene.site.run("on a sysctl -qw net.ipv4.ip_forward=0");
    // The agent learns of that by a notice, as it does of the obstacles.
    eventually("nothing is forwarded", || {
        let before = listener.count();
        scene.send("d", &listener);
        scene.expect_delivery("d", &mut scene.listen("a", 0, 9000));
        listener.count() == before
    });
}
