//! What traffic on two paths loses, and what it gets twice.

use std::time::Duration;

use anyhow::Result;
use sidestep_lab::measure::{Delivery, Stream};
use sidestep_lab::{Fault, Lab, Part, Temporary};
use sidestep_planner::ids::RouterIndex;
use sidestep_planner::topology::{Impairment, Node};

use crate::Bench;
use crate::networks::{SIX, link, parse, traffic};
use crate::sheet::{Cell, Sheet, cell};

const PATHS: [[&str; 4]; 2] = [["P1", "P2", "P4", "P6"], ["P1", "P3", "P5", "P6"]];
const DOWN_FOR: Duration = Duration::from_millis(150);

/// Its controller replans after each failure, as it would in earnest.
fn lab(bench: &Bench, delay: Duration) -> Result<Temporary> {
    let (mut six, mut options) = (parse(SIX)?, bench.options());
    six.make_hitless(0, Node::Host(traffic(&six, "h1", "h6")?.to));
    let long = link(&six, "P3", "P5")?;
    (six.links[long].impairment.delay, six.settings.igp) = (delay, Some(false));
    options.reconverge = true;
    Temporary::new("bench", six, &options)
}

fn send_during(lab: &Lab, work: impl FnOnce() -> Result<()> + Send) -> Result<Delivery> {
    let flow = traffic(lab.topology(), "h1", "h6")?;
    lab.warm_up(&flow)?;
    Stream::open(lab, &flow)?.during(Duration::from_secs(300), work)
}

fn describe(delivery: &Delivery) -> Cell {
    cell!(
        "{lost} lost and {duplicates} duplicated, of {sent}",
        lost = delivery.lost,
        duplicates = delivery.duplicates,
        sent = delivery.sent,
    )
}

fn fail_everything(lab: &Lab) -> Result<()> {
    let topology = lab.topology();
    let hops = PATHS.iter().flat_map(|path| path.windows(2));
    let links = hops.map(|hop| link(topology, hop[0], hop[1])).collect::<Result<Vec<_>>>()?;
    let links = links.iter().map(|&id| Part::link(id, topology.links[id].ends[0].router)).cycle();
    let routers = (1..5).map(|router| Part::Router(RouterIndex::new(router))).cycle();
    let cuts = [Fault::Carrier, Fault::Silent]
        .map(|fault| links.clone().take(30).map(move |it| (it, fault)));
    for (part, fault) in
        cuts.into_iter().flatten().chain(routers.take(10).map(|it| (it, Fault::Carrier)))
    {
        lab.fail(&[part], fault)?;
        std::thread::sleep(DOWN_FOR);
        lab.restore(&[part])?;
        lab.wait_until_ready()?;
        lab.wait_for_plan(|plan| plan.links_down.is_empty())?;
        std::thread::sleep(DOWN_FOR);
    }
    Ok(())
}

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Hitless, at 100,000 packets a second");
    for (measure, delay) in [
        ("30 carrier cuts, 30 silent cuts and 10 router failures", 0),
        ("The same, with one path 20 ms longer", 20),
    ] {
        let lab = lab(bench, Duration::from_millis(delay))?;
        let delivery = send_during(&lab, || fail_everything(&lab))?;
        sheet.target(
            measure,
            describe(&delivery),
            "",
            "none",
            delivery.lost + delivery.duplicates == 0,
        );
    }

    let (lab, mut lossy) = (lab(bench, Duration::ZERO)?, Impairment::default());
    lossy.loss = 0.01;
    lab.impair(&[link(lab.topology(), "P2", "P4")?, link(lab.topology(), "P3", "P5")?], lossy)?;
    let delivery = send_during(&lab, || {
        std::thread::sleep(Duration::from_secs(20));
        Ok(())
    })?;
    let percent = 100.0 * delivery.lost as f64 / delivery.sent as f64;
    let outcome = describe(&delivery).and(cell!("{percent:.4}%", percent = percent));
    sheet.target("1% random loss on each path", outcome, "", "about 0.01%", percent < 0.015);
    Ok(())
}
