//! TODO

mod changes;
mod children;
mod exclusions;
mod following;
mod gaps;
mod scan;
mod stream;
mod tables;

pub use changes::{ChangesRequest, changes, projected, shape};
pub use exclusions::{request, require, require_tables};
pub use following::{LakeFollower, Stretch};
pub use gaps::{acceptable_gap, stop_at_gaps};
pub use scan::{choose, export, has_rescued, narrow, parts};
pub use stream::{follow_lake, stream_lake};
pub use tables::{Purpose, Readable, changes_reach, selected_tables, with_journal};
