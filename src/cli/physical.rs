//! The commands of `jobs::physical`.

use clap::Subcommand;

use super::args::POINTS;
use super::commands::Outcome;
use crate::model::{Progress, Result, Stop};

#[derive(Subcommand)]
pub enum Command {
    /// Write a data directory from an archive, as of any point
    #[command(after_help = POINTS)]
    Restore(super::restore::Restore),
    /// List and check WAL records, or sum them by type
    Wal(super::wal::Wal),
}

pub fn run(command: Command, stop: &Stop, progress: &Progress) -> Result<Outcome> {
    match command {
        Command::Restore(args) => super::restore::run(&args, stop, progress),
        Command::Wal(args) => super::wal::run(&args, stop),
    }
}

#[cfg(test)]
pub fn schemas() -> Vec<(&'static str, serde_json::Value)> {
    use super::schemas::schema;
    use crate::admin::wal::{RecordReport, WalStats};
    use crate::archive::restore::RestoreReport;

    vec![
        ("restore", schema::<RestoreReport>()),
        ("wal", schema::<Vec<RecordReport<'_>>>()),
        ("wal-stats", schema::<WalStats>()),
    ]
}
