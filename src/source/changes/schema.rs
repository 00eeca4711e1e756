//! The columns of one table's changes: as its source decodes them, and as the projection gives them to a sink.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, RecordBatch, StructArray, new_null_array};
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef};

use crate::model::change::{self, BEFORE, UNCHANGED, after};
use crate::model::{Result, TableName, UniqueNames};
use crate::output::Layout;
use crate::types::{Column, ColumnOptions, PgType, Projection, Width, convert, rescued, widens};

/// The column that can follow those of every change.
#[derive(Clone, Copy, PartialEq)]
pub enum ExtraColumn {
    /// `_before`, from a lake or from files.
    Before,
    /// `_unchanged`, from a slot.
    Unchanged,
}

/// A table, with the columns that some of its changes have.
pub struct ChangeSchema {
    pub name: TableName,
    /// The table's columns as the source decodes them.
    pub decoded_columns: Vec<Column>,
    /// Those columns, the change columns and the extra one. `--net` works on batches of this schema.
    pub decoded: SchemaRef,
    /// What a sink gets.
    pub layout: Layout,
    pub(super) extra: Option<ExtraColumn>,
    projection: Projection,
}

impl ChangeSchema {
    /// `projection` must be one of `columns`.
    pub(in crate::source) fn new(
        name: &TableName,
        columns: Vec<Column>,
        projection: Projection,
        extra: Option<ExtraColumn>,
    ) -> Self {
        let names = Self::field_names(columns.iter().map(|column| &column.name), extra);
        Self::with_field_names(name, columns, &names, projection, extra)
    }

    /// For columns from which `column_options` have yet to choose.
    pub(in crate::source) fn projected(
        name: &TableName,
        columns: Vec<Column>,
        column_options: &ColumnOptions,
        before: bool,
    ) -> Result<Self> {
        let projection = Projection::new(column_options, name, &columns)?;
        Ok(Self::new(name, columns, projection, before.then_some(ExtraColumn::Before)))
    }

    fn with_field_names(
        name: &TableName,
        columns: Vec<Column>,
        names: &[String],
        projection: Projection,
        extra: Option<ExtraColumn>,
    ) -> Self {
        let decoded = columns.iter().zip(names).map(|(column, name)| column.field().with_name(name));
        let layout =
            Layout { columns: projection.columns.clone(), schema: schema(projection.fields(names), extra) };
        Self {
            name: name.clone(),
            decoded: schema(decoded.collect(), extra),
            decoded_columns: columns,
            layout,
            extra,
            projection,
        }
    }

    /// The names of a table's columns in a batch, where they must differ from the change columns.
    pub(in crate::source) fn field_names<'a>(
        names: impl Iterator<Item = &'a String>,
        extra: Option<ExtraColumn>,
    ) -> Vec<String> {
        let unchanged = (extra == Some(ExtraColumn::Unchanged)).then_some(UNCHANGED);
        let mut unique = UniqueNames::besides(change::RESERVED.into_iter().chain(unchanged));
        unique.claim_all(&names.collect::<Vec<_>>())
    }

    /// The decoded schema up to `_rescued`.
    pub(in crate::source) fn decoded_without_extra(&self) -> SchemaRef {
        let fields = self.decoded.fields();
        Arc::new(Schema::new(&fields[..fields.len() - usize::from(self.extra.is_some())]))
    }

    /// For a lake, which has chosen the types of its numerics already.
    pub(in crate::source) fn with_settled_numerics(mut self) -> Self {
        self.projection.numerics.clear();
        self
    }

    /// The places in the layout of the numerics that are still strings, and whose width the sink chooses.
    pub fn open_numerics(&self) -> &[usize] {
        &self.projection.numerics
    }

    /// The step that takes this layout's batches, and gives the named columns their widths.
    pub fn with_widths(&self, widths: &BTreeMap<String, Width>) -> Self {
        let Layout { columns, schema } = &self.layout;
        let names: Vec<_> =
            schema.fields()[..columns.len()].iter().map(|field| field.name().clone()).collect();
        let projection = self.projection.then_widths(widths);
        Self::with_field_names(&self.name, columns.clone(), &names, projection, self.extra)
    }

    /// Turns a decoded batch into one of the layout.
    pub fn project(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let (own, ours) = batch.columns().split_at(self.decoded_columns.len());
        let mut ours = ours.to_vec();
        let mut columns = self.projection.apply(own, &mut ours[after::RESCUED], "")?;
        let last_type = self.layout.schema.fields().last().map(|field| field.data_type());
        if let ([.., rescued, before], Some(DataType::Struct(fields))) = (&mut ours[..], last_type) {
            let arrays =
                self.projection.apply(before.as_struct().columns(), rescued, &format!("{BEFORE}."))?;
            *before = Arc::new(StructArray::try_new(fields.clone(), arrays, before.nulls().cloned())?);
        }
        self.projection.check(&ours[after::RESCUED])?;
        columns.extend(ours);
        Ok(RecordBatch::try_new(Arc::clone(&self.layout.schema), columns)?)
    }

    /// The `_lsn` of each row of a projected batch.
    pub fn positions<'a>(&self, batch: &'a RecordBatch) -> &'a [i64] {
        batch.column(self.layout.columns.len() + after::LSN).as_primitive::<Int64Type>().values()
    }

    /// The `_seq` of each row of a projected batch.
    pub fn sequence_numbers<'a>(&self, batch: &'a RecordBatch) -> &'a [i64] {
        batch.column(self.layout.columns.len() + after::SEQ).as_primitive::<Int64Type>().values()
    }

    /// The `_rescued` column of a projected batch.
    pub fn rescued<'a>(&self, batch: &'a RecordBatch) -> &'a ArrayRef {
        batch.column(self.layout.columns.len() + after::RESCUED)
    }
}

fn schema(own: Vec<Field>, extra: Option<ExtraColumn>) -> SchemaRef {
    let extra = extra.map(|extra| match extra {
        ExtraColumn::Before => Field::new_struct(BEFORE, own.clone(), true),
        ExtraColumn::Unchanged => Field::new(UNCHANGED, PgType::text_array().data_type(), true),
    });
    let fields = own.into_iter().map(Arc::new).chain(change::fields()).chain(extra.map(Arc::new));
    Arc::new(Schema::new(fields.collect::<Vec<FieldRef>>()))
}

/// Gives rows of the columns `from` the columns `to`, which their table has later. `origin` says where in `from` each
/// of those was. A value that its new type cannot hold goes into `rescued`.
pub fn conform(
    arrays: &[ArrayRef],
    rescued: &mut ArrayRef,
    from: &[Column],
    to: &[Column],
    origin: impl Fn(usize) -> Option<usize>,
) -> Result<Vec<ArrayRef>> {
    let mut names = Vec::new();
    let mut columns = Vec::new();
    for (at, now) in to.iter().enumerate() {
        let data_type = now.pg_type.data_type();
        let Some(earlier) = origin(at) else {
            columns.push(new_null_array(&data_type, rescued.len()));
            continue;
        };
        let was = &from[earlier];
        names.push((was.name.clone(), now.name.clone()));
        columns.push(match widens(was, now) {
            true => arrow_cast::cast(&arrays[earlier], &data_type)?,
            false => convert(was, now, &arrays[earlier], rescued, &was.name)?,
        });
    }
    *rescued = rescued::rename(rescued, &names)?;
    Ok(columns)
}
