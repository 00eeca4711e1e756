//! The `changes` command.

use std::time::Instant;

use super::outcome::Outcome;
use super::output::written;
use super::shutdown::end_soon_after;
use super::slot;
use crate::model::{Control, Error, Result};
use crate::options::ChangesOptions;
use crate::sink;
use crate::source::Opened;
use crate::source::lake::changes::{self as lake, ChangesRequest};
use crate::source::physical::changes::changes_of_files;

pub fn run(args: &ChangesOptions, control: &Control) -> Result<Outcome> {
    let (started, target) = (Instant::now(), args.output.target(&control.stop)?);
    let request = ChangesRequest {
        selection: args.tables.selection(),
        from: args.from.map(|point| point.0),
        to: args.to.map(|point| point.0),
        column_options: args.output.column_options(&target),
        before: args.before,
        net: args.net,
        accept_gap: args.server.accept_gap,
    };
    let source = args.source();
    source.check_point("--from", args.from, &control.stop)?;
    source.check_point("--to", args.to, &control.stop)?;
    if args.server.slot.is_none() {
        target.refuse_replacing_slot_changes()?;
    }
    if args.follow {
        end_soon_after(
            control.stop.clone(),
            1,
            "stopping, perhaps inside a transaction: nobody reads the output",
        );
    }
    let exported = match source.open(&control.stop)? {
        Opened::Server(_) => slot::changes(args, source, request, &target, control)?,
        Opened::Files(_) if args.follow || args.net => {
            return Err(Error::usage(format!(
                "{} needs a lake",
                if args.net { "--net" } else { "--follow" }
            ))
            .hint("Keep one with `pg_arrow sync ARCHIVE LAKE`, and read the changes from that."));
        }
        Opened::Files(files) => changes_of_files(files, &source.files, &request, &target, control)?,
        Opened::Lake(lake) if args.follow => {
            sink::follow_changes(*lake, source.state_dir.as_deref(), &request, &target, &control.stop)?
        }
        Opened::Lake(lake) => {
            let lake =
                source.reaching(*lake, [request.from, request.to], &request.selection, &control.stop)?;
            lake::changes(&lake, &request, &target, control)?
        }
    };
    let from = exported.manifest.base_lsn.map(|from| format!(" after {from}")).unwrap_or_default();
    written(
        &args.output,
        &target,
        &exported,
        ("change", &format!("{from} up to {}", exported.manifest.target_lsn)),
        started.elapsed(),
    )
}
