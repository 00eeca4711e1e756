//! Keeps long-running work going through outages. [`Transient`](crate::model::Transient) says which errors are one.
//!
//! - `service`: the reconnect loop, which runs one session of a [`Service`] after another.
//! - `backoff`: the growing pause between attempts, for that loop and for every other retry.

mod backoff;
mod service;

pub use backoff::Backoff;
pub use service::{Service, Supervisor, supervise};
