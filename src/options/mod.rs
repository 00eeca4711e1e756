//! TODO

mod ineffective;
mod settings_file;
mod shared;
mod values;

pub use ineffective::Invocation;
pub use settings_file::{PER_TABLE, PER_TABLE_KEYS, arguments, options};
pub use shared::{
    Columns, Parallelism, Password, StateDir, Subscription, SyncOptions, Tables, default_jobs, endpoint,
};
pub use values::{duration, max_lag, size};
