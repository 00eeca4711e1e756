//! Finds the rows that two sets of a table's files have in common, by digests of some columns.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, StringArray};
use hashbrown::HashMap;
use roaring::RoaringBitmap;

use super::pending_commit::PendingCommit;
use crate::lake::data_file::Projection;
use crate::lake::keys::KeyCoder;
use crate::model::Result;
use crate::types::{Column, PgType};

/// Rows of a table, by the number of their file.
pub(super) type RowSet = Vec<(u32, RoaringBitmap)>;

/// A 128-bit hash of some columns of a row.
pub(super) type Digest = [u64; 2];

/// Gives rows the same digest exactly when they are equal in some columns.
pub(super) struct Matcher<'a> {
    pending_commit: &'a PendingCommit,
    projection: Projection<'a>,
    coder: KeyCoder,
    hashers: [RandomState; 2],
}

impl<'a> Matcher<'a> {
    pub fn new(pending_commit: &'a PendingCommit, columns: &[usize]) -> Result<Self> {
        let schema_version = pending_commit.schema_version()?;
        Ok(Self {
            pending_commit,
            projection: Projection::with_rescued(schema_version, columns.iter().copied())?,
            coder: KeyCoder::new(schema_version, columns)?,
            hashers: [RandomState::new(), RandomState::new()],
        })
    }

    /// How many of the rows have each digest.
    pub fn count(&self, rows: &RowSet) -> Result<HashMap<Digest, u64>> {
        let mut counts = HashMap::new();
        self.select(rows, |digest| {
            *counts.entry(digest).or_default() += 1;
            false
        })?;
        Ok(counts)
    }

    /// The rows whose digest is `wanted`. It is asked about each row in order.
    pub fn select(&self, rows: &RowSet, mut wanted: impl FnMut(Digest) -> bool) -> Result<RowSet> {
        let PendingCommit { run, table, .. } = self.pending_commit;
        let width = self.projection.columns.len() - 1;
        let mut selected = RowSet::new();
        for (number, rows) in rows {
            let mut places = rows.iter();
            let mut found = RoaringBitmap::new();
            let file = run.file_cache.open(table, table.file(*number)?)?;
            file.read_all(&self.projection, Some(rows), |batch| {
                run.write_options.stop.check()?;
                let values = self.projection.columns.iter().zip(&batch.columns()[..width]);
                let values: Vec<_> = values
                    .map(|(&at, array)| comparable(&self.projection.schema_version.columns[at], array))
                    .collect();
                let encode = || self.coder.encode(&values, batch.column(width));
                let keys = (width > 0).then(encode).transpose()?;
                for (at, row) in (0..batch.num_rows()).zip(&mut places) {
                    let key = keys.as_ref().map_or(&[][..], |keys| keys.get(at));
                    if wanted(self.hashers.each_ref().map(|hasher| hasher.hash_one(key))) {
                        found.insert(row);
                    }
                }
                Ok(())
            })?;
            selected.extend((!found.is_empty()).then_some((*number, found)));
        }
        Ok(selected)
    }
}

/// Trims the trailing zeros of a `numeric` that has become text. It has them only if it has come from the source since.
fn comparable(column: &Column, values: &ArrayRef) -> ArrayRef {
    let Some(texts) = values.as_string_opt::<i32>().filter(|_| column.pg_type == PgType::Numeric) else {
        return Arc::clone(values);
    };
    fn trimmed(text: &str) -> &str {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }
    }
    Arc::new(texts.iter().map(|text| text.map(trimmed)).collect::<StringArray>())
}
