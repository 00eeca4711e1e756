//! The options of `sync`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;

use super::field::{Fields, fields};
use super::ineffective::{CommandOptions, Findings};
use super::shared::{Parallelism, Password, Report, StateDir, Throttle};
use super::subscription::SubscriptionOptions;
use super::values::{Address, Interval, Listed, Size};
use crate::journal::Fsync;
use crate::lake::{CatalogChoices, Confirm, Deletes, FormatChoices, FormatList, PartitionRule};
use crate::model::{Keep, Pattern};
use crate::postgres::Transport;
use crate::source::Operation;
use crate::sync::{Executors, OnGap};

/// The options of `sync`.
#[derive(Args, Clone, Default)]
pub struct SyncOptions {
    /// A server (postgres://… or 'host=… dbname=…'), or an archive
    pub source: String,
    /// A folder, or one in s3://, gs:// or az://: new, empty, or a lake of this database
    pub lake: PathBuf,
    #[command(flatten)]
    pub password: Password,
    #[command(flatten)]
    pub subscription: SubscriptionOptions,
    /// From an archive: the database to read [default: the only one besides postgres]
    #[arg(long, value_name = "NAME")]
    pub database: Option<String>,
    /// Take the first copy from a physical backup, or from this archive, instead of scanning the tables
    #[arg(long, value_name = "physical|ARCHIVE")]
    pub base: Option<PathBuf>,
    /// Keep the backup of --base physical, in LAKE/_pg_arrow/archive
    #[arg(long)]
    pub keep_archive: bool,
    /// Copy the tables that have a key from this read replica of SOURCE
    #[arg(long, value_name = "URL")]
    pub copy_from: Option<String>,
    /// Copy the tables that match again
    #[arg(long, value_name = "PATTERN")]
    pub resync: Vec<Pattern>,
    /// Fail on a value that its column cannot hold, instead of keeping it in _rescued
    #[arg(long)]
    pub strict: bool,
    /// Keep applying changes until stopped
    #[arg(short, long)]
    pub follow: bool,
    /// While following, the longest that a change waits for a lake commit to begin [default: 5s]
    #[arg(long, value_name = "DURATION")]
    pub interval: Option<Interval>,
    /// How often a large table that is kept by comparison is compared, though nothing says that it has changed [default: 1h]
    #[arg(long, value_name = "DURATION")]
    pub refresh_interval: Option<Interval>,
    /// Also commit at the first transaction boundary after this many changes
    #[arg(long, value_name = "N")]
    pub batch_rows: Option<NonZeroUsize>,
    /// The size at which a data file is closed [default: 256MB]
    #[arg(long, value_name = "SIZE")]
    pub max_file_size: Option<Size>,
    /// The table formats to keep: delta, iceberg (version 2) or iceberg-v3, two with a comma, or none [default: delta,iceberg]
    #[arg(long, value_name = "LIST")]
    pub formats: Vec<FormatList>,
    #[command(flatten)]
    pub catalog_options: CatalogOptions,
    /// Give each day, month, year or value its own files, as in orders='day(created_at)' or orders=region
    #[arg(long, value_name = "TABLE=BY")]
    pub partition_by: Vec<Listed<PartitionRule>>,
    /// How deleted and replaced rows leave the current table [default: mask]
    #[arg(long)]
    pub deletes: Option<Deletes>,
    /// How long history is kept, such as 30d, 12h or forever [default: 7d]
    #[arg(long, value_name = "DURATION")]
    pub keep: Option<Keep>,
    /// How changes are read from the server [default: auto]
    #[arg(long)]
    pub transport: Option<Transport>,
    /// What to do when the source cannot give the changes that follow the lake's position [default: stop]
    #[arg(long)]
    pub on_gap: Option<OnGap>,
    /// After an upgrade or another gap, go on without copying if the lake equals the source
    #[arg(long)]
    pub reattach: bool,
    #[command(flatten)]
    pub state: StateDir,
    /// What the slot is confirmed for while following [default: lake]
    #[arg(long)]
    pub confirm: Option<Confirm>,
    /// When the journal is synced to disk [default: normal]
    #[arg(long)]
    pub fsync: Option<Fsync>,
    /// The size of the journal at which reading waits for the lake [default: 1GB]
    #[arg(long, value_name = "SIZE")]
    pub journal_limit: Option<Size>,
    /// Serve Prometheus metrics at /metrics and a health check at /health, such as on 127.0.0.1:9187
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<Address>,
    #[arg(skip)]
    pub executors: Option<Arc<Executors>>,
    /// The names of the options on the command line, if a settings file has given others.
    #[arg(skip)]
    pub typed: Option<Vec<&'static str>>,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub throttle: Throttle,
    #[command(flatten)]
    pub report: Report,
}

fields!(SyncOptions {
    options: [
        database,
        base,
        keep_archive,
        copy_from,
        resync,
        strict,
        follow,
        interval,
        refresh_interval,
        batch_rows,
        max_file_size,
        formats,
        partition_by,
        deletes,
        keep,
        transport,
        on_gap,
        reattach,
        confirm,
        fsync,
        journal_limit,
        listen
    ],
    groups: [password, subscription, catalog_options, state, parallelism, throttle, report],
    other: [source, lake, executors, typed],
});

/// The Iceberg REST catalog that is to list a lake's tables.
#[derive(Args, Clone, Default)]
pub struct CatalogOptions {
    /// Also keep each table in this Iceberg REST catalog, or in none. Credentials come from PG_ARROW_CATALOG_TOKEN,
    /// or from PG_ARROW_CATALOG_CLIENT_ID and PG_ARROW_CATALOG_CLIENT_SECRET
    #[arg(long, value_name = "URL")]
    pub catalog: Option<String>,
    /// The warehouse to ask the catalog for
    #[arg(long, value_name = "NAME")]
    pub catalog_warehouse: Option<String>,
    /// The prefix of the catalog's paths, if it does not give one
    #[arg(long, value_name = "PREFIX")]
    pub catalog_prefix: Option<String>,
    /// The tables' namespace in the catalog [default: {schema}]
    #[arg(long, value_name = "NAME")]
    pub catalog_namespace: Option<String>,
    /// Sign requests to the catalog with AWS credentials, for this service, such as glue
    #[arg(long, value_name = "SERVICE")]
    pub catalog_sigv4: Option<String>,
    /// Accept a table location that the catalog chooses. Engines then need their own credentials for the lake
    #[arg(long)]
    pub catalog_any_location: bool,
}

fields!(CatalogOptions {
    options: [
        catalog,
        catalog_warehouse,
        catalog_prefix,
        catalog_namespace,
        catalog_sigv4,
        catalog_any_location
    ],
});

impl SyncOptions {
    /// The names of the options that are given, and not by a settings file.
    pub(super) fn stated(&self) -> Vec<&'static str> {
        let given = || self.names().into_iter().filter(|name| self.is_given(name)).collect();
        self.typed.clone().unwrap_or_else(given)
    }

    pub(super) fn format_choices(&self) -> FormatChoices {
        let given = self.catalog_options.clone();
        let catalog = CatalogChoices {
            catalog: given.catalog,
            catalog_warehouse: given.catalog_warehouse,
            catalog_prefix: given.catalog_prefix,
            catalog_namespace: given.catalog_namespace,
            catalog_sigv4: given.catalog_sigv4,
            catalog_any_location: given.catalog_any_location,
        };
        FormatChoices { formats: self.formats.clone(), catalog }
    }
}

impl CommandOptions for SyncOptions {
    fn note_typed(&mut self, typed: &Self) {
        self.typed = Some(typed.stated());
    }

    fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check_source(&self.source, Operation::Sync);
        found.check(&["listen", "confirm", "fsync", "journal-limit"], "--follow", || !self.follow);
        found.check(&["keep-archive"], "--base physical", || {
            self.base.as_deref() != Some(Path::new("physical"))
        });
        found.check(
            &[
                "catalog-warehouse",
                "catalog-prefix",
                "catalog-namespace",
                "catalog-sigv4",
                "catalog-any-location",
            ],
            "a catalog, and --catalog is none",
            || self.catalog_options.catalog.as_deref() == Some("none"),
        );
    }
}
