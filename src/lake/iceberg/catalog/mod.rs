//! Keeps the lake's tables in an Iceberg REST catalog.
//!
//! The catalog is told only of what is in the lake already, so it can be down for any time.
//!
//! - `settings`: which catalog, and under which names.
//! - `announce` gives each new version to the `worker`, which has a thread of its own.
//! - `listed`: a table as the catalog has it. `history`: the same table as the lake has it.
//! - `table` compares the two, and sends each `commit` that is due, with the `comments` of both sides.
//! - `location` creates a table around the lake's files, and keeps it there.
//! - `client` makes the requests, with `credentials` from the environment.

mod announce;
mod client;
mod comments;
mod commit;
mod credentials;
mod history;
mod listed;
mod location;
mod settings;
mod table;
mod worker;

pub use announce::Catalog;
pub use settings::{CatalogChoices, CatalogSettings};
