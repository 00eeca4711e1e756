//! Ends the rows of a leaf, each with a `D`: it has been truncated, or has left its table.

use std::sync::Arc;

use arrow_array::{RecordBatch, new_null_array};
use roaring::RoaringBitmap;

use super::matching::{Matcher, RowSet};
use super::pending_commit::{PendingCommit, Placement};
use crate::lake::FileKind;
use crate::lake::data_file::Projection;
use crate::lake::deletion_vector::first_rows;
use crate::lake::schema_version::change_batch;
use crate::lake::table::Address;
use crate::model::{Lsn, Op, Result, Stamp};
use crate::types::rescued;

/// A `_seq` above that of any change in a transaction.
const AFTER_TRANSACTION: i64 = 1 << 62;

impl PendingCommit {
    /// Ends every row of one leaf with a `D` of its own, from `stamp` on, and says how many there were.
    /// With no `key`, each has the whole row.
    pub fn empty_leaf(&mut self, leaf: u32, key: &[usize], stamp: Stamp) -> Result<i64> {
        self.flush_leaf(leaf)?;
        let rows = self.live_rows(leaf)?;
        self.replace_rows(rows, key, Op::Delete, stamp)
    }

    /// Empties a leaf that has left the table at some moment up to `stamp`, and says how many changes that makes.
    ///
    /// A key can have turned up in another leaf since that moment. A consumer would take this leaf's changes of that key
    /// for the other's, so the other's row is given once more, as a `U`.
    pub fn remove_leaf(&mut self, leaf: u32, key: &[usize], stamp: Stamp) -> Result<i64> {
        self.flush(0)?;
        let deleted = self.empty_leaf(leaf, key, stamp)?;
        let mut changed = RowSet::new();
        let mut others = Vec::new();
        for (number, file) in self.table.numbered().filter(|(number, _)| self.is_staged(*number)) {
            if file.leaf == leaf && file.kind == FileKind::Changes {
                changed.push((number, first_rows(file.rows)));
            } else if file.is_live() {
                others.push(number);
            }
        }
        if key.is_empty() || changed.is_empty() || others.is_empty() {
            return Ok(deleted);
        }
        let others = self.live_rows_of(others)?;
        let matcher = Matcher::new(self, key)?;
        let mut shared = matcher.count(&others)?;
        matcher.select(&changed, |digest| shared.get_mut(&digest).map(std::mem::take).is_some())?;
        let again = matcher.select(&others, |digest| shared.get(&digest) == Some(&0))?;
        let next = Stamp { seq: stamp.seq + deleted, ..stamp };
        Ok(deleted + self.replace_rows(again, key, Op::Update, next)?)
    }

    /// The stamp for changes that no transaction sent, after all that the pending commits have at `position`.
    pub fn stamp_after(pending_commits: &[Self], position: Lsn) -> Stamp {
        let staged = pending_commits.iter().flat_map(Self::staged).filter(|file| file.first.0 == position);
        let seq = staged.map(|file| file.first.1 + i64::from(file.rows)).fold(AFTER_TRANSACTION, i64::max);
        Stamp { lsn: position, seq, commit: None }
    }

    /// Writes one change for each of the rows, made of that row, and says how many. A `D` has only the `key`.
    fn replace_rows(&mut self, rows: RowSet, key: &[usize], op: Op, mut stamp: Stamp) -> Result<i64> {
        let schema_version = self.schema_version()?.clone();
        let start = stamp.seq;
        let schema = schema_version.schema();
        let is_kept = |column: &usize| op.is_row() || key.is_empty() || key.contains(column);
        let kept: Vec<usize> = (0..schema_version.columns.len()).filter(is_kept).collect();
        let names: Vec<_> = kept
            .iter()
            .map(|&column| {
                (schema_version.columns[column].name.clone(), schema_version.columns[column].name.clone())
            })
            .collect();
        let projection = Projection::with_rescued(&schema_version, kept.iter().copied())?;
        for (number, rows) in rows {
            let file = self.run.file_cache.open(&self.table, self.table.file(number)?)?;
            let placement = Placement {
                kind: FileKind::Changes,
                leaf: file.file.leaf,
                key: self.ids(key)?,
                first: (stamp.lsn, stamp.seq),
                last: stamp.lsn,
            };
            let files = self.spec(&schema_version, FileKind::Changes).write(|write| {
                file.read_all(&projection, Some(&rows), |old: RecordBatch| {
                    let column = |at: usize| match kept.binary_search(&at) {
                        Ok(read) => Arc::clone(old.column(read)),
                        Err(_) => new_null_array(schema.field(at).data_type(), old.num_rows()),
                    };
                    let columns = (0..schema_version.columns.len()).map(column).collect();
                    let texts = rescued::rename(old.column(kept.len()), &names)?;
                    write(&change_batch(&schema, columns, texts, |row| {
                        (op, Stamp { seq: stamp.seq + row as i64, ..stamp })
                    })?)?;
                    stamp.seq += old.num_rows() as i64;
                    Ok(())
                })
            })?;
            let links: Vec<Address> = rows.iter().map(|row| Address { file: number, row }).collect();
            let dead = if op.is_row() { RoaringBitmap::new() } else { first_rows(links.len() as u32) };
            self.add_changes(files, &placement, &links, dead)?;
            *self.deletion_vector(number)? |= rows;
            self.count_dead(number);
        }
        Ok(stamp.seq - start)
    }
}
