//! iperf3 across three routers, the long way round the triangle: `a`, `c` and `b`.

use anyhow::Result;

use crate::Bench;
use crate::iperf::{tcp_rate, udp_rate};
use crate::ovs::{self, Daemons};
use crate::sheet::{Sheet, cell, median};
use crate::triangle::{FAR_HOST, OFFLOADS, PLAIN_PORT, Triangle};

const ROUNDS: usize = 3;
const SECONDS: u64 = 2;

const STATIC_ROUTES: &str = "
    ip -n ${P}a route add default via 10.1.0.3; ip -n ${P}b route add default via 10.1.0.5
    ip -n ${P}c route add 10.10.0.0/24 via 10.1.0.2; ip -n ${P}c route add 10.20.0.0/24 via 10.1.0.4";
/// The switches only pass frames on, so the hosts are each other's neighbours.
const ONE_SEGMENT: &str = "
    ip -n ${P}ha route add 10.20.0.2 dev eth0; ip -n ${P}hb route add 10.10.0.2 dev eth0";

/// Gbit/s of TCP, and thousands of small datagrams a second.
fn rates(triangle: &Triangle) -> Result<[f64; 2]> {
    let hosts = || ["ha", "hb"].map(|host| triangle.command(host, "iperf3"));
    Ok([tcp_rate(hosts(), FAR_HOST, 1, SECONDS)?, udp_rate(hosts(), FAR_HOST, SECONDS)? / 1e3])
}

fn with_sidestep(triangle: Triangle) -> Result<[f64; 2]> {
    rates(&triangle.with_sidestep(10)?)
}

fn with_linux(triangle: Triangle) -> Result<[f64; 2]> {
    triangle.run(STATIC_ROUTES)?;
    rates(&triangle)
}

fn with_ovs(triangle: Triangle) -> Result<[f64; 2]> {
    triangle.run(ONE_SEGMENT)?;
    let mut switches = Vec::new();
    for (router, ports) in [("a", ["lan", "to-c"]), ("c", ["to-a", "to-b"]), ("b", ["to-c", "lan"])]
    {
        let daemons = Daemons::start(&triangle.namespace(router)?)?;
        daemons.add_bridge("s", &ports)?;
        daemons.add_flows("s", &["in_port=1,actions=output:2", "in_port=2,actions=output:1"])?;
        switches.push(daemons);
    }
    rates(&triangle)
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    type Forwarder = fn(Triangle) -> Result<[f64; 2]>;
    let cases: [(&str, &str, Forwarder); 5] = [
        ("Sidestep", PLAIN_PORT, with_sidestep),
        ("Linux IP forwarding", PLAIN_PORT, with_linux),
        (ovs::NAME, PLAIN_PORT, with_ovs),
        ("Sidestep, hosts with offloads", OFFLOADS, with_sidestep),
        ("Linux IP forwarding, hosts with offloads", OFFLOADS, with_linux),
    ];
    // The cases take turns, so that a change in the machine's speed falls on all.
    let mut all = vec![Vec::new(); cases.len()];
    for _ in 0..ROUNDS {
        for ((_, hosts, measure), rates) in cases.iter().zip(&mut all) {
            rates.push(measure(Triangle::wire(bench, hosts)?)?);
        }
    }
    sheet.start("iperf3 across three routers", ["Forwarder", "TCP and small UDP", "", ""]);
    for ((name, ..), rates) in cases.iter().zip(&all) {
        let [tcp, udp] =
            [0, 1].map(|kind| median(&rates.iter().map(|it| it[kind]).collect::<Vec<_>>()));
        let figures = cell!(
            "{tcp_gbit_s:.2} Gbit/s, {udp_thousands:.0} thousand a second",
            tcp_gbit_s = tcp,
            udp_thousands = udp
        );
        sheet.figure(name, figures, "");
    }
    Ok(())
}
