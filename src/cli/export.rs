//! The `export` command.

use std::time::Instant;

use super::outcome::Outcome;
use super::output::written;
use crate::model::{Control, Result};
use crate::options::ExportOptions;
use crate::sink::export;

pub fn run(args: &ExportOptions, control: &Control) -> Result<Outcome> {
    let started = Instant::now();
    let options = args.scan_options()?;
    let target = args.output.target(&control.stop)?;
    target.refuse_replacing_slot_changes()?;
    let source = args.source();
    let exported = export(&source, &options, &target, &args.throttle.over(control))?;
    let range = if source.endpoint()?.is_some() {
        String::new()
    } else {
        format!(" at {}", exported.manifest.target_lsn)
    };
    written(&args.output, &target, &exported, ("row", &range), started.elapsed())
}
