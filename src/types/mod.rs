//! The type mapping: PostgreSQL's values into Arrow, and back into PostgreSQL's text.
//!
//! - `pg_type`: [`PgType`] says what a column holds, and which Arrow type stands for it.
//! - `rows`, `buffers`, `binary_copy`: [`RowsBuilder`] collects values as Arrow columns.
//! - `from_binary`, `from_text`, `disk`: decode a value as it is sent, as it is printed, and as it lies in a
//!   page.
//! - `rescued`: keeps PostgreSQL's text for the values that do not fit.
//! - `print`, `cells`: make that text from the binary form, and from Arrow data.
//! - `rules`, `projection`: the user's choice of columns and types, and its application to rows.
//! - `cast`, `convert`, `native`: give one value, or a whole array, another type.
//! - `width`: chooses the decimal for a `numeric` that declares no precision.
//! - `datetime`, `interval`, `numeric`, `float`, `money`, `hex`, `vector`: one family of values each, in
//!   both directions.
//! - `literal`, `wire`: the text and the binary syntax of arrays, composites and ranges.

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
mod vector;
mod width;
mod wire;

pub use binary_copy::{CopyDecoder, skip_copy_header};
pub use cells::Cells;
pub use convert::convert;
pub use datetime::civil_from_days;
pub use float::print as print_float;
pub use hex::{parse_bytea, parse_hex, print_uuid};
pub use literal::{Place as LiteralPlace, enclose, map_parts, quote as quote_literal};
pub use money::MoneyFormat;
pub use numeric::print_stored as print_stored_numeric;
pub use pg_type::{Column, PgType, widens};
pub use print::value as print_binary;
pub use projection::{ColumnOptions, Projection};
pub use rows::{Rows, RowsBuilder};
pub use rules::{CastRule, ColumnRules};
pub use width::{Digits, NumericWidths, Width};
pub use wire::MAX_DIMENSIONS;
