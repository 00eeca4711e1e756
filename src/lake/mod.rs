//! The lake: tables as Parquet files with deletion vectors, under one commit log, and published as Delta and Iceberg.
//!
//! The log and its sum:
//! - `open`: a [`Lake`], read from its log.
//! - `entry`: one commit. `state`: what the entries add up to. `metadata`: the source and the settings.
//! - `table`, `header`, `schema_version`, `file_metadata`: what the log says of a table, its columns and its files.
//! - `partial_copy`: what it says of a copy that is under way.
//! - `layout`, `partition`, `formats`, `escaping`: how rows are spread over files, and in which formats they are
//!   published.
//! - `comparisons`: how far a table that is kept by comparison is known.
//! - `fault`: what the lake lacks of what was asked for. `exclusions`: the excluded columns that halted tables still
//!   have.
//!
//! Kinds of files:
//! - `data_file` reads rows, `gather` reads them by address, and `fetch` plans a bucket's requests for both.
//! - `deletion_vector`, `links`, `transactions`: the side files. `numbers` encodes the last two.
//! - `stats`: a file's column statistics. `keys`: key columns as comparable bytes.
//! - `state_dir`: the folder on this host. `wanted`: a request to the running sync.
//!
//! Work on a lake:
//! - `write` turns changes into the next entry, and `read` gives rows and changes at a position.
//! - `history` resolves a point to a position, and `recall` reads an earlier state back from the log.
//! - `horizon`: where kept history starts. `expiry` moves the horizon on, and removes what lies before it.
//! - `delta` and `iceberg` publish the tables, and keep each `foreign_comment`.
//! - `audit` checks every file.

mod audit;
mod comparisons;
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
mod partial_copy;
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

pub use audit::{Audit, Unpublished, audit};
pub use comparisons::{ComparedLeaf, Comparison, Comparisons, RecentRows, ServerMoment};
pub use entry::{Commit, Entry, Totals};
pub use expiry::Expiry;
pub use fault::{CatalogFaults, Fault, FaultKind};
pub use file_metadata::{DataFile, FileKind};
pub use formats::{FormatChoices, FormatList, Formats, location};
pub use header::{Halt, Header, PostponedMigration, Span};
pub use history::Resolved;
pub use horizon::Horizon;
pub use iceberg::{CatalogChoices, Version as IcebergVersion};
pub use keys::KeyCoder;
pub use layout::{Deletes, LayoutRules};
pub use metadata::{Confirm, Gap, LakeMetadata};
pub use open::Lake;
pub use partial_copy::{ChangePlace, Chunk, CopyProgress, HeapPage, PartialCopy, Window};
pub use partition::PartitionRule;
pub use read::{ChangeReader, RowReader, RowSplit, with_before};
pub use schema_version::{SchemaVersion, change_batch};
#[cfg(test)]
pub use state::LakeState;
pub use state_dir::StateDir;
pub use table::Table;
pub use write::{
    ApplyDepth, CellMapping, ChangeBuffer, ChunkMerger, ChunkedLeaf, LeafRows, Merge, Merged, NewFile,
    PendingCommit, Run, SnapshotFiles, WriteOptions, Writer, WrittenParts, encode_keys,
};

use crate::types::rescued;

/// The folder for all that other programs are not meant to read.
const PRIVATE: &str = "_pg_arrow";
