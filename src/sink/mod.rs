//! TODO

mod follow;

pub use follow::follow_changes;
