//! The journal: a local write-ahead log of the source's messages, between the socket and the lake.
//!
//! - `segment`: its files, each a chain of `frame`s.
//! - `writer`: appends to it, syncs it and trims it.
//! - `cursor`: reads it meanwhile, in any process. A `hold` keeps a reader's segments from being trimmed.
//! - `recovery`: finds where it ends after a crash.
//! - `spool`: keeps messages that need not outlive the process.

mod cursor;
mod frame;
mod hold;
mod recovery;
mod segment;
mod spool;
#[cfg(test)]
mod tests;
mod writer;

pub use cursor::JournalCursor;
pub use frame::{Frame, Mark};
pub use hold::{Hold, Lagging};
pub use recovery::Recovered;
pub use segment::JournalFolder;
pub use spool::{Scratch, Spool, push_record, records};
pub use writer::{Fsync, Journal};
