use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use sidestep_lab::measure::Traffic;
use sidestep_lab::{Lab, catch_interrupts};
use sidestep_planner::topology::Topology;

use crate::output::{Output, Table, row};
use crate::units::{microseconds, parse_duration};
use crate::{bad_request, select};

/// What BMv2 sustains on every hop of a path, with room to spare.
const SWITCH_RATE: u32 = 1000;
/// A delayed wire passes each frame through user space.
const DELAYED_RATE: u32 = 10_000;
const SLOW_MACHINE_RATE: u32 = 200;

#[derive(clap::Args)]
pub(crate) struct TrafficArgs {
    /// The host that sends the test packets
    #[arg(long, value_name = "HOST")]
    from: String,
    /// The host that receives them
    #[arg(long, value_name = "HOST")]
    to: String,
    /// Test packets a second [default: 100000; 10000 with delayed links; 1000 with BMv2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(10..=1_000_000))]
    rate: Option<u32>,
    /// Send over IPv6
    #[arg(long)]
    ipv6: bool,
}

pub(crate) fn usual_traffic(topology: &Topology, from: usize, to: usize) -> Traffic {
    let mut traffic = Traffic::new(from, to);
    if sidestep_lab::is_slow_machine() {
        traffic.per_second = SLOW_MACHINE_RATE;
    } else if topology.routers.iter().any(|router| router.switch.is_some()) {
        traffic.per_second = SWITCH_RATE;
    } else if topology.links.iter().any(|link| !link.impairment.longest_delay().is_zero()) {
        traffic.per_second = DELAYED_RATE;
    }
    traffic
}

impl TrafficArgs {
    pub(crate) fn traffic(&self, topology: &Topology) -> Result<Traffic> {
        let from = select::host(topology, &self.from)?;
        let to = select::host(topology, &self.to)?;
        let mut traffic = usual_traffic(topology, from, to);
        if from == to {
            return Err(bad_request("--from and --to name the same host"));
        }
        traffic.per_second = self.rate.unwrap_or(traffic.per_second);
        traffic.use_ipv6 = self.ipv6;
        Ok(traffic)
    }
}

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
        // The kernel picks free ports, so several of these commands can run at once.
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
        let flows = results.map(|(from, to, it)| {
            json!({"from": from, "to": to, "sent": it.sent, "lost": it.lost, "duplicates": it.duplicates,
                   "reordered": it.reordered, "longest_gap_us": it.longest_gap_us})
        });
        return out.json(&json!({"flows": flows.collect::<Vec<_>>()}));
    }
    let rows = results.map(|(from, to, it)| {
        row![
            from,
            to,
            it.sent,
            it.lost,
            it.duplicates,
            it.reordered,
            microseconds(it.longest_gap_us)
        ]
    });
    out.table(&Table::new(
        &["From", "To", "Sent", "Lost", "Duplicates", "Reordered", "Longest gap"],
        rows,
    ))
}
