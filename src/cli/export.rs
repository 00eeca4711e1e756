//! The `export` command.

use std::time::Instant;

use super::outcome::Outcome;
use super::output::written;
use crate::model::{Control, Result};
use crate::options::ExportOptions;
use crate::source::ScanOptions;

pub fn run(args: &ExportOptions, control: &Control) -> Result<Outcome> {
    args.refuse_conflicts()?;
    let (started, target) = (Instant::now(), args.output.target(&control.stop)?);
    let source = args.source();
    source.check_point("--at", args.at, &control.stop)?;
    target.refuse_replacing_slot_changes()?;
    let options = ScanOptions {
        selection: args.tables.selection(),
        at: args.at.map(|point| point.0),
        column_options: args.output.column_options(&target),
        query: args.query.clone(),
        row_security: args.enable_row_security,
    };
    let exported = source.export(options, &target, control)?;
    let range = if source.endpoint()?.is_some() {
        String::new()
    } else {
        format!(" at {}", exported.manifest.target_lsn)
    };
    written(&args.output, &target, &exported, ("row", &range), started.elapsed())
}
