//! TODO

mod retry;

pub use retry::{Backoff, is_passing};
