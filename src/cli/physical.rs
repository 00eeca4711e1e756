//! The commands of `jobs::physical`.

mod wal;

use clap::Subcommand;

use super::commands::Outcome;
use crate::model::{Progress, Result, Stop};

#[derive(Subcommand)]
pub enum Command {
    /// List and check WAL records, or sum them by type
    Wal(wal::Wal),
}

pub fn run(command: Command, stop: &Stop, _progress: &Progress) -> Result<Outcome> {
    match command {
        Command::Wal(args) => wal::run(&args, stop),
    }
}

#[cfg(test)]
pub fn schemas() -> Vec<(&'static str, serde_json::Value)> {
    use super::schemas::schema;
    use crate::jobs::physical::{RecordReport, WalStats};

    vec![("wal", schema::<Vec<RecordReport<'_>>>()), ("wal-stats", schema::<WalStats>())]
}
