//! Keeps PostgreSQL's tables as Arrow and Parquet, exact at every transaction.
//!
//! - [`read`] gives a table's rows at a point, and [`read_query`] the result of a `SELECT`.
//! - [`changes`] gives what has happened to tables, as a stream of [`Delta`]s that end where transactions do.
//! - [`sync`] keeps a lake that Delta and Iceberg readers open.
//!
//! Each takes a [`Source`]: a server, a lake, or an archive or a backup of PostgreSQL's own files.
//!
//! The work is done on threads of its own, so any executor can await it, and none is blocked. Streams read only a
//! little ahead of their consumer, and dropping a stream or a future stops its work and loses nothing. Warnings are
//! [`tracing`] events.

// Each module uses only those before it: model, supervisor, types, store, journal, output, schema, postgres, physical,
// lake, monitor, archive, apply, source, sink, verify, sync, admin, options, api, and then cli and python.
#![warn(missing_docs)]
#![cfg_attr(
    not(feature = "python"),
    allow(dead_code, unused_imports, reason = "some code serves only the Spark connector")
)]

mod admin;
mod api;
mod apply;
mod archive;
mod cli;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod journal;
mod lake;
mod model;
mod monitor;
mod options;
mod output;
mod physical;
mod postgres;
#[cfg(feature = "python")]
mod python;
mod schema;
mod sink;
mod source;
mod store;
mod supervisor;
mod sync;
mod types;
mod verify;

pub use crate::source::{Point, Source};
pub use crate::sync::SyncReport;
pub use api::{Changes, Delta, Deltas, Error, Read, Result, Rows, SyncJob, changes, read, read_query, sync};
#[doc(hidden)]
pub use cli::main;
pub use lake::{Fault, FaultKind};
pub use model::{ErrorKind, Lsn, ParseLsnError, TableName};
pub use output::{LeftOutTable, OutputGap as Gap};
pub use {arrow_array, arrow_schema};
