//! TODO

mod retry;

pub use retry::{Pause, is_passing};
