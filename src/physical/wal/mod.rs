//! The write-ahead log.
//!
//! The `decoder` takes bytes in the `format` of a cluster, checks each `page`, and gives out each `record`, whose
//! `body` has blocks, each perhaps with an `image`. An `event` is what a record means for the cluster as a whole.
//! A `scan` feeds the decoder from a source, such as a `folder` of segments, where it takes a look at the `tail` to
//! tell the end from damage. Each `segment` file is found in one of its `places`.
//! `search` finds the position of a transaction or a time.
//! `compose` makes the few records that a restore needs.

mod body;
mod compose;
mod decoder;
mod event;
mod folder;
mod format;
mod image;
mod names;
mod page;
mod places;
mod record;
mod scan;
mod search;
mod segment;
mod tail;
#[cfg(test)]
mod tests;

pub use body::{Block, Body, Fork, RelFileLocator};
pub use compose::{blank, end_of_recovery};
pub use decoder::Decoder;
pub use event::{Ending, Event};
pub use folder::WalFolder;
pub use format::{SegmentName, WalFormat};
pub use image::Compression;
pub use names::Kind;
pub use places::WalPlaces;
pub use record::Record;
pub use scan::{Scanned, WalSource, entry_before, scan};
pub use search::{BaseSpan, OpenWal, TimeScan, WalSearch};
pub use segment::WalFile;
