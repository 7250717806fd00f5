use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use sidestep_lab::measure::Traffic;
use sidestep_lab::{Lab, catch_interrupts};

use crate::output::{Output, Table, row};
use crate::units::{microseconds, parse_duration};
use crate::verbs::measure::TrafficArgs;

/// Send numbered test packets between two hosts, and count what is lost
#[derive(clap::Args)]
pub(super) struct Send {
    lab: String,
    #[command(flatten)]
    traffic: TrafficArgs,
    /// How long to send, unless interrupted
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    duration: Duration,
}

/// Send the topology's demands as UDP flows, and count what is lost
#[derive(clap::Args)]
pub(super) struct Demands {
    lab: String,
    /// How long to send, unless interrupted
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_duration)]
    duration: Duration,
}

impl Send {
    pub(super) fn run(self, out: &mut Output) -> Result<()> {
        let lab = Lab::open(&self.lab)?;
        let mut traffic = self.traffic.traffic(lab.topology())?;
        traffic.port = 0;
        send(&lab, &[traffic], self.duration, out)
    }
}

impl Demands {
    pub(super) fn run(self, out: &mut Output) -> Result<()> {
        let lab = Lab::open(&self.lab)?;
        send(&lab, &lab.demand_flows()?, self.duration, out)
    }
}

fn send(lab: &Lab, flows: &[Traffic], duration: Duration, out: &mut Output) -> Result<()> {
    catch_interrupts()?;
    let deliveries = lab.send(flows, duration)?;
    let name = |host: usize| &lab.topology().hosts[host].name;
    let results = flows
        .iter()
        .zip(&deliveries)
        .map(|(flow, delivery)| (name(flow.from), name(flow.to), delivery));
    if out.is_json() {
        let flows = results.map(|(from, to, d)| {
            json!({"from": from, "to": to, "sent": d.sent, "lost": d.lost, "duplicates": d.duplicates,
                   "reordered": d.reordered, "longest_gap_us": d.longest_gap_us})
        });
        return out.json(&json!({"flows": flows.collect::<Vec<_>>()}));
    }
    let rows = results.map(|(from, to, d)| {
        row![from, to, d.sent, d.lost, d.duplicates, d.reordered, microseconds(d.longest_gap_us)]
    });
    out.table(&Table::new(
        &["From", "To", "Sent", "Lost", "Duplicates", "Reordered", "Longest gap"],
        rows,
    ))
}
