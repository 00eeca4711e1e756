//! The lake: tables as Parquet files with masks, under one commit log.
//!
//! `open` reads the `state`, which is what the log adds up to, made of a `table` each and its `schema_version`s of columns. `write` turns changes
//! into the next entry, `read` gives rows and changes at any position that `history` can resolve, and `delta`
//! and `iceberg` show each table to readers of those `formats`, with `stats` for each file. `data_file`, `deletion_vector`,
//! `links` and `transactions` each know one kind of file, and `audit` checks them all. The state keeps no history:
//! `recall` reads that back as far as the `horizon`, which `expiry` moves on. The `layout` says how rows are spread
//! over files, by `partition` for one. A `fault` says what the lake lacks of that which was asked for.

mod audit;
mod data_file;
mod deletion_vector;
mod delta;
mod entry;
mod escaping;
mod exclusions;
mod expiry;
mod fault;
mod fetch;
mod file_metadata;
mod foreign_comment;
mod formats;
mod gather;
mod header;
mod history;
mod horizon;
mod iceberg;
mod keys;
mod layout;
mod links;
mod metadata;
mod numbers;
mod open;
mod partition;
mod read;
mod recall;
mod schema_version;
mod state;
mod state_dir;
mod stats;
mod table;
mod transactions;
mod wanted;
mod write;

pub use crate::types::widens;
pub use audit::{Audit, Unpublished, audit};
pub use entry::{Commit, Entry, Totals};
pub use expiry::Expiry;
pub use fault::{CatalogFaults, Fault, FaultKind};
pub use file_metadata::{DataFile, FileKind};
pub use formats::{FormatChoices, FormatList, Formats, location};
pub use header::{Halt, Header, Span};
pub use horizon::Horizon;
pub use iceberg::CatalogChoices;
pub use keys::KeyCoder;
pub use layout::{Deletes, LayoutRules};
pub use metadata::{Confirm, Gap, LakeMetadata};
pub use open::Lake;
pub use partition::PartitionRule;
pub use read::{ChangeReader, RowReader, RowSplit, with_before};
pub use schema_version::{SchemaVersion, change_batch};
#[cfg(test)]
pub use state::LakeState;
pub use state_dir::StateDir;
pub use table::Table;
pub use write::{
    ApplyDepth, CellMapping, ChangeBuffer, Merge, Merged, NewFile, PendingCommit, Run, SnapshotFiles,
    WriteOptions, Writer,
};

use crate::types::rescued;

/// The folder of everything that is not for other programs to read.
const PRIVATE: &str = "_pg_arrow";
pub use write::ForeignWatch;
