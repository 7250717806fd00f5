//! Progress and warnings, on standard error.

use std::fmt;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, layer};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub(crate) struct LogArgs {
    /// The least important messages to log: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    log_level: Level,
    /// Log one JSON object a line
    #[arg(long)]
    log_json: bool,
}

/// Libraries log only their errors. The XDP program logs under the name of its crate.
fn ours(level: Level) -> Targets {
    Targets::new()
        .with_target("sidestep", level)
        .with_target("router", level)
        .with_default(Level::ERROR)
}

pub(crate) fn for_daemon(args: &LogArgs) {
    let lines = layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines =
        if args.log_json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    tracing_subscriber::registry().with(lines).with(ours(args.log_level)).init();
}

pub(crate) fn for_person() {
    let lines = layer().with_writer(std::io::stderr).log_internal_errors(false).event_format(Plain);
    tracing_subscriber::registry().with(lines).with(ours(Level::INFO)).init();
}

struct Plain;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for Plain
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        if *event.metadata().level() <= Level::WARN {
            write!(writer, "warning: ")?;
        }
        context.format_fields(writer.by_ref(), event)?;
        writeln!(writer)
    }
}
