//! The options of `verify`.

use std::path::PathBuf;

use clap::Args;

use super::field::fields;
use super::ineffective::{CommandOptions, Findings};
use super::shared::{Parallelism, Password, Report, Tables, Throttle};
use crate::source::Operation;

/// The options of `verify`.
#[derive(Args, Clone, Default)]
#[command(
    override_usage = "pg_arrow verify [OPTIONS] <SOURCE> <LAKE>\n       pg_arrow verify [OPTIONS] <LAKE>"
)]
pub struct VerifyOptions {
    /// The server or the archive to compare with; or a lake or an archive alone, to check only its files
    pub source: String,
    /// A lake of that source, which is synced first
    pub lake: Option<PathBuf>,
    /// Read options from this TOML file; the command line comes first
    #[arg(long, value_name = "FILE", requires = "lake")]
    pub config: Option<PathBuf>,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub throttle: Throttle,
    #[command(flatten)]
    pub password: Password,
    #[command(flatten)]
    pub report: Report,
}

fields!(VerifyOptions {
    options: [config],
    groups: [tables, parallelism, throttle, password, report],
    other: [source, lake],
});

impl CommandOptions for VerifyOptions {
    const REMEMBERS_EXCLUSIONS: bool = false;

    fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check(
            &["password-command", "table", "exclude-table", "max-rate"],
            "a comparison, and there is no SOURCE before the lake",
            || self.lake.is_none(),
        );
        let operation = if self.lake.is_some() { Operation::Compare } else { Operation::Inspect };
        found.check_source(&self.source, operation);
    }
}
