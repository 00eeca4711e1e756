//! Lends a leaf's rows to a comparison with the source, and takes the rows by which the two differ.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_select::filter::filter_record_batch;
use roaring::RoaringBitmap;

use super::Run;
use super::lookup::Batch;
use super::matching::RowSet;
use super::pending_commit::{PendingCommit, Placement};
use crate::lake::data_file::Projection;
use crate::lake::deletion_vector::first_rows;
use crate::lake::schema_version::change_batch;
use crate::lake::{FileKind, Table};
use crate::model::change::after;
use crate::model::{Error, Lsn, Op, Result, Stamp};
use crate::types::rescued;

/// The rows that a leaf had at one moment. Another thread can read them while the table goes on.
pub struct LeafRows {
    run: Arc<Run>,
    table: Arc<Table>,
    rows: RowSet,
}

impl LeafRows {
    pub fn count(&self) -> u64 {
        self.rows.iter().map(|(_, rows)| rows.len()).sum()
    }

    /// Hands over the wanted rows of the files that go past `after`, as their columns and then `_rescued`. `is_wanted`
    /// gets each row's position, and the transaction that inserted it unless a copy or a comparison has found it.
    pub fn read(
        &self,
        after: Lsn,
        mut is_wanted: impl FnMut(Lsn, Option<u64>) -> bool,
        mut each: impl FnMut(&[ArrayRef]) -> Result<()>,
    ) -> Result<()> {
        let header = &self.table.header;
        let schema_version = header.schema_version(header.current_schema_version())?;
        let width = schema_version.columns.len();
        let more =
            [after::RESCUED, after::LSN, after::XID].map(|column| schema_version.change_column(column));
        let projection = Projection::new(schema_version, (0..width).chain(more))?;
        for (number, rows) in &self.rows {
            let file = self.table.file(*number)?;
            if file.last <= after {
                continue;
            }
            self.run.file_cache.open(&self.table, file)?.read_all(&projection, Some(rows), |batch| {
                let positions = batch.column(width + 1).as_primitive::<Int64Type>().values();
                let xids = batch.column(width + 2).as_primitive::<Int64Type>();
                let wanted = positions.iter().zip(xids).map(|(&position, xid)| {
                    Some(is_wanted(Lsn::from_column(position), xid.map(i64::cast_unsigned)))
                });
                let wanted = filter_record_batch(&batch, &wanted.collect::<BooleanArray>())?;
                each(&wanted.columns()[..=width])
            })?;
        }
        Ok(())
    }
}

impl PendingCommit {
    /// The present rows of each of the leaves.
    pub fn lend_rows(&mut self, leaves: impl Iterator<Item = u32>) -> Result<Vec<LeafRows>> {
        self.flush(0)?;
        let table = Arc::new(self.table.clone());
        let lend = |leaf| {
            Ok(LeafRows {
                run: Arc::clone(&self.run),
                table: Arc::clone(&table),
                rows: self.live_rows(leaf)?,
            })
        };
        leaves.map(lend).collect()
    }

    /// Inserts the rows, or for each deletes one that equals it, from `stamp` on. They have the table's columns and
    /// then `_rescued`. Everything must have been flushed.
    pub fn correct(&mut self, leaf: u32, op: Op, rows: &RecordBatch, stamp: Stamp) -> Result<()> {
        let schema_version = self.schema_version()?.clone();
        let (texts, columns) =
            rows.columns().split_last().ok_or_else(|| Error::malformed("the rows lack _rescued"))?;
        if op.is_row() {
            if self.run.write_options.strict {
                rescued::refuse_unless_widened(texts, &schema_version.columns, &self.table.header.name)?;
            }
            for row in rescued::rows(texts) {
                self.rescued += rescued::texts(texts, row)?.len() as u64;
            }
        }
        let sought = Batch {
            leaf,
            number: self.table.past.count + 1,
            key: &Vec::from_iter(0..columns.len()),
            columns,
            rescued: texts,
            ops: &vec![op; rows.num_rows()],
            only: None,
        };
        let links = self.look_up(&schema_version, &sought)?;
        let changes = change_batch(&schema_version.schema(), columns.to_vec(), Arc::clone(texts), |row| {
            (op, Stamp { seq: stamp.seq + row as i64, ..stamp })
        })?;
        let files = self.spec(&schema_version, FileKind::Changes).write(|write| write(&changes))?;
        let placement = Placement {
            kind: FileKind::Changes,
            leaf,
            key: Vec::new(),
            first: (stamp.lsn, stamp.seq),
            last: stamp.lsn,
        };
        let dead = if op.is_row() { RoaringBitmap::new() } else { first_rows(links.len() as u32) };
        self.add_changes(files, &placement, &links, dead)
    }
}
