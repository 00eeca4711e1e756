//! The command line's grammar.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::console::LogFormat;
use super::slot::SlotOptions;
use crate::admin::MaxLag;
use crate::model::{Error, Result, Stop};
use crate::options::{Columns, Subscription, SyncOptions, max_lag, size};
pub use crate::options::{Parallelism, Password, StateDir, Tables, endpoint};
use crate::output::{Format, Target};
use crate::postgres::{Endpoint, SlotName};
use crate::source::Point;
use crate::source::physical::FileChoices;
use crate::types::ColumnOptions;

pub const POINTS: &str = "A POINT is an LSN (16/B374D848, or the number in _lsn, alone or as lsn:N), xid:N, before-xid:N, or a time \
    ('2026-03-01 12:00:00+01', 2026-03-01, '2h ago'; it needs a zone unless this machine is in UTC).";

/// Keeps PostgreSQL's tables as Arrow and Parquet, exact at every transaction.
#[derive(Parser)]
#[command(name = "pg_arrow", version, max_term_width = 110)]
#[command(
    after_help = "Exit status: 0 success, 1 failure, 2 wrong usage, 3 the rest is done but something that was asked for \
    is not current, or check, verify or status --max-lag found something."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print no progress and no summary, only warnings and errors
    #[arg(short, long, global = true, display_order = 900)]
    pub quiet: bool,
    /// How messages on standard error are written
    #[arg(long, value_enum, default_value_t, global = true, display_order = 901)]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum Command {
    /// Copy a database into a lake, and on later runs add what has changed
    Sync(Box<Sync>),
    /// Write tables as files: from a server, or at any point from a lake, an archive or a backup
    #[command(after_help = POINTS)]
    Export(Export),
    /// Write changes: between two points of a lake, an archive or a backup, or straight from a server's slot
    #[command(after_help = POINTS)]
    Changes(Box<Changes>),
    /// Show the position, lag, history and warnings of a lake or an archive
    Status(Status),
    /// List a lake's commits, or an archive's bases
    Log {
        /// A lake or an archive
        lake: PathBuf,
        /// List every source transaction instead
        #[arg(long)]
        transactions: bool,
        #[command(flatten)]
        report: Report,
    },
    /// Say whether a database can be synced, and if not, the SQL that makes it so
    Check {
        #[command(flatten)]
        server: Server,
        #[command(flatten)]
        subscription: Subscription,
        #[command(flatten)]
        report: Report,
    },
    /// Compare every value of a lake with the source, or check the files of a lake or an archive
    Verify(super::verify::Verify),
    /// Merge a lake's small and partly dead files now; a sync does so by itself, by degrees
    Compact {
        /// The lake's folder or URL
        lake: PathBuf,
        #[command(flatten)]
        tables: Tables,
        #[command(flatten)]
        state: StateDir,
        #[command(flatten)]
        parallelism: Parallelism,
        #[command(flatten)]
        report: Report,
    },
    /// Remove the history that is past --keep, with the bytes of deleted rows, and what dead runs have left
    Expire(super::expire::Expire),
    /// Remove the slot and publications of a lake or an archive from the server; the data stays
    Detach {
        #[command(flatten)]
        server: Server,
        /// A lake or an archive
        lake: Option<PathBuf>,
        /// The slot to remove, when it has no lake or archive
        #[arg(long, value_name = "NAME")]
        slot: Option<SlotName>,
        /// Only say what would be removed
        #[arg(long)]
        dry_run: bool,
        /// Also drop a slot that pg_arrow is not known to have made
        #[arg(long, requires = "slot", conflicts_with = "lake")]
        force: bool,
        #[command(flatten)]
        report: Report,
    },
    #[command(flatten)]
    Archive(super::archive::Command),
    #[command(flatten)]
    Physical(super::physical::Command),
    /// Try it on a throwaway PostgreSQL with a live workload
    Demo {
        /// Where the lake is left
        folder: Option<PathBuf>,
    },
    /// Print the script that makes a shell complete commands and options
    #[command(after_help = super::manual::INSTALLING)]
    Completions { shell: clap_complete::Shell },
    /// Print the manual page, or write it and one for each command into a folder
    Man {
        /// Such as /usr/local/share/man/man1
        folder: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Sync {
    /// A server (postgres://… or 'host=… dbname=…'), or an archive
    pub source: String,
    /// A folder, or one in s3://, gs:// or az://: new, empty, or a lake of this database
    pub lake: PathBuf,
    #[command(flatten)]
    pub options: SyncOptions,
    #[command(flatten)]
    pub report: Report,
}

#[derive(Args)]
pub struct Status {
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

#[derive(Args)]
pub struct Export {
    /// A server (postgres://… or 'host=… dbname=…'), a lake, an archive, a base backup or a data directory
    pub source: String,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub tables: Tables,
    /// The rows as they were at this point; not from a server
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub at: Option<Point>,
    /// From a server: the result of this SELECT instead of tables
    #[arg(long, value_name = "SQL", conflicts_with_all = ["include", "exclude"], allow_hyphen_values = true)]
    pub query: Option<String>,
    /// From a server: take the rows that row security lets this role see, instead of failing
    #[arg(long)]
    pub enable_row_security: bool,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub password: Password,
    #[command(flatten)]
    pub files: FileChoices,
}

#[derive(Args)]
pub struct Changes {
    /// A lake, an archive, a base backup, or with --slot, a server (postgres://… or 'host=… dbname=…')
    pub source: String,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub tables: Tables,
    /// Start after this point [default: with the rows at the start of the history; of a slot, where it stands]
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub from: Option<Point>,
    /// End with this point [default: the lake's position; of a slot, now]
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub to: Option<Point>,
    /// Add _before: the row as it was before each update and delete
    #[arg(long)]
    pub before: bool,
    /// Give one row for each key, ready for a MERGE
    #[arg(long)]
    pub net: bool,
    /// Keep writing changes as they happen: one table's to a pipe, or from a slot, all to a folder
    #[arg(short, long, conflicts_with = "net")]
    pub follow: bool,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub files: FileChoices,
    #[command(flatten)]
    pub slot: SlotOptions,
}

#[derive(Args)]
pub struct Server {
    /// The server, as psql takes it: postgres://… or 'host=… dbname=…'
    source: String,
    #[command(flatten)]
    password: Password,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Types {
    /// Types that every engine opens
    Portable,
    /// Arrow's own uuid, time and JSON types
    Arrow,
}

#[derive(Args)]
pub struct Output {
    /// A folder, one file (.parquet, .arrow, .csv, .jsonl), either in s3://, gs:// or az://, or - for standard output
    pub out: PathBuf,
    /// [default: by OUT's extension; parquet in a folder; arrow on standard output]
    #[arg(long, value_enum)]
    format: Option<Format>,
    #[command(flatten)]
    pub columns: Columns,
    /// How uuid, time and JSON columns are typed in Parquet and Arrow
    #[arg(long, value_enum, default_value = "portable")]
    types: Types,
    /// Fail on a value that its column cannot hold, instead of keeping it in _rescued
    #[arg(long)]
    strict: bool,
    /// The most rows in a Parquet row group or an Arrow batch
    #[arg(long, value_name = "N")]
    batch_rows: Option<NonZeroUsize>,
    /// In a folder, split each table into numbered files of this size at most, such as 100MB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_file_size: Option<u64>,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

#[derive(Args)]
pub struct Report {
    /// Print the report as JSON on standard output
    #[arg(long)]
    pub json: bool,
}

impl Server {
    pub fn endpoint(&self) -> Result<Endpoint> {
        endpoint(&self.source, &self.password)
    }
}

impl Output {
    pub fn column_options(&self, target: &Target) -> ColumnOptions {
        ColumnOptions {
            rules: self.columns.rules(),
            only: None,
            native: self.types == Types::Arrow && !target.style.format.is_text(),
            strict: self.strict,
        }
    }

    pub fn target(&self, stop: &Stop) -> Result<Target> {
        let target = Target::new(
            &self.out,
            self.format,
            self.batch_rows.map(NonZeroUsize::get),
            self.max_file_size,
            stop,
        )?;
        if target.is_terminal() && !target.style.format.is_text() {
            return Err(Error::usage("standard output is a terminal, and this format is binary")
                .hint("Add --format csv, or pipe it somewhere."));
        }
        if self.report.json && self.out.as_os_str() == "-" {
            return Err(Error::usage("--json prints a report where the rows would go")
                .hint("For rows as JSON, use --format jsonl."));
        }
        Ok(target)
    }
}
