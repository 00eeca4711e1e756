//! The options of the commands that report on or maintain a lake or an archive.

use std::path::PathBuf;

use clap::Args;

use super::field::fields;
use super::ineffective::{CommandOptions, Findings};
use super::shared::{Parallelism, Password, Report, Server, StateDir, Tables, endpoint};
use super::values::max_lag;
use crate::admin::MaxLag;
use crate::model::{Keep, Result};
use crate::postgres::Endpoint;
use crate::schema::SlotName;
use crate::source::Operation;

/// The options of `status`.
#[derive(Args, Clone, Default)]
pub struct StatusOptions {
    /// A lake or an archive
    pub lake: PathBuf,
    /// Exit with 3 if the lake or a table is further behind: a time such as 5m, or WAL such as 1GB
    #[arg(long, value_name = "DURATION|SIZE", value_parser = max_lag)]
    pub max_lag: Option<MaxLag>,
    /// Ask this server about the slot, instead of going by what the sync last saw
    #[arg(long, value_name = "SERVER")]
    pub source: Option<String>,
    #[command(flatten)]
    pub password: Password,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub report: Report,
}

fields!(StatusOptions { options: [source], groups: [password, state, report], other: [lake, max_lag] });

impl StatusOptions {
    /// The server of `--source`.
    pub fn endpoint(&self) -> Result<Option<Endpoint>> {
        self.source.as_ref().map(|source| endpoint(source, &self.password)).transpose()
    }
}

impl CommandOptions for StatusOptions {
    fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check_source(&self.lake, Operation::Inspect);
        found.check(&["password-command"], "the server of --source", || self.source.is_none());
    }
}

/// The options of `expire`.
#[derive(Args, Clone, Default)]
pub struct ExpireOptions {
    /// A lake or an archive
    pub path: PathBuf,
    /// How much history stays this time, such as 7d, 6mo or 0s [default: what it remembers; else 7d, and of an archive all]
    #[arg(long, value_name = "DURATION")]
    pub keep: Option<Keep>,
    /// Only say what would be removed
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

fields!(ExpireOptions { options: [keep, dry_run], groups: [state, parallelism, report], other: [path] });

impl CommandOptions for ExpireOptions {
    fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check_source(&self.path, Operation::Inspect);
    }
}

/// The options of `log`.
#[derive(Args)]
pub struct LogOptions {
    /// A lake or an archive
    pub lake: PathBuf,
    /// List every source transaction instead
    #[arg(long)]
    pub transactions: bool,
    #[command(flatten)]
    pub report: Report,
}

/// The options of `compact`.
#[derive(Args)]
pub struct CompactOptions {
    /// The lake's folder or URL
    pub lake: PathBuf,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

/// The options of `detach`.
#[derive(Args)]
pub struct DetachOptions {
    #[command(flatten)]
    pub server: Server,
    /// A lake or an archive
    pub lake: Option<PathBuf>,
    /// The slot to remove, when it has no lake or archive
    #[arg(long, value_name = "NAME")]
    pub slot: Option<SlotName>,
    /// Only say what would be removed
    #[arg(long)]
    pub dry_run: bool,
    /// Also drop a slot that pg_arrow is not known to have made
    #[arg(long, requires = "slot", conflicts_with = "lake")]
    pub force: bool,
    #[command(flatten)]
    pub report: Report,
}
