//! Keeps one type for a numeric in all files of a folder, by rewriting the earlier ones when it widens.
//!
//! A reader of the whole folder would otherwise round the wider files: DuckDB takes the first file's type, and with
//! `union_by_name` the lesser scale. A rewritten file keeps its name and its values.

use std::io::Cursor;
use std::sync::Arc;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_ipc::reader::FileReader;
use arrow_schema::{DataType, FieldRef, Schema};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::model::change::BEFORE;
use crate::model::{Context, Error, Lsn, Result, Stop, TableName};
use crate::output::{
    BATCH_ROWS, Format, Layout, Manifest, OutputTable, Sink, Target, WrittenTable, file_stem,
};
use crate::store::Store;
use crate::types::Width;
use crate::types::rescued::cast_to_text;

/// A column whose numerics need a wider type than its table's earlier files have.
pub(super) struct Widening {
    pub table: TableName,
    pub column: String,
    pub width: Width,
    pub was: Width,
    field: FieldRef,
}

impl Widening {
    /// Compares a file with the `earlier` ones, whose widths become its own.
    pub fn find(table: &TableName, layout: &Layout, earlier: &mut WrittenTable) -> Vec<Self> {
        let mut found = Vec::new();
        for (column, field) in layout.columns.iter().zip(layout.schema.fields()) {
            let Some(width) = column.pg_type.width() else { continue };
            let known = earlier.widths.entry(column.name.clone()).or_insert(width);
            if width > *known {
                let was = std::mem::replace(known, width);
                found.push(Self {
                    table: table.clone(),
                    column: column.name.clone(),
                    width,
                    was,
                    field: field.clone(),
                });
            }
        }
        found
    }

    /// Rewrites the table's files in the folder that have a narrower type. Text formats have none.
    pub fn apply(&self, folder: &Target, stop: &Stop) -> Result<()> {
        let format = folder.style.format;
        let Some(store) = folder.folder_store().filter(|_| !format.is_text()) else { return Ok(()) };
        let prefix = format!("{}.", file_stem(&self.table));
        let suffix = format!(".{}", format.extension());
        let mut names = store.list("")?;
        names.retain(|name| name.starts_with(&prefix) && name.ends_with(&suffix));
        // The first file decides a reader's type, so it goes first.
        names.sort();
        for name in names {
            match self.rewrite(folder, &store, &name, stop) {
                // The consumer has taken it meanwhile.
                Err(_) if !store.exists(&name)? => {}
                outcome => outcome.context(|| format!("cannot widen {} in {name}", self.column))?,
            }
        }
        Ok(())
    }

    fn rewrite(&self, folder: &Target, store: &Store, name: &str, stop: &Stop) -> Result<()> {
        let reader = open(store, name, folder.style.format)?;
        let old = reader.schema();
        let fields: Vec<_> = old.fields().iter().map(|field| self.widen_column(field)).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, old.metadata().clone()));
        let Some(target) = folder.file_in_folder(name).filter(|_| schema != old) else { return Ok(()) };
        let mut staging = target.stage()?;
        let layout = Layout { columns: Vec::new(), schema: Arc::clone(&schema) };
        let sink = Sink::new(layout, target.style, staging.files(&self.table), 1, stop);
        let mut part = sink.part(0);
        let exact = CastOptions { safe: false, ..CastOptions::default() };
        for batch in reader {
            stop.check()?;
            let batch = batch?;
            let cast = batch.columns().iter().zip(schema.fields());
            let cast = cast.map(|(array, field)| cast_with_options(array, field.data_type(), &exact));
            let columns = cast.collect::<Result<Vec<_>, _>>().map_err(|error| {
                let way_out =
                    format!("Nothing is lost. Go on with {}.", cast_to_text(&self.table, &self.column));
                Error::refused_from(error).hint(way_out)
            })?;
            part.write(&RecordBatch::try_new(Arc::clone(&schema), columns)?)?;
        }
        part.finish()?;
        let table = OutputTable::new(self.table.to_string(), sink.into_destination().written);
        if store.exists(name)? {
            staging.publish(&Manifest::new(None, Lsn::default(), vec![table]))
        } else {
            Ok(())
        }
    }

    fn widen_column(&self, field: &FieldRef) -> FieldRef {
        match field.data_type() {
            DataType::Struct(own) if field.name() == BEFORE => {
                with_type(field, DataType::Struct(own.iter().map(|field| self.widen_column(field)).collect()))
            }
            _ if field.name() == self.field.name() => widened(field, &self.field),
            _ => Arc::clone(field),
        }
    }
}

fn open(store: &Store, name: &str, format: Format) -> Result<Box<dyn RecordBatchReader>> {
    Ok(match format {
        Format::Parquet => Box::new(
            ParquetRecordBatchReaderBuilder::try_new(store.open(name)?)?
                .with_batch_size(BATCH_ROWS)
                .build()?,
        ),
        _ => Box::new(FileReader::try_new(Cursor::new(store.get(name)?.unwrap_or_default()), None)?),
    })
}

fn with_type(field: &FieldRef, data_type: DataType) -> FieldRef {
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// `old`, with the type of `new` wherever that holds more digits.
fn widened(old: &FieldRef, new: &FieldRef) -> FieldRef {
    use DataType::{Decimal128, List, Struct, Utf8};
    let data_type = match (old.data_type(), new.data_type()) {
        (Decimal128(_, scale), wider @ Decimal128(_, more)) if more > scale => wider.clone(),
        (Decimal128(..), Utf8) => Utf8,
        (List(old), List(new)) => List(widened(old, new)),
        (Struct(old), Struct(new)) => {
            let widen = |old: &FieldRef| {
                new.find(old.name()).map_or_else(|| old.clone(), |(_, new)| widened(old, new))
            };
            Struct(old.iter().map(widen).collect())
        }
        (same, _) => same.clone(),
    };
    with_type(old, data_type)
}
