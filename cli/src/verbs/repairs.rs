use anyhow::{Context, Result};
use serde::{Serialize, Serializer};
use serde_json::json;
use sidestep_planner::topology::{LinkId, Protection, Topology};
use sidestep_planner::{Planner, RepairRow, Repairs, Segment};

use crate::bad_request;
use crate::input::Input;
use crate::output::{Output, Table, row};
use crate::paths::hop_name;
use crate::progress::Meter;

/// List every repair, and everything that has none
///
/// There is a row for each router, each destination, and each link that is one of its next hops.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sidestep repairs ring:5 --protect node")]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
}

/// A list that is written as it is made: a large network has millions of rows.
struct Streamed<I>(I);

impl<I: Iterator<Item: Serialize> + Clone> Serialize for Streamed<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.clone())
    }
}

#[derive(Serialize)]
struct Document<A, B, C, D> {
    routers: A,
    links: B,
    repairs: C,
    unprotected: D,
}

#[derive(Serialize)]
struct Row<'a, T> {
    router: &'a str,
    link: LinkId,
    destination: &'a str,
    #[serde(flatten)]
    rest: T,
}

#[derive(Serialize)]
struct Repaired<S> {
    protects: Protection,
    via: LinkId,
    segments: S,
    cost: u64,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum NamedSegment<'a> {
    Node(&'a str),
    Adjacency(LinkId),
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let topology = self.input.topology()?;
        if !topology.settings.protect.has_repairs() {
            return Err(bad_request(
                "only link, node and srlg protection have repairs; choose one with --protect",
            ));
        }
        let meter = Meter::new("Computing repairs");
        let repairs = Planner::new(&topology)
            .with_progress(&|more, total| meter.advance(more, total))
            .repairs();
        let repairs = repairs.context(self.input.file)?;
        drop(meter);
        if out.is_json() {
            write_json(&topology, &repairs, out)
        } else {
            out.table(&table(&topology, &repairs))
        }
    }
}

fn keyed<'a, T>(topology: &'a Topology, row: &RepairRow, rest: T) -> Row<'a, T> {
    let [router, destination] =
        [row.router, row.destination].map(|router| &*topology.routers[router].name);
    Row { router, link: row.link, destination, rest }
}

fn write_json(topology: &Topology, repairs: &Repairs, out: &mut Output) -> Result<()> {
    let name = |router: usize| &*topology.routers[router].name;
    let routers = repairs.sids.iter().zip(&topology.routers).map(|(sid, router)| {
        let mut entry = json!({"name": router.name, "sid": sid});
        if router.no_transit {
            entry["transit"] = false.into();
        }
        entry
    });
    let links = topology.links.iter().enumerate().map(|(id, link)| {
        let [a, b] = &link.ends;
        json!({"id": id, "a": name(a.router), "b": name(b.router), "metric_ab": a.metric, "metric_ba": b.metric})
    });
    let repaired = repairs.rows.iter().filter_map(|row| {
        let repair = row.repair.as_ref()?;
        let segments = Streamed(repair.segments().iter().map(move |segment| match *segment {
            Segment::Node(router) => NamedSegment::Node(name(router)),
            Segment::Adjacency(link) => NamedSegment::Adjacency(link),
        }));
        Some(keyed(
            topology,
            row,
            Repaired { protects: repair.protects, via: repair.via, segments, cost: repair.cost },
        ))
    });
    let unprotected = repairs.rows.iter().filter(|row| row.repair.is_none());
    let unprotected = unprotected.map(|row| keyed(topology, row, json!({"reason": "bridge"})));
    out.json(&Document {
        routers: Streamed(routers),
        links: Streamed(links),
        repairs: Streamed(repaired),
        unprotected: Streamed(unprotected),
    })
}

fn table(topology: &Topology, repairs: &Repairs) -> Table {
    let name = |router: usize| &*topology.routers[router].name;
    let far_end =
        |link: LinkId, near: usize| topology.links[link].routers().iter().sum::<usize>() - near;
    // Telling parallel links apart takes a search, so each link's two names are made once.
    let hops: Vec<_> = topology
        .links
        .iter()
        .enumerate()
        .map(|(id, link)| link.routers().map(|from| hop_name(topology, id, from)))
        .collect();
    let hop = |link: LinkId, from: usize| {
        &hops[link][usize::from(topology.links[link].ends[1].router == from)]
    };

    let rows = repairs.rows.iter().map(|row| {
        let (router, failed, to) =
            (name(row.router), hop(row.link, row.router), name(row.destination));
        let Some(repair) = &row.repair else {
            return row![router, failed, to, "none: a bridge", "", "", ""];
        };
        let mut at = far_end(repair.via, row.router);
        let segments = repair.segments().iter().map(|segment| match *segment {
            Segment::Node(router) => {
                at = router;
                format!("{} ({})", name(router), repairs.sids[router])
            }
            Segment::Adjacency(link) => {
                let from = at;
                at = far_end(link, from);
                format!("link {}", hop(link, from))
            }
        });
        let segments = segments.collect::<Vec<_>>().join(", ");
        row![
            router,
            failed,
            to,
            repair.protects,
            hop(repair.via, row.router),
            repair.cost,
            segments
        ]
    });
    Table::new(
        &["Router", "Failed link", "Destination", "Protects", "Leaves by", "Cost", "Segments"],
        rows,
    )
}
