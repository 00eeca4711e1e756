//! Runs the command that the arguments name.

use std::path::PathBuf;

use super::args::Command;
use super::outcome::Outcome;
use super::{admin, archive, changes, demo, expire, export, manual, restore, sync, verify, wal};
use crate::model::{Control, Progress, Result, Stop};

/// `program` starts this command again, unless the process's own executable does.
pub fn run(command: Command, program: Option<PathBuf>, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    let control = |jobs| Control::new(jobs, stop, progress);
    if let Some(outcome) = archive::inspect(&command, stop)? {
        return Ok(outcome);
    }
    let done = |()| Outcome::Done(None);
    match command {
        Command::Sync(args) => sync::run(&args, &control(args.parallelism.jobs())),
        Command::Export(args) => export::run(&args, &control(args.output.parallelism.jobs())),
        Command::Changes(args) => changes::run(&args, &control(args.output.parallelism.jobs())),
        Command::Verify(args) => verify::run(&args, &control(args.parallelism.jobs())),
        Command::Status(args) => admin::status(&args, stop),
        Command::Log(args) => admin::log(&args, stop),
        Command::Check(args) => admin::check(&args, stop),
        Command::Compact(args) => admin::compact(&args, &control(args.parallelism.jobs())),
        Command::Expire(args) => expire::run(&args, &control(args.parallelism.jobs())),
        Command::Detach(args) => admin::detach(&args, stop),
        Command::Archive(args) => archive::run(args, stop, progress),
        Command::Restore(args) => restore::run(&args, stop, progress),
        Command::Wal(args) => wal::run(&args, stop),
        Command::Demo { folder } => {
            demo::run(folder, &program.map_or_else(std::env::current_exe, Ok)?, stop).map(done)
        }
        Command::Completions { shell } => manual::completions(shell).map(done),
        Command::Man { folder } => manual::pages(folder.as_deref()).map(done),
    }
}
