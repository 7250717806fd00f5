//! What traffic on two paths loses, and what it gets twice.

use std::time::{Duration, Instant};

use anyhow::Result;
use sidestep_lab::measure::{Delivery, Stream};
use sidestep_lab::{Fault, Lab, Part, Temporary};
use sidestep_planner::ids::RouterIndex;
use sidestep_planner::topology::{Impairment, Node};

use crate::Bench;
use crate::networks::{load, traffic};
use crate::sheet::{Cell, Sheet, cell};

/// A ring of four. More hops would take more than a small machine has, at this rate.
const NETWORK: &str = "ring:4";
/// The last link of each path from R1 to R3.
const LAST_LINKS: [usize; 2] = [1, 2];
const DOWN_FOR: Duration = Duration::from_millis(150);

/// Its controller replans after each failure, as it would in earnest.
fn lab(bench: &Bench, delay: Duration) -> Result<Temporary> {
    let (mut ring, mut options) = (load(NETWORK)?, bench.options());
    ring.make_hitless(0, Node::Host(traffic(&ring, "h1", "h3")?.to));
    ring.links[LAST_LINKS[1]].impairment.delay = delay;
    ring.settings.igp = Some(false);
    options.reconverge = true;
    Temporary::new("bench", ring, &options)
}

fn send_during(lab: &Lab, work: impl FnOnce() -> Result<()> + Send) -> Result<(Delivery, Cell)> {
    let flow = traffic(lab.topology(), "h1", "h3")?;
    lab.warm_up(&flow)?;
    let started = Instant::now();
    let delivery = Stream::open(lab, &flow)?.during(Duration::from_secs(300), work)?;
    let figures = cell!(
        "{lost} lost and {duplicates} duplicated, of {sent} at {per_second:.0} a second",
        lost = delivery.lost,
        duplicates = delivery.duplicates,
        sent = delivery.sent,
        per_second = delivery.sent as f64 / started.elapsed().as_secs_f64(),
    );
    Ok((delivery, figures))
}

fn fail_everything(lab: &Lab) -> Result<()> {
    let topology = lab.topology();
    let links = (0..topology.links.len())
        .map(|id| Part::link(id, topology.links[id].ends[0].router))
        .cycle();
    let routers = [1, 3].into_iter().map(|router| Part::Router(RouterIndex::new(router))).cycle();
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
        let (delivery, figures) = send_during(&lab, || fail_everything(&lab))?;
        sheet.target(measure, figures, "", "none", delivery.lost + delivery.duplicates == 0);
    }

    let (lab, mut lossy) = (lab(bench, Duration::ZERO)?, Impairment::default());
    lossy.loss = 0.01;
    lab.impair(&LAST_LINKS, lossy)?;
    let (delivery, figures) = send_during(&lab, || {
        std::thread::sleep(Duration::from_secs(20));
        Ok(())
    })?;
    let percent = 100.0 * delivery.lost as f64 / delivery.sent as f64;
    let outcome = figures.and(cell!("{percent:.4}%", percent = percent));
    sheet.target("1% random loss on each path", outcome, "", "about 0.01%", percent < 0.015);
    Ok(())
}
