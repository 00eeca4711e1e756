//! Turns changes and snapshots into the lake's next commit.
//!
//! The writer:
//! - `writer` holds a `pending_commit` for each table, in one of the `folders`. `run` names its files, and `files`
//!   writes them.
//! - `commit` appends the log entry, `fencing` keeps other writers out, and `sweep` removes what dead runs have left.
//! - `publish` brings Delta and Iceberg up to the log. `patrol` looks for other programs' commits, and `vacuumed` for
//!   the files that those have deleted.
//!
//! The path of a change:
//! - `push` adds it to a `change_buffer`, and `flush` writes that as a change file.
//! - `lookup` finds the row version that it replaces: in its batch by `key_stacks`, or by a `file_search`, which uses
//!   a `bloom_filter` or the `key_index`.
//! - `fill` adds unchanged TOAST values, `generate` adds generated columns, and `labels` checks enum labels.
//! - `parked` stores the messages that wait for a snapshot.
//!
//! Changes of a whole table:
//! - `reshape`: snapshots, truncation and new columns. `old_rows` keeps a migration's rewrite apart from new rows.
//! - `chunks` makes one snapshot of the files that were read in several.
//! - `remove_leaf` ends a partition's rows, and `append_only` merges a snapshot into rows that must stay. Both use
//!   `matching`.
//! - `correct` lends a leaf's rows to a comparison with the source, and takes the differences.
//! - `widen` gives a decimal more places. `exclude` removes excluded columns from halted tables.
//!
//! Compaction:
//! - `tiers` picks the files, `compact` merges them, and `sort` orders their rows.
//! - `arrange` rewrites the files that do not fit the layout.

mod append_only;
mod arrange;
mod bloom_filter;
mod change_buffer;
mod chunks;
mod commit;
mod compact;
mod correct;
mod exclude;
mod fencing;
mod file_search;
mod files;
mod fill;
mod flush;
mod folders;
mod generate;
mod key_index;
mod key_stacks;
mod labels;
mod lookup;
mod matching;
mod old_rows;
mod parked;
mod patrol;
mod pending_commit;
mod publish;
mod push;
mod remove_leaf;
mod reshape;
mod run;
mod sort;
mod sweep;
mod tiers;
mod vacuumed;
mod widen;
mod writer;

pub use change_buffer::{CellMapping, ChangeBuffer};
pub use chunks::{ChunkMerger, ChunkedLeaf, encode_keys};
pub use compact::{Merge, Merged};
pub use correct::LeafRows;
pub use files::{NewFile, SnapshotFiles, WrittenParts};
pub use pending_commit::{ApplyDepth, PendingCommit};
pub(super) use run::RunFile;
pub use run::{Run, WriteOptions};
pub use writer::Writer;
