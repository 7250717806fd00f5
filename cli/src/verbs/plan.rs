use anyhow::{Context, Result};
use sidestep_planner::ir::{LabelAction, Plan, RouterRules};
use sidestep_planner::topology::Protection;
use sidestep_planner::{Planner, Summary};

use crate::input::Input;
use crate::output::{Output, Table, row};
use crate::progress::Meter;
use crate::units::{count, percent};

/// Compute every router's rules, and summarise them
///
/// With --format json, prints the rule IR, which `verify` can read back.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  sidestep plan grid:8x8 --protect node\n  sidestep plan network.toml --format json > plan.json"
)]
pub(crate) struct Args {
    #[command(flatten)]
    input: Input,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let topology = self.input.topology()?;
        let meter = Meter::new("Planning");
        let planned = Planner::new(&topology)
            .with_progress(&|more, total| meter.advance(more, total))
            .plan_with_summary();
        let (plan, summary) = planned.context(self.input.file)?;
        drop(meter);
        if out.is_json() {
            return out.json(&plan);
        }
        let (routers, links) =
            (count(plan.routers.len(), "router"), count(plan.links.len(), "link"));
        out.say(format!(
            "{routers}, {links}, {}; protection: {}\n",
            count(topology.hosts.len(), "host"),
            plan.protect
        ))?;
        out.table(&Table::new(&["Measure", "Value"], figures(&plan, &summary)))
    }
}

type Size<'a> = &'a dyn Fn(&RouterRules) -> usize;

fn figures(plan: &Plan, summary: &Summary) -> Vec<Vec<String>> {
    let cases = summary.protected + summary.link_only + summary.unprotected;
    let share = |part| format!("{part} of {cases} ({})", percent(part, cases));
    let mut rows =
        vec![row!["Next hops with a repair", share(summary.protected + summary.link_only)]];
    if matches!(plan.protect, Protection::Node | Protection::Srlg) {
        rows.push(row!["  around the link only", share(summary.link_only)]);
    }
    if summary.across_lan > 0 {
        rows.push(row!["  across the same LAN", share(summary.across_lan)]);
    }
    let are_bridges = plan.protect.has_repairs() && plan.no_transit.is_empty();
    let why = if are_bridges { "Unprotected (bridges)" } else { "Unprotected" };
    rows.push(row![why, share(summary.unprotected)]);
    if !summary.depths.is_empty() {
        let depths: Vec<_> = summary
            .depths
            .iter()
            .map(|(&depth, repairs)| format!("{repairs} with {}", count(depth, "label")))
            .collect();
        rows.push(row![
            "Repair stack depth",
            format!("mean {:.3}: {}", summary.mean_depth(), depths.join(", "))
        ]);
        let stretch = format!(
            "mean {:.2}, worst {:.2} times the cost of the failed path",
            summary.mean_stretch(),
            summary.worst_stretch
        );
        rows.push(row!["Repair stretch", stretch]);
    }
    let bindings = |router: &RouterRules| {
        router.labels.iter().filter(|rule| matches!(rule.action, LabelAction::Binding(_))).count()
    };
    let tables: [(_, Size); 5] = [
        ("Rules per router", &RouterRules::rule_count),
        ("  prefixes", &|router| router.prefixes.len()),
        ("  labels", &|router| router.labels.len()),
        ("    of which binding SIDs", &bindings),
        ("  failover entries", &|router| router.failover.len()),
    ];
    rows.extend(tables.map(|(name, size)| {
        let sizes = || plan.routers.iter().map(size);
        let mean = sizes().sum::<usize>() as f64 / plan.routers.len() as f64;
        row![name, format!("mean {mean:.1}, most {}", sizes().max().unwrap_or(0))]
    }));
    rows
}
