//! TODO

pub mod changes;
mod children;
mod exclusions;
mod gaps;
mod scan;
mod tables;

pub use exclusions::require_tables;
pub use scan::{choose, export, has_rescued, narrow, parts};
pub use tables::{Purpose, Readable, changes_reach, selected_tables, with_journal};
