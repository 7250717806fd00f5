//! On generated networks, our first hops are the daemon's, and our backups are all that there are.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::Context;
use serde_json::Value;
use sidestep_agent::{LinkStateReader, Vty};
use sidestep_planner::standard::Neighbour;

use super::compare::{Tally, View, compare};
use super::network::{Network, Suite, VERSIONS, Version, name};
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
            let views = converge(&mut suite.start(&network), &network, seed);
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
    assert!(
        faults.is_empty(),
        "{} faults:\n{}",
        faults.len(),
        faults[..faults.len().min(40)].join("\n")
    );
}

/// One version of OSPF on one router.
struct Watch {
    router: usize,
    version: Version,
    reader: Option<Box<dyn LinkStateReader>>,
    text: String,
    neighbours: Vec<Neighbour>,
}

impl Watch {
    /// Returns whether the database is as it was, and every adjacency is up.
    fn is_settled(&mut self, site: &Site, network: &Network) -> anyhow::Result<bool> {
        let daemon = network.suite.daemon(site, self.router);
        let protocol = daemon.protocols()[usize::from(self.version == Version::V3)];
        let reader = self.reader.take().map_or_else(|| daemon.connect(protocol), |it| Ok(Some(it)));
        let mut reader = reader?.context("it does not run")?;
        let is_same = reader.changed_database()?.map(|new| self.text = new).is_none();
        (self.neighbours, self.reader) = (reader.neighbours()?, Some(reader));
        let wanted: usize = network.links_of(self.router).map(|(_, it)| it.ends.len() - 1).sum();
        Ok(is_same && self.neighbours.len() == wanted)
    }

    /// The ospf6d of FRR 8.4 at times corrupts its heap while routes first come in, and aborts.
    fn revive(&self, site: &mut Site, network: &Network) {
        let machine = name(self.router);
        let folder = site.path(&format!("{machine}-frr"));
        if network.runs_ospf6d(self.version) && Vty::connect(&folder, "ospf6d").is_err() {
            println!("ospf6d of {machine} has ended, and is started again");
            site.start_frr(&machine, "ospf6d");
        }
    }

    fn view(&self, table: Table) -> View {
        let areas = self.reader.as_ref().unwrap().read_database(&self.text).unwrap();
        View { areas, neighbours: self.neighbours.clone(), table }
    }
}

/// Waits until every adjacency is up, and no database has changed for a while.
fn converge(site: &mut Site, network: &Network, seed: u64) -> [Vec<View>; 2] {
    let (routers, mut watches) = (0..network.routers.len(), Vec::new());
    for version in VERSIONS {
        watches.extend(routers.clone().map(|router| Watch {
            router,
            version,
            reader: None,
            text: String::new(),
            neighbours: Vec::new(),
        }));
    }
    let (started, mut changed) = (Instant::now(), Instant::now());
    let (mut tables, mut has_recalculated) = (None::<Vec<Table>>, network.suite != Suite::Frr);
    loop {
        for watch in &mut watches {
            let outcome = watch.is_settled(site, network);
            if outcome.is_err() {
                watch.revive(site, network);
            }
            if !matches!(outcome, Ok(true)) {
                let Watch { router, version, .. } = watch;
                let is_late = started.elapsed() > PATIENCE;
                assert!(
                    !is_late,
                    "seed {seed}: {version:?} of r{router} never settles: {outcome:?}"
                );
                (changed, tables) = (Instant::now(), None);
            }
        }
        // The databases are looked at once more after the routes are read.
        if let Some(tables) = tables {
            let mut views: Vec<_> =
                watches.iter().zip(tables).map(|(it, table)| it.view(table)).collect();
            let of_v3 = views.split_off(routers.len());
            return [views, of_v3];
        } else if changed.elapsed() > QUIET / 2 && !has_recalculated {
            routers.clone().for_each(|router| recalculate(site, router));
            has_recalculated = true;
        } else if changed.elapsed() > QUIET {
            tables = Some(
                watches.iter().map(|it| table(site, network, it.version, it.router)).collect(),
            );
        } else {
            std::thread::sleep(Duration::from_secs(2));
        }
    }
}

/// ospfd works out labels, and some external routes, only with a whole calculation. An LSA that comes
/// after the last one may so go unheeded. Changing this setting, and back, starts another.
fn recalculate(site: &Site, router: usize) {
    let lines = "router ospf\ncompatible rfc1583\nno compatible rfc1583";
    site.configure_frr(&name(router), "ospfd", lines);
}

fn table(site: &Site, network: &Network, version: Version, router: usize) -> Table {
    let answers = raw(site, network, version, router);
    let mut table = Table::of_kernel(network, version, &answers[0]);
    if let [_, sids] = &answers[..] {
        table.add_labels(network, sids);
    }
    table
}

/// The kernel's routes. With segment routing, ospfd's SIDs follow.
fn raw(site: &Site, network: &Network, version: Version, router: usize) -> Vec<Value> {
    let (machine, family) = (name(router), if version == Version::V2 { 4 } else { 6 });
    let mut texts =
        vec![site.run(&format!("ip_on {machine} -{family} -json route show table all"))];
    if network.has_sr && version == Version::V2 {
        texts.push(site.ask_frr(&machine, "ospfd", "show ip ospf database segment-routing json"));
    }
    texts.iter().map(|text| serde_json::from_str(text).unwrap()).collect()
}
