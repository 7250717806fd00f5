use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::json;

use crate::bad_request;
use crate::input::Input;
use crate::output::{self, Output};
use crate::report::{Report, View, measurements};
use crate::select::{self, Parts};

/// Write a page on which to fail links and follow the repairs, or a drawing as SVG or DOT
///
/// The page is one HTML file that needs no network. --from, --to, --link and --router choose the
/// paths of a drawing, and the page's first view.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sidestep report lsdb.txt
  sidestep report grid:4x4 -o report.html
  sidestep report network.toml -o report.html --measurement cut.json
  sidestep report ring:7 -o ring.svg --from R1 --to R4 --link R3 R4")]
pub(crate) struct Args {
    /// The file to write; its extension is .html, .svg or .dot. Without it, what is unprotected is listed
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    /// Results to plot, saved from `measure --format json` or `demo --format json`
    #[arg(long = "measurement", value_name = "SAVED.json")]
    measurements: Vec<PathBuf>,
    /// The host or router where the paths start
    #[arg(long, value_name = "X", requires = "to")]
    from: Option<String>,
    /// The host or router where they end
    #[arg(long, value_name = "Y", requires = "from")]
    to: Option<String>,
    #[command(flatten)]
    down: Parts,
    #[command(flatten)]
    input: Input,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Page,
    Svg,
    Dot,
}

impl Kind {
    fn of(path: &Path) -> Result<Self> {
        match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("html" | "htm") => Ok(Self::Page),
            Some("svg") => Ok(Self::Svg),
            Some("dot" | "gv") => Ok(Self::Dot),
            _ => Err(bad_request(format!(
                "cannot tell what to write to {}; end its name in .html, .svg or .dot",
                path.display()
            ))),
        }
    }
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let kind = self.output.as_deref().map(Kind::of).transpose()?;
        if kind != Some(Kind::Page) && !self.measurements.is_empty() {
            return Err(bad_request("only the page plots measurements; write to a .html file"));
        }
        let topology = self.input.topology()?;
        let mut measured = Vec::new();
        for path in &self.measurements {
            measured.extend(measurements::read(path, &topology)?);
        }
        let to = self.to.as_ref().and_then(|name| topology.node_named(name));
        let mut view = View { pair: None, failures: self.down.failures(&topology, to)? };
        if let (Some(from), Some(to)) = (&self.from, &self.to) {
            let pair = [select::node(&topology, from)?, select::node(&topology, to)?];
            let start = topology.router_of(pair[0]);
            if view.failures.routers.contains(&start) {
                return Err(bad_request(format!(
                    "the packet would start at {:?}, which is down",
                    topology.routers[start].name
                )));
            }
            view.pair = Some(pair);
        }

        let file = &self.input.file;
        let report = Report::new(file, &topology, view).context(file.clone())?;
        let Some((kind, path)) = kind.zip(self.output) else {
            if out.is_json() {
                return out.json(&report.gaps_as_json());
            }
            if report.has_gaps() {
                out.table(&report.gaps())?;
                return out.say("\nTo explore the repairs on a page, add -o report.html.");
            }
            return out.say(
                "Every link in use has a repair. To explore them on a page, add -o report.html.",
            );
        };
        let text = match kind {
            Kind::Page => report.page(&measured).context(file.clone())?,
            Kind::Svg => report.svg(),
            Kind::Dot => report.dot(),
        };
        output::save(&path, text.as_bytes())?;
        if out.is_json() {
            out.json(&json!({"path": path.to_string_lossy(), "bytes": text.len()}))
        } else {
            out.say(format!("Wrote {}.", path.display()))
        }
    }
}
