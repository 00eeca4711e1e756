//! Turns changes and bases into the lake's next commit.
//!
//! A `writer` has a `draft` of each table. A draft collects `pending` changes, and when it flushes them, `lookup`
//! finds, through a `sieve`, the versions that they replace and `fill` and `generate` the values that they lack. `reshape` has what a draft does
//! without changes: bases, truncation, new columns. `compact` merges files, in the order that `sort` gives.
//! A `run` names its `files`, so that `sweep` knows what a
//! dead one left.

mod compact;
mod draft;
mod files;
mod fill;
mod generate;
mod labels;
mod lookup;
mod pending;
mod reshape;
mod run;
mod sieve;
mod sort;
mod sweep;
mod writer;

pub use compact::{Merge, Merged};
pub use draft::{Depth, Draft};
pub use files::{BaseFiles, NewFile};
pub use pending::Shape;
pub use run::{Intake, Run};
pub use writer::Writer;
