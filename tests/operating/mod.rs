//! What an operator asks of running routers: routes, coverage, failures, drills and reports.

mod controlled;
mod every_mode;
mod uplinks;

use serde_json::Value;

use crate::support::{Background, Lab, Ran, command, sidestep};

/// From A, B and C are each other's alternates, D and E have both as equal-cost hops, and F has no backup.
const NETWORK: &str = r#"
router = [{name="A"}, {name="B"}, {name="C"}, {name="D"}, {name="E"}, {name="F"}]
link = [{a="A",b="B"}, {a="A",b="C"}, {a="B",b="C"}, {a="B",b="D"}, {a="C",b="D"}, {a="D",b="E"}, {a="A",b="F"}]
"#;

impl Lab {
    /// Runs a command about router A.
    fn at_a(&self, line: &str) -> Ran {
        sidestep(&format!("{line} --lab {} --router A --format json", self.name))
    }

    /// The interface of A that leads to a router, whatever the agent calls that neighbour.
    fn interface_to(&self, router: &str) -> String {
        let lab = sidestep_lab::Lab::open(&self.name).unwrap();
        let (topology, named) = (lab.topology(), |name| lab.topology().router_named(name).unwrap());
        let link = topology.links_between(named("A"), named(router)).next().unwrap();
        topology.links[link].ends[0].interface.clone().unwrap()
    }

    /// Drills A's ports to these routers in turn, under traffic from its host that must all arrive.
    fn drill_under_traffic(&self, to: &str, routers: &[&str]) -> Vec<Value> {
        let line = format!(
            "lab send {} --from h1 --to {to} --rate 500 --duration 5m --format json",
            self.name
        );
        let traffic = Background::start(&mut command(&line));
        let drill = |router: &&str| {
            let ran = self.at_a(&format!("drill {} --duration 700ms", self.interface_to(router)));
            let report: Value =
                serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"));
            assert_eq!(ran.status, Some(i32::from(report["routes"] == 0)), "{ran:?}");
            report
        };
        let reports = routers.iter().map(drill).collect();
        let (sent, lost) = traffic.sent_and_lost();
        assert!(sent > 100 && lost == 0, "{lost} of {sent} were lost\n{}", self.troubles());
        reports
    }
}
