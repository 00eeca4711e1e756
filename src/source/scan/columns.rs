//! The schema of an output, and the step that puts rows into it.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field, Schema, SchemaRef};

use crate::model::change::RESCUED;
use crate::model::{Lsn, Result, UniqueNames};
use crate::output::{Format, Layout};
use crate::types::Projection;

/// The table's columns, and then `_rescued` if it is asked for.
pub(super) fn layout(projection: &Projection, format: Format, with_rescued: bool) -> Layout {
    let columns = &projection.columns;
    let mut names: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    if !matches!(format, Format::Csv | Format::ExcelCsv) {
        names = UniqueNames::besides(with_rescued.then_some(RESCUED)).claim_all(&names);
    }
    let own = columns.iter().zip(names).map(|(column, name)| projection.field(column).with_name(name));
    let rescued = with_rescued.then(|| Field::new(RESCUED, DataType::Utf8, true));
    Layout {
        columns: columns.to_vec(),
        schema: Arc::new(Schema::new(own.chain(rescued).collect::<Vec<_>>())),
    }
}

/// The schema with the positions of its output as metadata.
pub fn with_positions(schema: &Schema, base: Lsn, target: Lsn) -> SchemaRef {
    let positions =
        [("base_lsn", base), ("target_lsn", target)].map(|(key, lsn)| (key.to_owned(), lsn.to_string()));
    Arc::new(schema.clone().with_metadata(HashMap::from(positions)))
}

/// Applies a projection. `columns` ends with `_rescued`, and so does the result.
pub fn projected(projection: &Projection, columns: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    let Some((rescued, own)) = columns.split_last() else { return Ok(Vec::new()) };
    let mut rescued = Arc::clone(rescued);
    let mut columns = projection.apply(own, &mut rescued, "")?;
    projection.check(&rescued)?;
    columns.push(rescued);
    Ok(columns)
}

/// How many rows have a rescued value, given the `_rescued` column.
pub fn rescued_rows(rescued: Option<&ArrayRef>) -> u64 {
    rescued.map_or(0, |column| (column.len() - column.null_count()) as u64)
}
