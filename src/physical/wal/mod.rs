//! The write-ahead log.
//!
//! Parsing:
//!
//! - `format`, `page`: how WAL is cut into segments and pages.
//! - `decoder`: turns bytes into checked records.
//! - `record`, `body`, `image`, `names`: a record's header, its blocks, their page images, and its kind.
//! - `event`: what a record means for the cluster as a whole.
//!
//! Reading:
//!
//! - `scan`: feeds the decoder from a [`WalSource`].
//! - `folder`, `places`, `segment`: the source for segment files, where they are found, and one such file.
//! - `tail`: distinguishes the end of the WAL from damage.
//!
//! Writing:
//!
//! - `compose`: the few records that a restore needs.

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
pub use compose::{Promotion, blank, end_of_recovery};
pub use decoder::Decoder;
pub use event::{Event, TransactionEnd};
pub use folder::WalFolder;
pub use format::{SegmentName, WalFormat};
pub use image::Compression;
pub use names::RecordKind;
pub use places::WalPlaces;
pub use record::Record;
pub use scan::{Scanned, WalSource, entry_before, scan};
pub use search::{BaseSpan, OpenWal, TimeScan, WalSearch};
pub use segment::WalFile;
