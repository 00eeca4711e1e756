//! What happens to a table besides changes of single rows: snapshots, truncation and new columns.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, UInt32Array, new_null_array};
use arrow_schema::DataType;
use arrow_select::take::take;
use roaring::RoaringBitmap;

use super::NewFile;
use super::matching::RowSet;
use super::old_rows::OldRows;
use super::pending_commit::{PendingCommit, Placement};
use crate::lake::data_file::Projection;
use crate::lake::deletion_vector::first_rows;
use crate::lake::schema_version::{SchemaVersion, change_batch};
use crate::lake::{DataFile, FileKind, Table};
use crate::model::change::after;
use crate::model::{Lsn, Op, Result, Stamp};
use crate::schema::{Attribute, SourceTable};
use crate::types::{Column, Rows, RowsBuilder, rescued};

impl PendingCommit {
    /// Takes on the columns of a snapshot at `position`, for the changes that came before it. The rows so far stay, and
    /// so do the columns that have been their key.
    pub fn adopt_snapshot_columns(&mut self, source: SourceTable, position: Lsn) {
        let Table { header, past, .. } = &self.table;
        let mut columns = source.columns();
        if let Some(schema_version) = header.schema_versions.last() {
            let keys: BTreeSet<usize> =
                past.keys.iter().filter_map(|&id| schema_version.position(id)).collect();
            let is_gone = |key: &&Column| {
                source.attributes.iter().chain(&source.excluded).all(|now| now.column.name != key.name)
            };
            columns.extend(keys.into_iter().map(|at| &schema_version.columns[at]).filter(is_gone).cloned());
        }
        self.await_snapshot(source, &columns, position);
    }

    fn await_snapshot(&mut self, source: SourceTable, columns: &[Column], position: Lsn) {
        self.begin_schema_version(SchemaVersion::for_snapshot(
            &self.table.header.schema_versions,
            columns,
            position,
        ));
        let header = &mut self.table.header;
        header.snapshotted.clear();
        header.copy = None;
        header.source = Some(source);
        header.unknown_until = header.unknown_until.max(position);
    }

    /// Starts the table afresh at `position`, to await a snapshot of each leaf of `source`. An append-only table keeps
    /// its rows.
    pub fn restart(&mut self, source: SourceTable, position: Lsn) -> Result<()> {
        self.flush(0)?;
        let columns = source.columns();
        self.await_snapshot(source, &columns, position);
        self.table.header.close_holes(position);
        self.clear_resnapshot_reason();
        let Table { header, past, files, .. } = &self.table;
        if header.is_append_only() {
            let is_outdated =
                |file: &DataFile| file.is_live() && file.schema_version != header.current_schema_version();
            return match files.values().any(is_outdated) {
                true => self.rewrite_all(FileKind::Carried, position, Ok),
                false => Ok(()),
            };
        }
        // Even if the lake has no rows, a consumer of the journal may have been given some.
        if !header.spans.is_empty() || past.count > 0 {
            self.truncate(Stamp { lsn: position, seq: -1, commit: None })?;
        }
        Ok(())
    }

    /// Gives the columns their names in `source`. It comes before a snapshot, which knows columns by name alone.
    pub fn rename_columns(&mut self, source: &SourceTable, position: Lsn) -> Result<()> {
        let header = &self.table.header;
        let Some(old) = header.source.as_ref().filter(|old| old.oid == source.oid) else { return Ok(()) };
        let schema_version = self.schema_version()?;
        let renamed = |(at, was): (usize, &Attribute)| {
            let name = source.attribute(was.number)?.column.name.clone();
            Some((at, Column { name, ..schema_version.columns[at].clone() }))
        };
        let (places, columns): (Vec<usize>, Vec<Column>) =
            old.attributes.iter().enumerate().filter_map(renamed).unzip();
        if places.iter().zip(&columns).any(|(&at, column)| schema_version.columns[at].name != column.name) {
            self.begin_schema_version(SchemaVersion::after(
                &header.schema_versions,
                columns,
                position,
                |_, at| Some(places[at]),
            ));
        }
        Ok(())
    }

    /// Copies another table's rows of the leaf, as of `position`. They are not changes, and only serve lookups.
    pub fn borrow_rows(&mut self, lender: &mut Self, leaf: u32, position: Lsn) -> Result<()> {
        let rows = lender.live_rows(leaf)?;
        let schema_version = self.schema_version()?;
        let as_ours = SchemaVersion::for_snapshot(
            &lender.table.header.schema_versions,
            &schema_version.columns,
            position,
        );
        let files = self
            .spec(schema_version, FileKind::Carried)
            .write(|write| lender.read(&as_ours, &rows, write))?;
        for (number, _) in self.live_rows(leaf)? {
            self.update_liveness(number, |liveness| liveness.retired = Some(position));
        }
        self.add_at(files, FileKind::Carried, leaf, position)
    }

    fn begin_schema_version(&mut self, schema_version: SchemaVersion) {
        let schema_versions = &mut self.table.header.schema_versions;
        if schema_versions
            .last()
            .is_none_or(|old| old.columns != schema_version.columns || old.ids != schema_version.ids)
        {
            schema_versions.push(schema_version);
        }
    }

    /// Adds a leaf's snapshot. The copier has chosen field ids by the schema versions that there were when it began. If
    /// those ids have become wrong, the files are discarded and the leaf still awaits its snapshot.
    pub fn add_snapshot(&mut self, leaf: u32, position: Lsn, files: Vec<NewFile>) -> Result<()> {
        self.table.header.close_window(leaf);
        let ids = &self.schema_version()?.ids;
        let fits =
            |file: &NewFile| file.ids == *ids || (file.superseded.is_some() && ids.starts_with(&file.ids));
        if !files.iter().all(fits) {
            return files.into_iter().try_for_each(|file| file.discard(&self.run));
        }
        match self.table.header.is_append_only() {
            true => self.merge_snapshot(leaf, position, files)?,
            false => self.add_base(files, leaf, position)?,
        }
        let header = &mut self.table.header;
        header.snapshotted.insert(leaf, position);
        header.unknown_until = header.unknown_until.max(position);
        Ok(())
    }

    /// Adds files whose rows all count from `position`.
    pub(super) fn add_at(
        &mut self,
        files: Vec<NewFile>,
        kind: FileKind,
        leaf: u32,
        position: Lsn,
    ) -> Result<()> {
        let key = self.ids(&self.table.header.key_of(leaf))?;
        self.add(files, &Placement { kind, leaf, key, first: (position, 0), last: position });
        Ok(())
    }

    /// The ids of the current columns at these places.
    pub(super) fn ids(&self, columns: &[usize]) -> Result<Vec<u32>> {
        self.schema_version()
            .map(|schema_version| columns.iter().map(|&column| schema_version.ids[column]).collect())
    }

    /// Ends every row of the table with one `T`.
    pub fn truncate(&mut self, stamp: Stamp) -> Result<()> {
        self.flush(0)?;
        self.retire(stamp.lsn);
        let schema_version = self.schema_version()?;
        let nulls = schema_version
            .columns
            .iter()
            .map(|column| new_null_array(&column.pg_type.data_type(), 1))
            .collect();
        let row = change_batch(&schema_version.schema(), nulls, new_null_array(&DataType::Utf8, 1), |_| {
            (Op::Truncate, stamp)
        })?;
        let files = self.spec(schema_version, FileKind::Changes).write(|write| write(&row))?;
        let placement = Placement {
            kind: FileKind::Changes,
            leaf: 0,
            key: Vec::new(),
            first: (stamp.lsn, stamp.seq),
            last: stamp.lsn,
        };
        self.add_changes(files, &placement, &[], RoaringBitmap::from([0]))
    }

    fn retire(&mut self, position: Lsn) {
        let standing =
            self.table.numbered().filter(|(_, file)| file.liveness.retired.is_none() && file.leaf != 0);
        for number in standing.map(|(number, _)| number).collect::<Vec<_>>() {
            self.update_liveness(number, |liveness| liveness.retired = Some(position));
        }
    }

    pub fn has_rows_of(&self, leaf: u32) -> bool {
        self.table.files.values().any(|file| file.leaf == leaf && file.is_live())
    }

    pub(super) fn live_leaves(&self) -> BTreeSet<u32> {
        self.table.files.values().filter(|file| file.is_live()).map(|file| file.leaf).collect()
    }

    pub(super) fn live_rows(&mut self, leaf: u32) -> Result<RowSet> {
        let live = self.table.numbered().filter(|(_, file)| file.leaf == leaf && file.is_live());
        self.live_rows_of(live.map(|(number, _)| number).collect())
    }

    pub(super) fn live_rows_of(&mut self, files: Vec<u32>) -> Result<RowSet> {
        let live_rows = |number| {
            Ok((number, first_rows(self.table.file(number)?.rows) - &*self.deletion_vector(number)?))
        };
        files.into_iter().map(live_rows).collect()
    }

    fn read(
        &self,
        schema_version: &SchemaVersion,
        rows: &RowSet,
        mut each: impl FnMut(&RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let projection = Projection::all(schema_version);
        rows.iter().try_for_each(|(number, rows)| {
            let file = self.run.file_cache.open(&self.table, self.table.file(*number)?)?;
            file.read_all(&projection, Some(rows), |batch| each(&batch))
        })
    }

    /// Writes rows again, with the present columns.
    pub(super) fn rewrite(
        &self,
        kind: FileKind,
        rows: &RowSet,
        alter: impl Fn(RecordBatch) -> Result<RecordBatch>,
    ) -> Result<Vec<NewFile>> {
        let schema_version = self.schema_version()?;
        self.spec(schema_version, kind)
            .write(|write| self.read(schema_version, rows, |batch| write(&alter(batch.clone())?)))
    }

    /// Puts new files in the place of all live files at `position`: as a snapshot behind a `T`, or as carried rows.
    fn rewrite_all(
        &mut self,
        kind: FileKind,
        position: Lsn,
        alter: impl Fn(RecordBatch) -> Result<RecordBatch>,
    ) -> Result<()> {
        let old = self.locate_old_rows();
        let is_old =
            |(number, _): &(u32, RoaringBitmap)| old.as_ref().is_some_and(|old| old.files.contains(number));
        let mut rewritten_old = Vec::new();
        let mut rewritten_new = Vec::new();
        for leaf in self.live_leaves() {
            let (old_rows, new_rows) = self.live_rows(leaf)?.into_iter().partition(is_old);
            for (rows, rewritten) in [(old_rows, &mut rewritten_old), (new_rows, &mut rewritten_new)] {
                if !RowSet::is_empty(&rows) {
                    rewritten.push((leaf, self.rewrite(kind, &rows, &alter)?));
                }
            }
        }
        match kind {
            FileKind::Base => self.truncate(Stamp { lsn: position, seq: -1, commit: None })?,
            _ => self.retire(position),
        }
        let first = self.table.past.count + 1;
        rewritten_old.into_iter().try_for_each(|(leaf, files)| self.add_at(files, kind, leaf, position))?;
        self.old_rows = old.map(|old| OldRows {
            files: (first..=self.table.past.count).collect(),
            are_changed: old.are_changed || kind == FileKind::Base,
        });
        rewritten_new.into_iter().try_for_each(|(leaf, files)| self.add_at(files, kind, leaf, position))
    }

    /// Takes on a catalog entry whose columns hold the same values, such as an enum with one more label.
    pub fn adopt(&mut self, source: &SourceTable) {
        let header = &mut self.table.header;
        if let Some(current) = header.schema_versions.last_mut() {
            current.columns = source.columns();
        }
        header.source = Some(source.clone());
    }

    /// Takes on the columns of `source` at `position`, by rewriting the lake's own files if need be.
    ///
    /// `defaults` has, for some of the new columns, the text of what older rows hold there. With `reloads` the rows
    /// become a new snapshot, for the sake of whoever replays the changes.
    pub fn evolve(
        &mut self,
        source: &SourceTable,
        position: Lsn,
        defaults: &[(usize, String)],
        reloads: bool,
    ) -> Result<()> {
        self.flush(0)?;
        let old_schema_version = self.schema_version()?.clone();
        let old_source = self.table.header.source.replace(source.clone());
        self.begin_schema_version(SchemaVersion::after(
            &self.table.header.schema_versions,
            source.columns(),
            position,
            |_, at| old_source.as_ref()?.position(source.attributes[at].number),
        ));
        let schema_version = self.schema_version()?.clone();
        let old_schema = old_schema_version.schema();
        let schema = schema_version.schema();
        let still_readable = |(id, old): (&u32, &arrow_schema::FieldRef)| {
            schema_version
                .position(*id)
                .map(|at| schema.field(at))
                .is_some_and(|new| new.name() == old.name() && new.data_type() == old.data_type())
        };
        if !reloads && old_schema_version.ids.iter().zip(old_schema.fields()).all(still_readable) {
            return Ok(());
        }

        if !reloads {
            return self.rewrite_all(FileKind::Carried, position, Ok);
        }
        let filler = Filler::new(&schema_version, defaults, position)?;
        if self.run.write_options.strict {
            rescued::refuse_unless_widened(&filler.values.rescued, &schema_version.columns, &source.name)?;
        }
        self.rewrite_all(FileKind::Base, position, |batch| filler.fill(batch))
    }
}

/// Gives old rows the defaults of new columns, and makes them the rows of a new snapshot.
pub(super) struct Filler<'a> {
    schema_version: &'a SchemaVersion,
    columns: Vec<usize>,
    pub values: Rows,
    position: Lsn,
}

impl<'a> Filler<'a> {
    pub fn new(
        schema_version: &'a SchemaVersion,
        defaults: &[(usize, String)],
        position: Lsn,
    ) -> Result<Self> {
        let columns: Vec<usize> = defaults.iter().map(|(column, _)| *column).collect();
        let mut values = RowsBuilder::new(
            &columns.iter().map(|&column| schema_version.columns[column].clone()).collect::<Vec<_>>(),
        );
        defaults.iter().enumerate().try_for_each(|(at, (_, text))| values.push_text(at, text.as_bytes()))?;
        values.end_row();
        Ok(Self { schema_version, columns, values: values.finish()?, position })
    }

    pub fn fill(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let every_row = UInt32Array::from_value(0, batch.num_rows());
        let mut columns = batch.columns()[..self.schema_version.columns.len()].to_vec();
        for (&column, value) in self.columns.iter().zip(&self.values.columns) {
            columns[column] = take(value, &every_row, None)?;
        }
        let mut texts: ArrayRef = Arc::clone(batch.column(self.schema_version.change_column(after::RESCUED)));
        let more = if self.columns.is_empty() {
            Default::default()
        } else {
            rescued::texts(&self.values.rescued, 0)?
        };
        if !more.is_empty() {
            texts = rescued::column(batch.num_rows(), |row| {
                Ok(rescued::texts(&texts, row)?.into_iter().chain(more.clone()).collect())
            })?;
        }
        change_batch(&batch.schema(), columns, texts, |_| {
            (Op::Read, Stamp { lsn: self.position, seq: 0, commit: None })
        })
    }
}
