//! On generated networks, our first hops are the daemon's, and our backups are all that there are.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;
use sidestep_agent::LinkStateReader;

use super::network::Suite;
use super::compare::{Tally, View, compare};
use super::network::{Network, VERSIONS, Version, name};
use super::reader;
use super::tables::Table;
use crate::support::{Site, needs};

/// They mostly wait.
const AT_ONCE: u64 = 4;
/// Longer than the daemons hold an LSA back, or put off an ABR's work.
const QUIET: Duration = Duration::from_secs(9);
const PATIENCE: Duration = Duration::from_secs(240);

#[test]
fn frr_routes_as_we_plan_and_no_backup_loops() {
    let Some(_turn) = needs(&["ip", "vtysh"]) else { return };
    check(Suite::Frr);
}

#[test]
fn bird_routes_as_we_plan_and_no_backup_loops() {
    let Some(_turn) = needs(&["ip", "bird"]) else { return };
    check(Suite::Bird);
}

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect(variable))
}

fn check(suite: Suite) {
    let first = number("SIDESTEP_OSPF_SEED").unwrap_or(0);
    let seeds = first..first + number("SIDESTEP_OSPF_NETWORKS").unwrap_or(AT_ONCE);
    let (next, tallies) = (AtomicU64::new(first), Mutex::<[Tally; 2]>::default());
    let work = || {
        let taken = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in taken.take_while(|seed| seeds.contains(seed)) {
            let network = Network::generate(seed, suite);
            let views = converge(&suite.start(&network), suite, &network, seed);
            let mut tallies = tallies.lock().unwrap();
            for ((version, views), tally) in VERSIONS.into_iter().zip(views).zip(&mut *tallies) {
                compare(&network, version, &views, &format!("seed {seed}, {version:?}"), tally);
            }
        }
    };
    let at_once = number("SIDESTEP_OSPF_AT_ONCE").unwrap_or(AT_ONCE);
    std::thread::scope(|scope| (0..at_once).for_each(|_| _ = scope.spawn(work)));
    let mut faults = Vec::new();
    for (version, mut tally) in VERSIONS.into_iter().zip(tallies.into_inner().unwrap()) {
        faults.append(&mut tally.faults);
        println!("{suite:?} {version:?}, seeds {seeds:?}: {tally:?}");
        assert!(tally.routes > 0 && tally.backups > 0);
    }
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults[..faults.len().min(40)].join("\n"));
}

/// Waits until every adjacency is up, and no database has changed for a while.
fn converge(site: &Site, suite: Suite, network: &Network, seed: u64) -> [Vec<View>; 2] {
    let routers = 0..network.routers.len();
    let mut readers: Vec<(Box<dyn LinkStateReader>, usize, String)> = Vec::new();
    for version in VERSIONS {
        let connect = |router| (reader(&suite.daemon(site, router), version), router, String::new());
        readers.extend(routers.clone().map(connect));
    }
    let (started, mut changed) = (Instant::now(), Instant::now());
    let mut tables = None;
    loop {
        assert!(started.elapsed() < PATIENCE, "seed {seed} does not converge: {network:?}");
        for (reader, router, text) in &mut readers {
            let wanted: usize = network.links_of(*router).map(|(_, it)| it.ends.len() - 1).sum();
            if let Some(new) = reader.changed_database().unwrap() {
                (*text, changed, tables) = (new, Instant::now(), None);
            } else if reader.neighbours().unwrap().len() != wanted {
                (changed, tables) = (Instant::now(), None);
            }
        }
        // The databases are looked at once more after the routes are read.
        if let Some(tables) = tables {
            let view = |((reader, _, text), table): (&mut (Box<dyn LinkStateReader>, _, String), _)| {
                let areas = reader.read_database(text).unwrap();
                View { areas, neighbours: reader.neighbours().unwrap(), table }
            };
            let mut views: Vec<_> = readers.iter_mut().zip::<Vec<_>>(tables).map(view).collect();
            // DUMP
            if let Ok(dir) = std::env::var("DUMP") { let mut all = Vec::new(); for (i, (v, r)) in views.iter().zip(&readers).enumerate() { let version = VERSIONS[i / routers.len()];
                all.push(serde_json::json!({"text": r.2, "raw": raw(site, network, version, r.1), "n": v.neighbours.iter().map(|n| serde_json::json!([n.name, n.interface, n.is_on_lan, n.addresses, n.labels])).collect::<Vec<_>>()})); }
                std::fs::write(format!("{dir}/{suite:?}-{seed}.json"), Value::from(all).to_string()).unwrap(); }
            // END
            let of_v3 = views.split_off(routers.len());
            return [views, of_v3];
        } else if changed.elapsed() > QUIET {
            let of = |version| routers.clone().map(move |it| table(site, network, version, it));
            tables = Some(VERSIONS.into_iter().flat_map(of).collect());
        } else {
            std::thread::sleep(Duration::from_secs(2));
        }
    }
}

fn table(site: &Site, network: &Network, version: Version, router: usize) -> Table {
    let answers = raw(site, network, version, router);
    let mut table = Table::of_kernel(network, version, &answers[0]);
    if let [_, zebra, sids] = &answers[..] {
        table.add_labels(network, zebra, sids);
    }
    table
}

/// The kernel's routes. With segment routing, zebra's routes and ospfd's SIDs follow.
fn raw(site: &Site, network: &Network, version: Version, router: usize) -> Vec<Value> {
    let (machine, family) = (name(router), if version == Version::V2 { 4 } else { 6 });
    let mut texts = vec![site.run(&format!("ip_on {machine} -{family} -json route show table all"))];
    if network.has_sr && version == Version::V2 {
        texts.push(site.ask_frr(&machine, "zebra", "show ip route ospf json"));
        texts.push(site.ask_frr(&machine, "ospfd", "show ip ospf database segment-routing json"));
    }
    texts.iter().map(|text| serde_json::from_str(text).unwrap()).collect()
}
