//! What a sink of files or a pipe reports.

use crate::output::Manifest;

/// What a command has written.
pub struct Exported {
    pub manifest: Manifest,
    /// How many rows have a value that only `_rescued` holds.
    pub rescued_rows: u64,
}
