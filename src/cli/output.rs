//! Reports what `export` or `changes` has written.

use std::time::Duration;

use super::outcome::Outcome;
use super::reports;
use crate::api::warn_of_rescues;
use crate::model::Result;
use crate::options::OutputOptions;
use crate::output::Target;
use crate::sink::Exported;

pub fn written(
    output: &OutputOptions,
    target: &Target,
    exported: &Exported,
    (noun, range): (&str, &str),
    took: Duration,
) -> Result<Outcome> {
    // CSV shows the text in its own cell.
    if target.style.format.extension() != "csv" {
        warn_of_rescues(exported.rescued_rows, "row");
    }
    if output.report.json {
        reports::print_json(&exported.manifest)?;
    }
    let summary = reports::output_summary(&exported.manifest, noun, range, target, took);
    Ok(Outcome::unless(reports::shortfalls(&exported.manifest), summary))
}
