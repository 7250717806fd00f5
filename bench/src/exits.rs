//! How long traffic stops when it loses the nearer of two exits.

use anyhow::Result;
use sidestep_lab::Fault;
use sidestep_planner::verify::Failures;

use crate::Bench;
use crate::networks::{fail, parse, traffic};
use crate::sheet::{Sheet, median, spread};

const CUTS: usize = 20;
const TWO_EXITS: &str = r#"
router = [{ name = "access" }, { name = "east" }, { name = "west" }]
link = [{ a = "access", b = "east" }, { a = "access", b = "west", metric = 5 }, { a = "east", b = "west" , metric = 5 }]
host = [{ name = "desk", router = "access" }, { name = "server", router = ["east", "west"] }]
network = { igp = false }
"#;

pub(crate) fn run(bench: &Bench, sheet: &mut Sheet) -> Result<()> {
    sheet.section("Two exits");
    let lab = bench.lab(parse(TWO_EXITS)?)?;
    let (traffic, east) = (traffic(lab.topology(), "desk", "server")?, vec![1]);
    let router = Failures::new(Vec::new(), east.clone());
    for (what, failures) in
        [("router", router), ("link to the host", Failures::default().with_exits(east))]
    {
        for (how, fault, most) in [("carrier", Fault::Carrier, 1.0), ("silent", Fault::Silent, 5.0)]
        {
            let outages = fail(&lab, traffic, failures.clone(), fault, CUTS)?;
            let (measure, target) = (format!("The exit's {what}, {how}"), format!("{most} ms"));
            sheet.target(&measure, spread(&outages), "", &target, median(&outages) <= most);
        }
    }
    Ok(())
}
