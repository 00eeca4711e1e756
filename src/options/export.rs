//! The options of `export`, which the libraries' `read` fills too.

use std::ffi::OsString;

use clap::Args;

use super::field::fields;
use super::ineffective::{CommandOptions, Findings};
use super::output::OutputOptions;
use super::shared::{FileOptions, Password, StateDir, Tables, Throttle};
use crate::model::{Error, Result};
use crate::source::{Operation, Point, ScanOptions, Source};

/// The options of `export`, and of the libraries' `read`.
#[derive(Args, Clone, Default)]
pub struct ExportOptions {
    /// A server (postgres://… or 'host=… dbname=…'), a lake, an archive, a base backup or a data directory
    pub source: OsString,
    #[command(flatten)]
    pub output: OutputOptions,
    #[command(flatten)]
    pub tables: Tables,
    /// The rows as they were at this point; not from a server
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub at: Option<Point>,
    /// From a server: the result of this SELECT instead of tables
    #[arg(long, value_name = "SQL", allow_hyphen_values = true)]
    pub query: Option<String>,
    /// From a server: take the rows that row security lets this role see, instead of failing
    #[arg(long)]
    pub enable_row_security: bool,
    #[command(flatten)]
    pub throttle: Throttle,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub password: Password,
    #[command(flatten)]
    pub files: FileOptions,
}

fields!(ExportOptions {
    options: [at, query, enable_row_security],
    groups: [output, tables, throttle, state, password, files],
    other: [source],
});

impl ExportOptions {
    /// Nothing but the source, with its own settings.
    pub fn of_source(Source { location, password_command, files, state_dir }: Source) -> Self {
        Self {
            source: location.into(),
            password: Password { password_command },
            files: FileOptions { database: files.database, wal: files.wal, generation: files.generation },
            state: StateDir { state_dir },
            ..Self::default()
        }
    }

    pub fn source(&self) -> Source {
        Source {
            location: self.source.clone().into(),
            password_command: self.password.password_command.clone(),
            files: self.files.choices(),
            state_dir: self.state.state_dir.clone(),
        }
    }

    pub fn scan_options(&self) -> Result<ScanOptions> {
        if self.query.is_some() && !(self.tables.table.is_empty() && self.tables.exclude_table.is_empty()) {
            return Err(Error::usage("--query cannot be used with --table or --exclude-table")
                .hint("The query says which tables it reads."));
        }
        Ok(ScanOptions {
            selection: self.tables.selection(),
            at: self.at,
            column_options: self.output.column_options(),
            query: self.query.clone(),
            row_security: self.enable_row_security,
        })
    }
}

impl CommandOptions for ExportOptions {
    const REMEMBERS_EXCLUSIONS: bool = false;

    fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check_source(&self.source, Operation::Scan);
        self.output.find_ineffective(found);
    }
}
