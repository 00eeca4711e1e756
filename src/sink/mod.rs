//! TODO

mod export;
mod follow;
mod row_channel;

pub use export::export;
pub use follow::follow_changes;
pub use row_channel::{RowChannel, RowEvent, RowsHead};
