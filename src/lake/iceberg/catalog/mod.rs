//! Keeps the lake's tables in an Iceberg REST catalog, as its `settings` say.
//!
//! The catalog is only told of what is in the lake already, so it can be down for any time. The writer has it
//! `announce`d to a `worker`, which commits each `table` through a `client`, with `credentials` from the environment.

mod announce;
mod client;
mod credentials;
mod settings;
mod table;
mod worker;

pub use announce::Catalog;
pub use settings::{CatalogChoices, CatalogSettings};
