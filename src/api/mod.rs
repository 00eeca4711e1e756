//! The public Rust API, on which the Python package is built.
//!
//! - `rows`, `changes`, `sync`: the builders of the three calls.
//! - `deltas`: the stream of changes.
//! - `point`, `error`: the points that callers give, and the error that they get.
//! - `worker`: runs a call on a thread of its own, so that any executor can await it.

mod changes;
mod deltas;
mod error;
mod point;
mod rows;
mod sync;
pub(crate) mod worker;

pub use changes::{Changes, changes};
pub use deltas::{Delta, Deltas};
pub use error::{Error, Result};
pub use rows::{Read, Rows, read, read_query};
pub use sync::{SyncJob, sync};
pub(crate) use sync::{run_sync, warn_of_rescues};

fn strings(texts: impl IntoIterator<Item = impl Into<String>>) -> impl Iterator<Item = String> {
    texts.into_iter().map(Into::into)
}
