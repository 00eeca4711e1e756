//! Keeps PostgreSQL's tables as Arrow and Parquet, exact at every transaction.
//!
//! Each layer uses only those before it: `model`, `types`, `store`, `journal`, `output`, `server`,
//! `physical`, `lake`, `archive`, `jobs`, `cli`.

mod archive;
mod cli;
mod jobs;
mod journal;
mod lake;
mod model;
mod output;
mod physical;
mod server;
mod store;
mod types;

#[doc(hidden)]
pub use cli::main;
