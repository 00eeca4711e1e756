//! What a sync is asked to do.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::snapshot::Executors;
use crate::journal::Fsync;
use crate::lake::{Confirm, Deletes, FormatChoices, PartitionRule};
use crate::model::{Keep, Pattern};
use crate::postgres::{Endpoint, Transport};
use crate::source::server::SubscriptionChoices;
use crate::store::Store;

/// The options of one run, from a server or from an [`ArchiveSource`]. For each that is `None`, a lake goes by what
/// it remembers.
pub struct SyncRequest<Source = Endpoint> {
    pub source: Source,
    pub lake: Store,
    pub choices: SubscriptionChoices,
    pub max_file_bytes: Option<u64>,
    pub formats: FormatChoices,
    pub partition_by: Option<Vec<PartitionRule>>,
    pub deletes: Option<Deletes>,
    pub keep: Option<Keep>,
    /// Commit at the first transaction boundary after this many changes.
    pub batch_rows: Option<u64>,
    /// The tables that are to be copied again.
    pub resync: Vec<Pattern>,
    /// Where the initial snapshots come from, unless from `COPY`.
    pub base: Option<BaseSource>,
    /// A replica of the source, from which the tables with keys are copied.
    pub copy_from: Option<Endpoint>,
    /// Other processes that do the scanning.
    pub executors: Option<Arc<Executors>>,
    pub strict: bool,
    pub follow: bool,
    /// The time between commits while following or copying.
    pub interval: Duration,
    /// A table that is kept by comparison is compared at least this often.
    pub refresh_interval: Duration,
    pub transport: Transport,
    pub state_dir: Option<PathBuf>,
    pub journal: JournalSettings,
    pub on_gap: OnGap,
    /// Goes on after a gap with the tables that equal the source's.
    pub reattach: bool,
    /// Where metrics and the health check are served.
    pub listen: Option<SocketAddr>,
    /// The names of the options that are neither a default nor from a settings file, with `_` between words.
    pub stated: Vec<&'static str>,
}

/// An archive that feeds a lake.
pub struct ArchiveSource {
    pub store: Store,
    pub database: Option<String>,
}

/// `--base`: the physical backup that the initial snapshots are read from.
#[derive(Clone)]
pub enum BaseSource {
    /// A backup is taken, and kept there if a place is given.
    Backup(Option<Store>),
    Archive(Store),
}

/// How a follower keeps its journal.
#[derive(Clone, Copy, Default)]
pub struct JournalSettings {
    pub fsync: Fsync,
    pub confirm: Confirm,
    /// The size at which the slot is no longer read.
    pub limit: u64,
}

/// What to do when the source cannot give the changes that follow the lake's position.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum OnGap {
    #[default]
    Stop,
    Resync,
}
