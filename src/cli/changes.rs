//! The `changes` command.

use std::time::Instant;

use super::outcome::Outcome;
use super::output::written;
use super::shutdown::end_soon_after;
use crate::model::{Control, Result};
use crate::options::ChangesOptions;
use crate::sink::deliver_changes;

pub fn run(args: &ChangesOptions, control: &Control) -> Result<Outcome> {
    let started = Instant::now();
    let target = args.output.target(&control.stop)?;
    if args.follow {
        end_soon_after(
            control.stop.clone(),
            1,
            "stopping, perhaps inside a transaction: nobody reads the output",
        );
    }
    let Some(exported) = deliver_changes(&args.source(), &args.change_options(), &target, control)? else {
        return Ok(Outcome::Done(Some("stopped before the first change".into())));
    };
    let from = exported.manifest.base_lsn.map(|from| format!(" after {from}")).unwrap_or_default();
    let range = format!("{from} up to {}", exported.manifest.target_lsn);
    written(&args.output, &target, &exported, ("change", &range), started.elapsed())
}
