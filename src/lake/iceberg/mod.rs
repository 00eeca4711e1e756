//! Shows each table to Iceberg readers, in format version 2 or 3 and over the files that Delta shows.
//!
//! - `publish` brings the tables up to a lake commit, as often as `pace` allows, and records their `versions`.
//! - `head` finds a table's newest file in its `folder`, deals with a `foreign` one, and writes the next.
//! - `snapshot` works out the `manifest`s from the lake's `changes`. They are `avro` files of `records`.
//! - `deletes` in version 2, and `vectors` in version 3, say which rows have died.
//! - `metadata` lists the snapshots, with the table's `description`, `schema` and partition `spec`.
//! - `catalog` tells a REST catalog, `audit` reads it all back, and `expire` removes old versions.
//!
//! A metadata file is created once, by whichever writer comes first, and later only loses snapshots. All other files
//! but the version hint are named for their content, so whoever repeats a dead run's work writes the same files, and
//! two writers never spoil each other's.

mod audit;
mod avro;
mod catalog;
mod changes;
mod deletes;
mod description;
mod expire;
mod folder;
mod foreign;
mod head;
mod manifest;
mod metadata;
mod pace;
mod publish;
mod records;
mod schema;
mod snapshot;
mod spec;
mod summary;
mod vectors;
mod versions;

pub(super) use audit::audit;
pub use catalog::{CatalogChoices, CatalogSettings};
pub(super) use expire::expire;
pub use publish::Publisher;
