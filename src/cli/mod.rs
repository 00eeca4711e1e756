//! The `pg_arrow` command.
//!
//! - `args` is the grammar, and `parse` adds the settings file to it.
//! - `commands` dispatches to the file of each command, which returns an `outcome`.
//! - `reports`, `listing` and `failure` word the results.
//! - `logging` and the `console` write the log and the progress to standard error.
//! - `suspension` handles Ctrl-Z.

mod admin;
mod archive;
mod args;
mod changes;
mod commands;
mod console;
mod demo;
mod expire;
mod export;
mod failure;
mod listing;
mod logging;
mod manual;
mod outcome;
mod output;
mod parse;
mod reports;
mod restore;
#[cfg(test)]
mod schemas;
mod shutdown;
mod suspension;
mod sync;
mod verify;
mod wal;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};

use self::outcome::Outcome;
use self::parse::Unparsed;
use crate::model::{Progress, Stop};

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    ExitCode::from(run(std::env::args_os().collect(), None))
}

/// Runs a command line and returns its exit status. `program` starts this command again, unless the process's own executable does.
pub fn run(arguments: Vec<OsString>, program: Option<PathBuf>) -> u8 {
    let mut failures = failure::Style::of(&arguments);
    let cli = match parse::parse(&arguments, &mut failures) {
        Ok(cli) => cli,
        Err(Unparsed::Grammar(error)) => return failures.fail_to_parse(&error, &arguments),
        Err(Unparsed::Other(error)) => return failures.fail(&error),
    };
    // The changes of a table are read from a file of each of its partitions at once.
    let _ = rlimit::increase_nofile_limit(1 << 16);
    let stop = Stop::default();
    let progress = Progress::default();
    // The first Ctrl-C stops the work cleanly, and the second kills. `timeout` sends SIGTERM twice, so that never kills.
    // Without handlers a signal kills, which is safe too.
    let _ = signal_hook::flag::register_conditional_default(SIGINT, stop.flag());
    for signal in [SIGINT, SIGTERM] {
        let _ = signal_hook::flag::register(signal, stop.flag());
    }
    // A limit on the size of files is then an error like a full disk, not the end of the process.
    let _ = signal_hook::flag::register(SIGXFSZ, Stop::default().flag());
    let _ = suspension::handle_ctrl_z();
    let console = console::Console::start(&progress, &cli.logging);
    let outcome = commands::run(cli.command, program, &stop, &progress);
    drop(console);
    match outcome {
        Ok(Outcome::Done(summary)) => {
            summary.iter().for_each(|line| tracing::info!("{line}"));
            0
        }
        Ok(Outcome::FoundSomething) => 3,
        Ok(Outcome::Incomplete { summary, faults }) => {
            summary.iter().for_each(|line| tracing::info!("{line}"));
            faults.iter().for_each(|fault| tracing::error!("{fault}"));
            3
        }
        Err(error) => failures.fail(&error),
    }
}
