//! Reads a table: its `rows` at a position, or its `changes` between two, which `merge` puts in order and `net`
//! boils down to one for each key.

mod changes;
mod merge;
mod net;
mod rows;

pub use changes::{ChangeReader, with_before};
pub use rows::{Portion, RowReader};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;

use super::data_file::{Projection, Shelf};
use super::{DataFile, Table};
use crate::model::change::after;
use crate::model::{Lsn, Result};

/// How many rows at the start of a file count at `position`.
fn rows_up_to(shelf: &Shelf, table: &Table, file: &DataFile, position: Lsn) -> Result<u32> {
    if position < file.first.0 {
        return Ok(0);
    }
    if position >= file.last {
        return Ok(file.rows);
    }
    let era = table.header.era(file.era)?;
    let mut rows = 0;
    shelf.open(table, file)?.read_all(&Projection::new(era, [era.ours(after::LSN)])?, None, |batch| {
        rows += batch
            .column(0)
            .as_primitive::<Int64Type>()
            .values()
            .partition_point(|&lsn| lsn <= position.column()) as u32;
        Ok(())
    })?;
    Ok(rows)
}
