//! Pictures of a plan: a page to explore, and drawings as SVG and DOT.

pub(crate) mod demo;
mod dot;
mod gaps;
mod layout;
pub(crate) mod live;
mod loads;
pub(crate) mod measurements;
mod page;
mod rules;
mod scene;
mod svg;

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};
use sidestep_planner::ir::Plan;
use sidestep_planner::topology::{Node, Topology};
use sidestep_planner::verify::Failures;
use sidestep_planner::{Planner, Summary};

use self::gaps::Gap;
use self::layout::Layout;
use crate::output::{Table, row};
use crate::progress::Meter;

/// What a drawing shows, and what the page opens with.
pub(crate) struct View {
    pub pair: Option<[Node; 2]>,
    pub failures: Failures,
}

pub(crate) struct Report<'a> {
    title: String,
    topology: &'a Topology,
    plan: Plan,
    summary: Summary,
    layout: Layout,
    /// By link: how many next hops over it have no backup.
    unprotected: Vec<usize>,
    gaps: Vec<Gap>,
    view: View,
}

impl<'a> Report<'a> {
    /// `source` is the file or generator that the topology came from.
    pub(crate) fn new(source: &str, topology: &'a Topology, view: View) -> Result<Self> {
        let meter = Meter::new("Planning");
        let (plan, summary) = Planner::new(topology)
            .with_progress(&|more, total| meter.advance(more, total))
            .plan_with_summary()?;
        let (title, unprotected) = (file_name(Path::new(source)), rules::unprotected(&plan));
        let has_gaps = summary.unprotected + summary.across_lan > 0;
        let gaps = if has_gaps { gaps::find(topology)? } else { Vec::new() };
        let layout = Layout::of(topology);
        Ok(Self { title, topology, plan, summary, layout, unprotected, gaps, view })
    }

    /// What is unprotected, and why.
    pub(crate) fn gaps(&self) -> Table {
        let rows = self.gaps.iter().map(|gap| row![gap.name(self.topology), gap.cases, gap.why]);
        Table::new(&["Unprotected", "Next hops", "Why"], rows)
    }

    pub(crate) fn gaps_as_json(&self) -> Value {
        let gap = |gap: &Gap| json!({"part": gap.name(self.topology), "next_hops": gap.cases, "why": gap.why});
        json!({"unprotected": self.gaps.iter().map(gap).collect::<Vec<_>>()})
    }

    pub(crate) fn has_gaps(&self) -> bool {
        !self.gaps.is_empty()
    }
}

/// Reports get passed around, so they leave out the folder.
fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
}

/// Text for HTML or XML, which has no way to write most control characters.
fn escape_markup(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), "\u{fffd}")
}
