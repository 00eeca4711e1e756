//! Keeps long-running work going through outages. [`Transient`](crate::model::Transient) says which errors are one.
//!
//! - `service`: the reconnect loop, which runs one session of a [`Service`] after another.
//! - `backoff`: the growing pause between attempts, for that loop and for every other retry.

mod backoff;
mod service;

pub use backoff::Backoff;
pub use service::{Service, Supervisor, supervise};

/// Goes once its callers use `Error::is_outage`.
pub fn is_passing(error: &crate::model::Error, has_worked: bool) -> bool {
    error.is_outage(has_worked)
}
