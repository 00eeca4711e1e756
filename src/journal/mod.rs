//! The journal: a local write-ahead log of the source's messages, between the socket and the lake.
//!
//! It is a row of `segment` files, each a chain of `frame`s. One `writer` appends to it, and any number of
//! `cursor`s read it meanwhile, each kept from losing its place by a `hold`. `recovery` finds where it ends.
//! A `spool` keeps messages that need not outlive the process.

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
pub use hold::Hold;
pub use recovery::Recovered;
pub use segment::JournalFolder;
pub use spool::{Scratch, Spool, push_record, records};
pub use writer::{Fsync, Journal};
