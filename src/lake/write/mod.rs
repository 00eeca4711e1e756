//! Turns changes and bases into the lake's next commit.
//!
//! A `writer` has a `pending_commit` of each table. A pending commit collects `pending` changes, and when it flushes them, `lookup`
//! finds the versions that they replace, through a `bloom_filter` or a `key_index`, and `fill` and `generate` the values
//! that they lack. `reshape` has what a pending commit does without changes: bases, truncation, new columns. `remove_leaf` ends a
//! partition's rows, and `append_only` merges a base into rows that must stay, both by `matching` rows. `widen` gives a decimal more
//! places when a value needs them. `parked` stores
//! the messages that wait for a base. `compact` merges
//! the files that `tiers` picks, in the order that `sort` gives, and `arrange` those that do not fit the layout.
//! `commit` keeps such rewrites apart from changes of rows, as `old_rows` does for a migration, and `restored`
//! deals with other writers of Delta tables.
//! A `run` names its `files`, so that `sweep` knows what a dead one left.

mod append_only;
mod arrange;
mod bloom_filter;
mod change_buffer;
mod commit;
mod compact;
mod exclude;
mod fencing;
mod files;
mod fill;
mod flush;
mod generate;
mod key_index;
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
pub use compact::{Merge, Merged};
pub use files::{NewFile, SnapshotFiles};
pub use patrol::ForeignWatch;
pub use pending_commit::{ApplyDepth, PendingCommit};
pub(super) use run::RunFile;
pub use run::{Run, WriteOptions};
pub use writer::Writer;
