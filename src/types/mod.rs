//! The type mapping: PostgreSQL's values into Arrow, and back into PostgreSQL's text.
//!
//! [`PgType`] says what a column holds. [`RowsBuilder`] decodes cells `from_binary` or `from_text` into
//! `buffers`, and keeps the text of whatever did not fit, which `print` makes for a binary cell. [`Cells`] reads
//! Arrow data back. `rules` and `projection` apply the user's choice of columns and types, by way of `convert`, `cast`
//! and `native`. `width` chooses the decimal for a `numeric` that declares none.
//! `disk` reads values as they lie in pages. The other files each know one family of values, or one syntax, in both directions.

mod binary_copy;
mod buffers;
mod cast;
mod cells;
mod convert;
mod datetime;
pub mod disk;
mod float;
mod from_binary;
mod from_text;
mod hex;
mod interval;
mod literal;
mod money;
pub mod native;
mod numeric;
mod pg_type;
mod print;
mod projection;
pub mod rescued;
mod rows;
mod rules;
#[cfg(test)]
mod tests;
mod width;
mod wire;

pub use binary_copy::{CopyDecoder, skip_copy_header};
pub use cells::Cells;
pub use convert::convert;
pub use datetime::civil_from_days;
pub use hex::parse_bytea;
pub use literal::{enclose, map_parts};
pub use money::MoneyFormat;
pub use pg_type::{Column, PgType, widens};
pub use print::value as print_binary;
pub use projection::{ColumnOptions, Projection};
pub use rows::{Rows, RowsBuilder};
pub use rules::{CastRule, ColumnRules};
pub use width::{Digits, NumericWidths, Width};
