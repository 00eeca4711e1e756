//! The command line's grammar.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use super::console::LogFormat;
use super::values::{address, duration, max_lag, size};
use crate::jobs::physical::FileChoices;
use crate::jobs::{MaxLag, OnGap, SubscriptionChoices};
use crate::journal::Fsync;
use crate::lake::{Confirm, Deletes, FormatChoices, PartitionRule};
use crate::model::{ColumnPattern, Error, Keep, Pattern, Point, Result, Selection, Stop};
use crate::output::{Format, Target};
use crate::server::{Endpoint, KeylessRule, SlotName, Transport, redact};
use crate::types::{CastRule, ColumnRules, Styling};

pub const POINTS: &str = "A POINT is an LSN (16/B374D848, or the number in _lsn), xid:N, before-xid:N, or a time \
    ('2026-03-01 12:00:00+01', 2026-03-01, '2h ago'; UTC unless it has a zone).";

/// Keeps PostgreSQL's tables as Arrow and Parquet, exact at every transaction.
#[derive(Parser)]
#[command(name = "pg_arrow", version, max_term_width = 110)]
#[command(
    after_help = "Exit status: 0 success, 1 failure, 2 wrong usage, 3 check, verify or status --max-lag found something."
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
    /// Write the changes between two points of a lake, an archive or a backup
    #[command(after_help = POINTS)]
    Changes(Changes),
    /// Show a lake's position, lag, tables, history and warnings
    Status(Status),
    /// List a lake's commits
    Log {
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
    /// Compare every value of a lake with the source, or check a lake's files
    Verify(super::verify::Verify),
    /// Merge a lake's small and partly dead files now; a sync does so by itself, by degrees
    Compact {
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
    /// Remove a lake's slot and publications from the server; the data stays
    Detach {
        #[command(flatten)]
        server: Server,
        lake: Option<PathBuf>,
        /// The slot to remove, when its lake is gone
        #[arg(long, value_name = "NAME")]
        slot: Option<SlotName>,
        /// Only say what would be removed
        #[arg(long)]
        dry_run: bool,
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
}

#[derive(Args)]
pub struct Sync {
    /// A server (postgres://… or 'host=… dbname=…'), or an archive
    pub source: String,
    #[command(flatten)]
    pub password: Password,
    /// A folder, or one in s3://, gs:// or az://: new, empty, or a lake of this database
    pub lake: PathBuf,
    #[command(flatten)]
    pub subscription: Subscription,
    /// From an archive: the database to read [default: the only one besides postgres]
    #[arg(long, value_name = "NAME")]
    pub database: Option<String>,
    /// Take the first copy from a physical backup, or from this archive, instead of scanning the tables
    #[arg(long, value_name = "physical|ARCHIVE")]
    pub base: Option<PathBuf>,
    /// Keep the backup of --base physical, in LAKE/_pg_arrow/archive
    #[arg(long, requires = "base")]
    pub keep_archive: bool,
    /// Copy the tables that match again
    #[arg(long, value_name = "PATTERN")]
    pub resync: Vec<Pattern>,
    /// Fail on a value that its column cannot hold, instead of keeping it in _rescued
    #[arg(long)]
    pub strict: bool,
    /// Keep applying changes until stopped
    #[arg(short, long)]
    pub follow: bool,
    /// While following, the longest that a change waits for a lake commit to begin
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration)]
    pub interval: Duration,
    /// Also commit at the first transaction boundary after this many changes
    #[arg(long, value_name = "N")]
    pub batch_rows: Option<NonZeroUsize>,
    /// The size at which a data file is closed [default: 256MB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub max_file_size: Option<u64>,
    #[command(flatten)]
    pub formats: FormatChoices,
    /// Give each day, month, year or value its own files, as in orders='day(created_at)' or orders=region
    #[arg(long, value_name = "TABLE=BY", value_parser = or_none::<PartitionRule>)]
    partition_by: Vec<Listed<PartitionRule>>,
    /// How deleted and replaced rows leave the current table [default: mask]
    #[arg(long, value_enum)]
    pub deletes: Option<Deletes>,
    /// How long history is kept, such as 30d, 12h or forever [default: 7d]
    #[arg(long, value_name = "DURATION")]
    pub keep: Option<Keep>,
    /// How changes are read from the server
    #[arg(long, value_enum, default_value_t)]
    pub transport: Transport,
    /// What to do when the source cannot give the changes that follow the lake's position
    #[arg(long, value_enum, default_value_t)]
    pub on_gap: OnGap,
    /// After an upgrade or another gap, go on without copying if the lake equals the source
    #[arg(long)]
    pub reattach: bool,
    #[command(flatten)]
    pub state: StateDir,
    /// What the slot is confirmed for while following
    #[arg(long, value_enum, default_value_t)]
    pub confirm: Confirm,
    /// When the journal is synced to disk
    #[arg(long, value_enum, default_value_t)]
    pub fsync: Fsync,
    /// The size of the journal at which reading waits for the lake
    #[arg(long, value_name = "SIZE", default_value = "1GB", value_parser = size)]
    pub journal_limit: u64,
    /// Serve Prometheus metrics at /metrics and a health check at /health, such as on 127.0.0.1:9187
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub listen: Option<SocketAddr>,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

#[derive(Args)]
pub struct Status {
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
pub struct StateDir {
    /// The local folder of the journal, which a lake remembers [default: in a local lake, else the user's cache folder]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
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
    #[arg(long, value_name = "POINT")]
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
    /// A lake, an archive or a base backup
    pub source: String,
    #[command(flatten)]
    pub output: Output,
    #[command(flatten)]
    pub tables: Tables,
    /// Start after this point [default: with the rows at the start of the history]
    #[arg(long, value_name = "POINT")]
    pub from: Option<Point>,
    /// End with this point [default: the lake's position]
    #[arg(long, value_name = "POINT")]
    pub to: Option<Point>,
    /// Add _before: the row as it was before each update and delete
    #[arg(long)]
    pub before: bool,
    /// Give one row for each key, ready for a MERGE
    #[arg(long)]
    pub net: bool,
    /// Keep writing one table's changes to a pipe as they happen, ahead of the lake's commits
    #[arg(short, long, conflicts_with = "net")]
    pub follow: bool,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub files: FileChoices,
}

#[derive(Args)]
pub struct Server {
    /// The server, as psql takes it: postgres://… or 'host=… dbname=…'
    source: String,
    #[command(flatten)]
    password: Password,
}

#[derive(Args)]
pub struct Password {
    /// A shell command that prints the password; it runs for each connection
    #[arg(long, value_name = "COMMAND")]
    pub password_command: Option<String>,
}

#[derive(Args)]
pub struct Tables {
    /// Take the tables that match, as in pg_dump [default: all]
    #[arg(short = 't', long = "table", value_name = "PATTERN")]
    include: Vec<Pattern>,
    /// Leave out the tables that match
    #[arg(short = 'T', long = "exclude-table", value_name = "PATTERN")]
    exclude: Vec<Pattern>,
}

#[derive(Args)]
pub struct Subscription {
    #[command(flatten)]
    tables: Tables,
    /// The name of the slot to create [default: pg_arrow_ and a random suffix]
    #[arg(long, value_name = "NAME")]
    slot: Option<SlotName>,
    /// Read through this existing publication, which is never altered
    #[arg(long, value_name = "NAME")]
    publication: Option<String>,
    /// For tables with no replica identity: skip them, set it to full, or append their inserts [default: skip]
    #[arg(long, value_name = "[TABLE=]skip|full|append")]
    keyless: Vec<KeylessRule>,
    #[command(flatten)]
    columns: Columns,
}

#[derive(Args)]
pub struct Columns {
    /// Leave out the columns that match
    #[arg(long, value_name = "TABLE.COLUMN", value_parser = or_none::<ColumnPattern>)]
    exclude_column: Vec<Listed<ColumnPattern>>,
    /// Give a column, or all of a type, another Arrow type: text, int64, float64, decimal(38,9), …
    #[arg(long, value_name = "TABLE.COLUMN=TYPE | PGTYPE=TYPE", value_parser = or_none::<CastRule>)]
    cast: Vec<Listed<CastRule>>,
    /// Read options from this TOML file; the command line comes first
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// An item of a list, or the word `none`, which empties a list that a lake remembers.
type Listed<T> = Option<T>;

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
    out: PathBuf,
    /// [default: by OUT's extension; parquet in a folder; arrow on standard output]
    #[arg(long, value_enum)]
    format: Option<Format>,
    #[command(flatten)]
    columns: Columns,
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
pub struct Parallelism {
    /// How many connections or threads read at once [default: one more than the cores, up to 8]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: Option<u16>,
}

#[derive(Args)]
pub struct Report {
    /// Print the report as JSON on standard output
    #[arg(long)]
    pub json: bool,
}

impl Sync {
    pub fn partition_by(&self) -> Option<Vec<PartitionRule>> {
        given(&self.partition_by)
    }
}

impl Server {
    pub fn endpoint(&self) -> Result<Endpoint> {
        endpoint(&self.source, &self.password)
    }
}

pub fn endpoint(source: &str, password: &Password) -> Result<Endpoint> {
    if !Endpoint::recognizes(source) && !source.contains('=') {
        return Err(Error::usage(format!("{} is not a server", redact(source)))
                .hint("Write postgres://user@host/database, or 'host=… dbname=…'. For the PG* variables alone, write postgres://"));
    }
    Endpoint::parse(source, password.password_command.as_deref())
}

impl Tables {
    pub fn selection(&self) -> Selection {
        Selection { include: self.include.clone(), exclude: self.exclude.clone() }
    }
}

impl Subscription {
    pub fn choices(&self) -> SubscriptionChoices {
        SubscriptionChoices {
            selection: self.tables.selection(),
            slot: self.slot.clone(),
            publication: self.publication.clone(),
            keyless: self.keyless.clone(),
            exclude_columns: given(&self.columns.exclude_column),
            casts: given(&self.columns.cast),
        }
    }
}

impl Output {
    pub fn styling(&self, target: &Target) -> Styling {
        let (exclude, casts) = (given(&self.columns.exclude_column), given(&self.columns.cast));
        let rules = ColumnRules { exclude: exclude.unwrap_or_default(), casts: casts.unwrap_or_default() };
        Styling {
            rules,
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

impl Parallelism {
    /// One more than the cores keeps them busy while a connection waits.
    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(
            || (std::thread::available_parallelism().map_or(1, NonZeroUsize::get) + 1).min(8),
            usize::from,
        )
    }
}

fn or_none<T: FromStr<Err = Error>>(text: &str) -> Result<Listed<T>> {
    (text != "none").then(|| text.parse()).transpose()
}

fn given<T: Clone>(list: &[Listed<T>]) -> Option<Vec<T>> {
    (!list.is_empty()).then(|| list.iter().flatten().cloned().collect())
}
