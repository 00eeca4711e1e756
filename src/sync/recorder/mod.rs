//! A follower's threads between the slot and the journal. They go on whatever the lake does.
//!
//! - `shared`: the state that they share with each other and with the engine.
//! - `recording`: starts and ends them.
//! - `appender`: appends what the feed brings, less what the `column_filter` withholds.
//! - `heartbeat`: asks the server whether its catalog is still the lake's, and marks the journal if so.
//!   It knows the journal's `audience`, without which the slot may be read in batches.
//! - `flusher`: syncs the journal, confirms the slot from it, and trims it.

mod appender;
mod audience;
mod column_filter;
mod flusher;
mod heartbeat;
mod recording;
mod shared;

pub(super) use column_filter::ColumnFilter;
pub(super) use recording::{Recording, RecordingSetup};
pub(super) use shared::{Instructions, Progress, Recorder, StableCatalog};
