//! Changes straight from a slot, with no lake.
//!
//! Reading:
//! - `attach`: takes hold of the slot, and creates it if need be.
//! - `reader`: reads it in sessions, and reconnects after an outage.
//! - `routes`: says which table each relation of the stream belongs to.
//! - `decode`: assembles the messages into transactions, and those into batches.
//! - `acknowledgements`: moves the slot for what the consumer has acknowledged.
//! - `note`: records on this host that the slot has passed WAL with no change in it.
//!
//! Finding the changes that send no rows:
//! - `watch`: compares each new catalog snapshot with what the slot knows.
//! - `known`: the tables as they were last seen.
//! - `unsent`: what may have changed between two versions of a table.
//! - `probe`: asks the server whether a table had rows.
//! - `gaps`: stop the stream until they are accepted.
//! - `recopy`: the `export` that makes up for a gap.
//!
//! Remembering from run to run:
//! - `memory`: the consumer's choices, the known tables, and the columns of the files so far.
//! - `forgotten`: refuses a run that cannot find that memory.

mod acknowledgements;
mod attach;
mod decode;
mod forgotten;
mod gaps;
mod known;
mod memory;
mod note;
mod probe;
mod reader;
mod recopy;
mod routes;
mod unsent;
mod watch;

pub use acknowledgements::Acknowledgements;
pub use attach::SlotFolder;
pub(super) use reader::stream;
