//! Reads a database's catalog from its own pages.
//!
//! - `bootstrap`: the fixed layouts of the three catalogs through which the others are found.
//! - `reader`: reads any other catalog by the names of its columns.
//! - `relations`, `comments`, `types`: the user's tables with their keys and comments, and their types.
//! - `forms`: how each type's stored values are read.
//! - `formatter`, `keywords`, `references`, `money`: prints names, types, `reg*` values and money as a server
//!   does.
//! - `definitions`: views and functions, which are read only if something is excluded.
//! - `virtual_columns`: the expressions of the columns that are not stored.
//! - `tables`: [`DiskCatalog`], which holds all of that and builds each table's decoder.

mod bootstrap;
mod comments;
mod definitions;
mod formatter;
mod forms;
mod keywords;
mod money;
mod reader;
mod references;
mod relations;
mod tables;
mod types;
mod virtual_columns;

pub use bootstrap::{Class, ClassRow, Database, Heaps, databases};
pub use definitions::read_definitions;
pub use tables::DiskCatalog;
