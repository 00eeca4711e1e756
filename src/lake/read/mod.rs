//! Reads a table of the lake.
//!
//! - `rows`: its rows at a position.
//! - `changes`: its changes between two positions.
//! - `merge`: puts the changes of several files in order.

mod changes;
mod merge;
mod rows;

pub use changes::{ChangeReader, with_before};
pub use rows::{RowReader, RowSplit};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;

use super::data_file::{FileCache, Projection};
use super::schema_version::SchemaVersion;
use super::{DataFile, Table};
use crate::model::change::after;
use crate::model::{Description, Lsn, Result};

/// The table's description for the rows of some files, from `position` on. It has no key unless that names one row there.
fn describe<'a>(
    table: &Table,
    schema_version: &SchemaVersion,
    position: Lsn,
    mut files: impl Iterator<Item = &'a DataFile>,
) -> Description {
    let mut description = table.header.description_in(schema_version);
    // A key's value that had to be rescued is NULL.
    let may_lack_key = |file: &DataFile| {
        let Some(own) = table.header.schema_versions.get(file.schema_version).filter(|_| file.rescued > 0)
        else {
            return false;
        };
        let key = (0..schema_version.columns.len())
            .filter(|&at| description.key.contains(&schema_version.columns[at].name));
        key.filter_map(|at| own.position_of(schema_version, at))
            .any(|at| file.stats.iter().find(|stats| stats.column == at).is_none_or(|stats| stats.nulls > 0))
    };
    if table.header.key_since > Some(position) || files.any(may_lack_key) {
        description.key.clear();
    }
    description
}

/// How many rows at the start of a file count at `position`.
fn rows_up_to(file_cache: &FileCache, table: &Table, file: &DataFile, position: Lsn) -> Result<u32> {
    if position < file.first.0 {
        return Ok(0);
    }
    if position >= file.last {
        return Ok(file.rows);
    }
    let schema_version = table.header.schema_version(file.schema_version)?;
    let mut rows = 0;
    file_cache.open(table, file)?.read_all(
        &Projection::new(schema_version, [schema_version.change_column(after::LSN)])?,
        None,
        |batch| {
            rows += batch
                .column(0)
                .as_primitive::<Int64Type>()
                .values()
                .partition_point(|&lsn| lsn <= position.column()) as u32;
            Ok(())
        },
    )?;
    Ok(rows)
}
