//! The commands of `jobs::archive`.

use clap::Subcommand;

use super::commands::Outcome;
use crate::model::{Progress, Result, Stop};

#[derive(Subcommand)]
pub enum Command {}

pub fn run(command: Command, _stop: &Stop, _progress: &Progress) -> Result<Outcome> {
    match command {}
}

#[cfg(test)]
pub fn schemas() -> Vec<(&'static str, serde_json::Value)> {
    Vec::new()
}

/// Runs `status`, `log`, `verify` or `expire` if its path is an archive.
pub fn inspect(
    _command: &super::args::Command,
    _stop: &Stop,
    _progress: &Progress,
) -> Result<Option<Outcome>> {
    Ok(None)
}
