//! The options that the library shares with the command line.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;

use super::values::{address, duration, size};
use crate::journal::Fsync;
use crate::lake::{Confirm, Deletes, FormatChoices, PartitionRule};
use crate::model::{ColumnPattern, Error, Keep, Pattern, Result, Selection};
use crate::postgres::{Endpoint, KeylessRule, Plugin, SlotName, Transport, redact};
use crate::source::server::SubscriptionChoices;
use crate::sync::{Executors, OnGap};
use crate::types::{CastRule, ColumnRules};

#[derive(Args)]
pub struct SyncOptions {
    #[command(flatten)]
    pub password: Password,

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
    #[arg(skip)]
    pub executors: Option<Arc<Executors>>,
    #[command(flatten)]
    pub parallelism: Parallelism,
}

#[derive(Args)]
pub struct StateDir {
    /// The local folder of the journal, which a lake remembers [default: in a local lake, else the user's cache folder]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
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
    /// Leave out the tables that match, in any schema unless one is named; '' lifts those that are remembered
    #[arg(short = 'T', long = "exclude-table", value_name = "PATTERN")]
    exclude: Vec<Pattern>,
    /// How a settings file's `exclude-table` arrives, which also holds for `--query`.
    #[arg(long, hide = true)]
    standing_exclude_table: Vec<Pattern>,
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
    /// What decodes a new slot [default: pgoutput]
    #[arg(long, value_enum)]
    plugin: Option<Plugin>,
    /// For tables with no replica identity: skip them, set it to full, or append their inserts [default: skip]
    #[arg(long, value_name = "[TABLE=]skip|full|append")]
    keyless: Vec<KeylessRule>,
    #[command(flatten)]
    pub columns: Columns,
}

#[derive(Args)]
pub struct Columns {
    /// Leave out the columns that match; none lifts those that are remembered
    #[arg(long, value_name = "TABLE.COLUMN")]
    exclude_column: Vec<ColumnPattern>,
    /// Give a column, or all of a type, another Arrow type: text, int64, float64, decimal(38,9), …
    #[arg(long, value_name = "TABLE.COLUMN=TYPE | PGTYPE=TYPE", value_parser = or_none::<CastRule>)]
    cast: Vec<Listed<CastRule>>,
    /// How a settings file's `cast` arrives.
    #[arg(long, hide = true, value_parser = or_none::<CastRule>)]
    standing_cast: Vec<Listed<CastRule>>,
    /// Read options from this TOML file; the command line comes first
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

/// An item of a list, or the word `none`, which empties a list that a lake remembers.
type Listed<T> = Option<T>;

#[derive(Args)]
pub struct Parallelism {
    /// How many connections or threads read at once [default: one more than the cores, up to 8]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: Option<u16>,
}

impl SyncOptions {
    pub fn partition_by(&self) -> Option<Vec<PartitionRule>> {
        given(&self.partition_by)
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
        Selection {
            include: self.include.clone(),
            exclude: [&self.standing_exclude_table[..], &self.exclude].concat(),
        }
    }
}

impl Subscription {
    pub fn choices(&self) -> SubscriptionChoices {
        SubscriptionChoices {
            selection: self.tables.selection(),
            slot: self.slot.clone(),
            publication: self.publication.clone(),
            plugin: self.plugin,
            keyless: self.keyless.clone(),
            exclude_columns: Some(self.columns.exclude_column.clone()),
            casts: self.columns.casts(),
        }
    }
}

impl Columns {
    pub fn rules(&self) -> ColumnRules {
        ColumnRules { exclude: self.exclude_column.clone(), casts: self.casts().unwrap_or_default() }
    }

    pub fn casts(&self) -> Option<Vec<CastRule>> {
        let standing = self.standing_cast.iter().map(|rule| rule.clone().map(CastRule::standing));
        given(&standing.chain(self.cast.iter().cloned()).collect::<Vec<_>>())
    }
}

/// One more than the cores keeps them busy while a connection waits.
pub fn default_jobs() -> usize {
    (std::thread::available_parallelism().map_or(1, NonZeroUsize::get) + 1).min(8)
}

impl Parallelism {
    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(default_jobs, usize::from)
    }
}

fn or_none<T: FromStr<Err = Error>>(text: &str) -> Result<Listed<T>> {
    (text != "none").then(|| text.parse()).transpose()
}

fn given<T: Clone>(list: &[Listed<T>]) -> Option<Vec<T>> {
    (!list.is_empty()).then(|| list.iter().flatten().cloned().collect())
}
