//! The groups of options that several commands have.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;

use super::field::fields;
use super::values::{Jobs, Listed, Size};
use crate::model::{ColumnPattern, Control, Error, Pattern, RateLimit, Result, Selection};
use crate::postgres::{Endpoint, redact};
use crate::source::physical::FileChoices;
use crate::types::{CastRule, ColumnRules};

/// Where a lake's local state lies.
#[derive(Args, Clone, Default)]
pub struct StateDir {
    /// The local folder of the journal, which a lake remembers [default: in a local lake, else the user's cache folder]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
}

fields!(StateDir { options: [state_dir] });

/// Where a server's password comes from, if not from the connection string.
#[derive(Args, Clone, Default)]
pub struct Password {
    /// A shell command that prints the password; it runs for each connection
    #[arg(long, value_name = "COMMAND")]
    pub password_command: Option<String>,
}

fields!(Password { options: [password_command] });

/// The selected and the excluded tables.
#[derive(Args, Clone, Default)]
pub struct Tables {
    /// Take the tables that match, as in pg_dump [default: all]
    #[arg(short = 't', long, value_name = "PATTERN")]
    pub table: Vec<Pattern>,
    /// Leave out the tables that match, in any schema unless one is named; '' lifts those that are remembered
    #[arg(short = 'T', long, value_name = "PATTERN")]
    pub exclude_table: Vec<Pattern>,
    /// The settings file's `exclude-table`, which also holds for `--query`.
    #[arg(skip)]
    pub standing_exclude_table: Vec<Pattern>,
}

fields!(Tables { options: [table, exclude_table, standing_exclude_table] });

/// The excluded columns, the casts, and the settings file.
#[derive(Args, Clone, Default)]
pub struct Columns {
    /// Leave out the columns that match; none lifts those that are remembered
    #[arg(long, value_name = "TABLE.COLUMN")]
    pub exclude_column: Vec<ColumnPattern>,
    /// Give a column, or all of a type, another Arrow type: text, int64, float64, decimal(38,9), …
    #[arg(long, value_name = "TABLE.COLUMN=TYPE | PGTYPE=TYPE")]
    pub cast: Vec<Listed<CastRule>>,
    /// The settings file's `cast`, which need not match anything in this run.
    #[arg(skip)]
    pub standing_cast: Vec<Listed<CastRule>>,
    /// Read options from this TOML file; the command line comes first
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

fields!(Columns { options: [exclude_column, cast, standing_cast, config] });

/// How many connections or threads work at once.
#[derive(Args, Clone, Default)]
pub struct Parallelism {
    /// How many connections or threads read at once [default: one more than the cores, up to 8]
    #[arg(short, long, value_name = "N")]
    pub jobs: Option<Jobs>,
}

fields!(Parallelism { options: [jobs] });

/// How fast a server's tables are read.
#[derive(Args, Clone, Default)]
pub struct Throttle {
    /// From a server: read at most this much of its tables each second, on all connections together, such as 50MB
    #[arg(long, value_name = "SIZE")]
    pub max_rate: Option<Size>,
}

fields!(Throttle { options: [max_rate] });

/// Which part of PostgreSQL's files is read.
#[derive(Args, Clone, Default)]
#[command(next_help_heading = "From PostgreSQL's files")]
pub struct FileOptions {
    /// The database to read [default: the only one besides postgres]
    #[arg(long, value_name = "NAME")]
    pub database: Option<String>,
    /// A folder with the WAL that follows a backup
    #[arg(long, value_name = "DIR")]
    pub wal: Option<PathBuf>,
    /// Look for the point in this generation of an archive [default: the newest that has it]
    #[arg(long, value_name = "N")]
    pub generation: Option<u32>,
}

fields!(FileOptions { options: [database, wal, generation] });

/// The server of a command that takes no other source.
#[derive(Args, Clone, Default)]
pub struct Server {
    /// The server, as psql takes it: postgres://… or 'host=… dbname=…'
    pub source: String,
    #[command(flatten)]
    pub password: Password,
}

fields!(Server { options: [], groups: [password], other: [source] });

/// The form of a command's report.
#[derive(Args, Clone, Default)]
pub struct Report {
    /// Print the report as JSON on standard output
    #[arg(long)]
    pub json: bool,
}

fields!(Report { options: [json] });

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
            include: self.table.clone(),
            exclude: [&self.standing_exclude_table[..], &self.exclude_table].concat(),
        }
    }
}

impl Columns {
    pub fn rules(&self) -> ColumnRules {
        ColumnRules { exclude: self.exclude_column.clone(), casts: self.casts().unwrap_or_default() }
    }

    pub fn casts(&self) -> Option<Vec<CastRule>> {
        let standing = self.standing_cast.iter().map(|rule| Listed(rule.0.clone().map(CastRule::standing)));
        Listed::items(&standing.chain(self.cast.iter().cloned()).collect::<Vec<_>>())
    }
}

/// One more than the cores keeps them busy while a connection waits.
pub fn default_jobs() -> usize {
    (std::thread::available_parallelism().map_or(1, NonZeroUsize::get) + 1).min(8)
}

impl Parallelism {
    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(default_jobs, |Jobs(count)| count)
    }
}

impl Throttle {
    /// `control` with this limit, if one is given.
    pub fn over(&self, control: &Control) -> Control {
        let given = self.max_rate.map(|Size(bytes)| RateLimit::new(Some(bytes)));
        Control { max_rate: given.unwrap_or_else(|| control.max_rate.clone()), ..control.clone() }
    }
}

impl Server {
    pub fn endpoint(&self) -> Result<Endpoint> {
        endpoint(&self.source, &self.password)
    }
}

impl FileOptions {
    pub fn choices(&self) -> FileChoices {
        FileChoices { database: self.database.clone(), wal: self.wal.clone(), generation: self.generation }
    }
}
