//! The `pg_arrow` command: `args` are parsed, `commands` run a job, `reports` word its result, and the `console`
//! shows progress meanwhile.

mod archive;
mod args;
mod commands;
mod config;
mod console;
mod demo;
mod expire;
mod manual;
mod physical;
mod reports;
#[cfg(test)]
mod schemas;
mod slot;
mod verify;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use tracing::Level;

use self::commands::Outcome;
use self::console::LogFormat;
use crate::model::{Error, ErrorKind, Progress, Result, Stop};
use crate::server::redact;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    ExitCode::from(run(std::env::args_os().collect(), None))
}

/// Gives the exit status. `program` starts this command again, unless the process's own executable does.
pub fn run(given: Vec<OsString>, program: Option<PathBuf>) -> u8 {
    let arguments = match with_config(given.clone()) {
        Ok(arguments) => arguments,
        Err(error) => return failure(&error, LogFormat::Text),
    };
    let cli = match args::Cli::try_parse_from(arguments) {
        Ok(cli) => cli,
        Err(error) => return usage(&error, &given),
    };
    // The changes of a table are read from a file of each of its partitions at once.
    let _ = rlimit::increase_nofile_limit(1 << 16);
    let (stop, progress) = (Stop::default(), Progress::default());
    // The first Ctrl-C asks, and the second does not wait. SIGTERM can come twice unmeant, as from `timeout`.
    // Without handlers a signal kills, which is safe too.
    let _ = signal_hook::flag::register_conditional_default(SIGINT, stop.flag());
    for signal in [SIGINT, SIGTERM] {
        let _ = signal_hook::flag::register(signal, stop.flag());
    }
    // A limit on the size of files is then an error like a full disk, not the end of the process.
    let _ = signal_hook::flag::register(SIGXFSZ, Stop::default().flag());
    let console = console::Console::start(&progress, cli.quiet, cli.log_format);
    let outcome = commands::run(cli.command, program, &stop, &progress);
    drop(console);
    match outcome {
        Ok(Outcome::Done(summary)) => {
            summary.iter().for_each(|line| tracing::info!("{line}"));
            0
        }
        Ok(Outcome::FoundSomething) => 3,
        Err(error) => failure(&error, cli.log_format),
    }
}

fn failure(error: &Error, format: LogFormat) -> u8 {
    // After `| head` the reader has what it wanted, and only the exit status says that the output is not complete.
    if error.kind() != ErrorKind::OutputClosed {
        console::say(&format.line(Level::ERROR, &error.to_string(), Default::default()));
    }
    if error.kind() == ErrorKind::Usage { 2 } else { 1 }
}

/// Adds what the `--config` file says. A command line that does not parse is left for the real attempt to refuse.
fn with_config(mut arguments: Vec<OsString>) -> Result<Vec<OsString>> {
    let root = args::Cli::command();
    let Ok(matches) = root.clone().try_get_matches_from(&arguments) else { return Ok(arguments) };
    if let Some((name, given)) = matches.subcommand()
        && let Some(command) = root.find_subcommand(name)
        && let Ok(Some(path)) = given.try_get_one::<PathBuf>("config")
    {
        let after =
            arguments.iter().position(|argument| argument == name).map_or(arguments.len(), |at| at + 1);
        arguments.splice(
            after..after,
            config::arguments(path, &root, command, given)?.into_iter().map(OsString::from),
        );
    }
    Ok(arguments)
}

/// clap quotes the argument that it cannot place, which may be a connection string.
fn usage(error: &clap::Error, given: &[OsString]) -> u8 {
    let arguments = given.iter().map(|argument| argument.to_string_lossy().into_owned());
    let secret: Vec<String> = arguments.filter(|argument| redact(argument) != *argument).collect();
    if secret.is_empty() || !error.use_stderr() {
        let _ = error.print();
    } else {
        console::say(
            secret
                .iter()
                .fold(error.to_string(), |text, argument| text.replace(argument, &redact(argument)))
                .trim_end(),
        );
    }
    if error.use_stderr() { 2 } else { 0 }
}
