//! A `numeric` without a usable precision is an exact decimal.

mod lakes;
mod outputs;

use crate::harness::*;

/// A table of about 20 MB, so that what is added to it comes after the rows that choose a schema.
const LARGE: &str = "CREATE TABLE large (filler text, total numeric, until date);
                     ALTER TABLE large SET (autovacuum_enabled = off);
                     INSERT INTO large SELECT repeat('x', 1000), n / 4.0, '2024-01-01' FROM generate_series(1, 20000) n";

/// DuckDB's type for each column of a query.
#[track_caller]
fn types(query: &str) -> Vec<String> {
    duckdb(&format!("SELECT column_type FROM (DESCRIBE {query})")).concat()
}

#[track_caller]
fn file_types(path: &str) -> Vec<String> {
    types(&format!("FROM '{path}'"))
}
