//! The library's public face, of which the command line and the Python package are users.
//!
//! A `source` gives `rows`, or `changes` as `deltas`, or feeds a `sync`. Each runs on a `worker` thread, so that any executor can
//! await it. `options`, the check for `idle` ones, `values`, `news` and a `point`, which may be a `bare_number`, are shared
//! with the command line.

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
