//! Sends a topology's demands as traffic.

use std::time::Duration;

use anyhow::Result;
use sidestep_planner::topology::Node;

use super::{Delivery, Stream, Traffic};
use crate::Lab;
use crate::bad_request::bad_request;

const FRAME_BYTES: usize = 1400;
const FIRST_PORT: u16 = 45_000;
/// Each flow has its threads, and all share this machine.
const MOST_FLOWS: usize = 256;
const MOST_BITS_PER_SECOND: f64 = 2e9;

impl Lab {
    /// One UDP flow for each demand. A router stands for its first host.
    pub fn demand_flows(&self) -> Result<Vec<Traffic>> {
        let demands: Vec<_> =
            self.topology.demands.iter().filter(|demand| demand.rate.get() > 0.0).collect();
        let total: f64 = demands.iter().map(|demand| demand.rate.get()).sum();
        if !(1..=MOST_FLOWS).contains(&demands.len()) || total > MOST_BITS_PER_SECOND {
            let has = format!("{} of {:.3} Gbit/s", demands.len(), total / 1e9);
            let limit = format!("a lab sends 1 to {MOST_FLOWS} demands of up to 2 Gbit/s in all");
            return Err(bad_request(format!("{limit}, and this one has {has}")));
        }
        let host = |node| match node {
            Node::Host(host) => Ok(host),
            Node::Router(router) => {
                let name = self.topology.name_of(node);
                let first = self.topology.hosts.iter().position(|host| host.router == router);
                first
                    .ok_or_else(|| bad_request(format!("router {name:?} has a demand but no host")))
            }
        };
        let flows = demands.into_iter().zip(FIRST_PORT..).map(|(demand, port)| {
            let per_second = (demand.rate.get() / (8 * FRAME_BYTES) as f64).ceil() as u32;
            Ok(Traffic {
                per_second,
                frame_bytes: FRAME_BYTES,
                port,
                ..Traffic::new(host(demand.from)?, host(demand.to)?)
            })
        });
        flows.collect()
    }

    /// Sends several flows at once.
    pub fn send(&self, flows: &[Traffic], duration: Duration) -> Result<Vec<Delivery>> {
        let streams =
            flows.iter().map(|traffic| Stream::open(self, traffic)).collect::<Result<Vec<_>>>()?;
        std::thread::scope(|scope| {
            let running: Vec<_> = streams
                .into_iter()
                .map(|stream| scope.spawn(move || stream.run_for(duration)))
                .collect();
            running
                .into_iter()
                .map(|thread| {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                })
                .collect()
        })
    }
}
