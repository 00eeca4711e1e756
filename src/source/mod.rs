//! Where rows and changes come from: a server, a lake, or PostgreSQL's own files.
//!
//! - `open`: [`Source`], which names any of them, and opens it.
//! - `kind`: tells which kind of source a location holds.
//! - `capabilities`: which options each kind takes.
//! - `point`, `bare_number`: a point in history as callers write it, and the check that it is unambiguous.
//! - `scan`: the rows of any source at a point, as splits.
//! - `changes`: the changes of any source, as one stream.
//! - `server`, `slot`, `lake`, `physical`: what is particular to each kind.

mod bare_number;
mod capabilities;
pub mod changes;
mod kind;
pub mod lake;
mod open;
pub mod physical;
mod point;
pub mod scan;
pub mod server;
pub mod slot;

pub use capabilities::{Operation, Refusal};
pub use kind::archive_at;
pub use open::{Opened, Source, refuse_connection_string, store};
pub use point::Point;
pub use scan::{ScanOptions, SchemaChoice, rescued_rows};
