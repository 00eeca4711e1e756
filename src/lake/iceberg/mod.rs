//! Publishes each table as an Iceberg table of format version 2 or 3, over the same data files as Delta.
//!
//! - `publish` brings the tables up to a lake commit, as often as `pace` allows, and records their `versions`.
//! - `head` finds a table's newest metadata file in its `folder`, and writes the next. `foreign` judges another
//!   program's.
//! - `snapshot` works out each `manifest` from the lake's `changes`. Manifests are `avro` files of `records`.
//! - `deletes` in version 2, and `vectors` in version 3, say which rows are dead.
//! - `metadata` lists the snapshots, each with a `summary`, and has the table's `description`, `schema` and partition
//!   `spec`.
//! - `catalog` keeps a REST catalog up to date.
//! - `expire` removes old versions, and `audit` checks every version.
//!
//! A metadata file is created once, by whichever writer comes first, and later only loses snapshots. All other files
//! but the version hint are named for their content. So whoever repeats a dead run's work writes the same files, and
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
pub use versions::Version;
