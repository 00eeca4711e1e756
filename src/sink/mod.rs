//! Where rows and changes go. Any source joins any sink; `output` does the encoding, and `exported` is the report.
//!
//! Rows:
//! - `export`: into the files of OUT.
//! - `row_channel`: to a library's consumer.
//!
//! Changes:
//! - `delivery`: picks the sink that OUT calls for, and moves a slot for what has become durable.
//! - `files`: one file, or a folder with a file for each table, published when the range ends.
//! - `series`: a folder that position-named files are added to.
//! - `pipe`: standard output or a named pipe.
//! - `channel`: to a library's consumer.
//!
//! What the sinks of changes share:
//! - `windows`: how far a sink has whole transactions.
//! - `file_set`: files that are published together, each written by a `table_file`.
//! - `decimals`: chooses the type of a `numeric` that has no usable precision.
//! - `widen`: rewrites a folder's earlier files when that type widens.

mod channel;
mod decimals;
mod delivery;
mod export;
mod exported;
mod file_set;
mod files;
mod pipe;
mod row_channel;
mod series;
mod table_file;
mod widen;
mod windows;

pub use channel::{ChangeChannel, ChangeEvent};
pub use delivery::deliver_changes;
pub use export::export;
pub use exported::Exported;
pub use row_channel::{RowChannel, RowEvent, RowsHead};
