//! TODO

mod diff;

pub use diff::{Evidence, Migration, SchemaDiff, diff_table};
