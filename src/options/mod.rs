//! TODO

mod ineffective;
mod shared;
mod values;

pub use ineffective::Invocation;
pub use shared::{
    Columns, Parallelism, Password, StateDir, Subscription, SyncOptions, Tables, default_jobs, endpoint,
};
pub use values::{duration, max_lag, size};
