//! The changes of a table between two positions.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StructArray};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, Fields, Schema, SchemaRef};
use roaring::RoaringBitmap;

use super::merge::{Merge, Merged};
use super::net::Net;
use super::rows_up_to;
use crate::lake::data_file::{Projection, Shelf};
use crate::lake::gather::gather;
use crate::lake::table::Address;
use crate::lake::{Era, FileKind, Lake, Table, mask, rescued};
use crate::model::change::{BEFORE, after};
use crate::model::{Lsn, Result};

pub struct ChangeReader<'a> {
    shelf: Shelf,
    table: &'a Table,
    era: &'a Era,
    files: BTreeMap<u32, RoaringBitmap>,
    before: bool,
    /// The table had other columns at the start of the range.
    pub schema_changed: bool,
}

impl<'a> ChangeReader<'a> {
    /// With no `from`, the changes start with the rows of a base. `before` adds `_before`.
    pub fn new(lake: &Lake, table: &'a Table, from: Option<Lsn>, to: Lsn, before: bool) -> Result<Self> {
        let (shelf, from) = (Shelf::new(&lake.store, true), from.unwrap_or_default());
        let mut files = BTreeMap::new();
        for (number, file) in table.numbered().filter(|(_, file)| file.kind != FileKind::Carried) {
            let mut rows = RoaringBitmap::new();
            rows.insert_range(rows_up_to(&shelf, table, file, from)?..rows_up_to(&shelf, table, file, to)?);
            if file.restated {
                rows -= mask::read(&lake.store, table, file)?;
            }
            if !rows.is_empty() {
                files.insert(number, rows);
            }
        }
        let era = table.header.era_at(to);
        Ok(Self {
            shelf,
            table,
            era: table.header.era(era)?,
            files,
            before,
            schema_changed: table.header.era_at(from) != era,
        })
    }

    pub fn rows(&self) -> u64 {
        self.files.values().map(RoaringBitmap::len).sum()
    }

    pub fn era(&self) -> &Era {
        self.era
    }

    fn schema(&self) -> SchemaRef {
        let before =
            self.before.then(|| Arc::new(Field::new(BEFORE, DataType::Struct(self.own_fields()), true)));
        Arc::new(Schema::new(self.era.schema().fields().iter().cloned().chain(before).collect::<Fields>()))
    }

    fn own_fields(&self) -> Fields {
        self.era.schema().fields()[..self.era.columns.len()].into()
    }

    /// With `net`, each key has one row at most.
    pub fn read(&self, net: bool, mut each: impl FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let net = net.then(|| Net::new(&self.shelf, self.table, self.era, &self.files)).transpose()?;
        let (projection, schema) = (Projection::all(self.era), self.schema());
        let files = net.as_ref().map_or(&self.files, |net| &net.kept);
        Merge {
            shelf: &self.shelf,
            table: self.table,
            projection: &projection,
            files,
            with_links: self.before,
        }
        .run(|merged| {
            let merged = match &net {
                Some(net) => net.restate(self.era, merged)?,
                None => merged,
            };
            if self.before { self.add_before(&schema, &merged, &mut each) } else { each(merged.batch) }
        })
    }

    fn add_before(
        &self,
        schema: &SchemaRef,
        merged: &Merged,
        each: &mut impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (count, at) = (self.era.columns.len(), self.era.ours(after::RESCUED));
        gather(
            &self.shelf,
            self.table,
            &Projection::with_rescued(self.era, 0..count)?,
            &merged.links,
            |rows, old| {
                let mut columns = merged.batch.slice(rows.start, rows.len()).columns().to_vec();
                if rescued::any(old.column(count)) {
                    columns[at] = rescued::column(rows.len(), |row| {
                        let before = rescued::texts(old.column(count), row)?
                            .into_iter()
                            .map(|(name, text)| (format!("{BEFORE}.{name}"), text));
                        Ok(rescued::texts(&columns[at], row)?.into_iter().chain(before).collect())
                    })?;
                }
                let present: NullBuffer =
                    merged.links[rows].iter().map(|&link| link != Address::NONE).collect();
                columns.push(Arc::new(StructArray::try_new(
                    self.own_fields(),
                    old.columns()[..count].to_vec(),
                    Some(present),
                )?) as ArrayRef);
                each(RecordBatch::try_new(Arc::clone(schema), columns)?)
            },
        )
    }
}
