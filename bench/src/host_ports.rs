//! TCP's rate behind each kind of host port.

use anyhow::Result;

use crate::Bench;
use crate::iperf::tcp_rate;
use crate::sheet::{Sheet, cell, median};
use crate::triangle::{FAR_HOST, PLAIN_PORT, Triangle};

const ROUNDS: usize = 3;
const SECONDS: u64 = 2;
const UPPER: &str = "veth $router lower $host eth0; ip -n $P$router link add lan";
const UP: &str = "ip -n $P$router link set lan up";

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    let bridge = format!("{UPPER} type bridge; ip -n $P$router link set lower master lan; {UP}");
    let macvlan = format!("{UPPER} link lower type macvlan; {UP}");
    let kinds = [
        ("A plain port", PLAIN_PORT),
        ("A veth with default offloads", "veth $router lan $host eth0"),
        ("A bridge", &bridge),
        ("A macvlan", &macvlan),
    ];
    // The kinds take turns, so that a change in the machine's speed falls on all.
    let mut rates = vec![Vec::new(); kinds.len()];
    for _ in 0..ROUNDS {
        for ((_, hosts), rates) in kinds.iter().zip(&mut rates) {
            let triangle = Triangle::build(bench, hosts)?;
            let iperfs = ["ha", "hb"].map(|host| triangle.command(host, "iperf3"));
            rates.push(tcp_rate(iperfs, FAR_HOST, 1, SECONDS)?);
        }
    }
    sheet.section("One TCP stream across two routers, by host port");
    let plain = median(&rates[0]);
    for ((name, _), rates) in kinds.iter().zip(&rates).skip(1) {
        let (rate, peer) =
            (median(rates), cell!("a plain port: {gbit_s:.2} Gbit/s", gbit_s = plain));
        let ours = cell!(
            "{gbit_s:.2} Gbit/s ({percent:.0}%)",
            gbit_s = rate,
            percent = 100.0 * rate / plain
        );
        sheet.target(name, ours, peer, "a third", 3.0 * rate >= plain);
    }
    Ok(())
}
