//! Pictures of a plan: a page to explore, and drawings as SVG and DOT.

pub(crate) mod demo;
mod dot;
pub(crate) mod gaps;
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
use sidestep_planner::ir::Plan;
use sidestep_planner::topology::{Node, Topology};
use sidestep_planner::verify::Failures;
use sidestep_planner::{Planner, Summary};

use self::gaps::Gap;
use self::layout::Layout;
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
    pub gaps: Vec<Gap>,
    /// What was assumed or left out in reading the file.
    pub notes: Vec<String>,
    /// Some routers lack SR, or a SID.
    pub assumes_sr: bool,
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
        let (notes, assumes_sr) = (Vec::new(), false);
        Ok(Self {
            title,
            topology,
            plan,
            summary,
            layout,
            unprotected,
            gaps,
            notes,
            assumes_sr,
            view,
        })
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
