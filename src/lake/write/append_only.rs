//! Merges a new snapshot into an append-only table, which keeps the rows that the source has deleted.
//!
//! Such a table has no key, so a row of the snapshot stands for a row of the lake with the same values: in all columns,
//! or failing that, in the columns that no migration has touched. Only the rows that the lake did not have enter the
//! feed, as `R` rows, and there is no `T`.

use std::collections::BTreeSet;

use hashbrown::HashMap;

use super::NewFile;
use super::matching::{Digest, Matcher, RowSet};
use super::pending_commit::PendingCommit;
use crate::lake::FileKind;
use crate::model::{Lsn, Result};
use crate::schema::Attribute;

impl PendingCommit {
    /// Adds a leaf's snapshot, without the rows that the table has already.
    pub(super) fn merge_snapshot(&mut self, leaf: u32, position: Lsn, files: Vec<NewFile>) -> Result<()> {
        self.flush(0)?;
        // The rows of a leaf that has gone, or that has become a hypertable, may have been moved to this leaf.
        let is_gone = |other: &u32| {
            let now = self.table.header.source.as_ref().and_then(|source| source.leaves.get(other));
            now.is_none_or(|now| now.has_chunks && *other != leaf)
        };
        let gone: BTreeSet<u32> = self.live_leaves().into_iter().filter(is_gone).collect();
        let mut earlier = Vec::new();
        for other in [leaf].into_iter().chain(gone) {
            earlier.push((other, self.live_rows(other)?));
        }
        let first = self.table.past.count + 1;
        self.add_at(files, FileKind::Base, leaf, position)?;
        let mut copy = self.live_rows(leaf)?;
        copy.retain(|(number, _)| *number >= first);

        let mut unknown = copy.clone();
        let mut superseded = RowSet::new();
        for (other, rows) in earlier {
            let mut kept = rows.clone();
            self.pair_equal_rows(&mut unknown, &mut kept)?;
            if other == leaf {
                superseded = self.pair_migrated_rows(leaf, &mut unknown, &mut kept)?;
            }
            if kept != rows {
                let files = self.rewrite(FileKind::Carried, &kept, Ok)?;
                for (number, _) in rows {
                    self.update_liveness(number, |liveness| liveness.retired = Some(position));
                }
                self.add_at(files, FileKind::Carried, other, position)?;
            }
        }
        if unknown == copy {
            return Ok(());
        }
        let files = self.rewrite(FileKind::Base, &unknown, Ok)?;
        for (number, _) in copy {
            self.staged_mut(number).into_iter().for_each(|file| file.kind = FileKind::Carried);
        }
        for (number, rows) in unknown.into_iter().chain(superseded) {
            *self.deletion_vector(number)? |= rows;
            self.count_dead(number);
        }
        self.add_at(files, FileKind::Base, leaf, position)
    }

    /// Removes from both sets the pairs of equal rows.
    fn pair_equal_rows(&self, copy: &mut RowSet, earlier: &mut RowSet) -> Result<()> {
        if copy.is_empty() || earlier.is_empty() {
            return Ok(());
        }
        let matcher = Matcher::new(self, &Vec::from_iter(0..self.schema_version()?.columns.len()))?;
        let mut unpaired = matcher.count(earlier)?;
        *copy = matcher.select(copy, |digest| !take_one(&mut unpaired, digest))?;
        // Of equal rows the oldest are left over, since those are what a source purges.
        *earlier = matcher.select(earlier, |digest| take_one(&mut unpaired, digest))?;
        Ok(())
    }

    /// Removes from both sets the pairs of rows that are equal in the columns that no migration has touched.
    ///
    /// If the source has purged some of several such rows, it is not known which. All the lake's versions then stay,
    /// and the snapshot's are returned to be dropped: a guess could lose one row and double another.
    fn pair_migrated_rows(&self, leaf: u32, copy: &mut RowSet, earlier: &mut RowSet) -> Result<RowSet> {
        let columns = self.untouched_columns(leaf).filter(|_| !copy.is_empty() && !earlier.is_empty());
        let Some(columns) = columns else { return Ok(RowSet::new()) };
        let matcher = Matcher::new(self, &columns)?;
        let in_copy = matcher.count(copy)?;
        let mut in_lake = matcher.count(earlier)?;
        let has_lost_some = |digest| in_lake.get(&digest) > in_copy.get(&digest);
        let superseded = matcher.select(copy, has_lost_some)?;
        *earlier = matcher.select(earlier, has_lost_some)?;
        *copy = matcher.select(copy, |digest| !take_one(&mut in_lake, digest))?;
        Ok(superseded)
    }

    /// The places of the columns that no migration has touched since the lake's rows were last right. `None` if that is
    /// all columns.
    fn untouched_columns(&self, leaf: u32) -> Option<Vec<usize>> {
        let header = &self.table.header;
        let (old, new) = header.former.as_ref().zip(header.source.as_ref())?;
        let (old_leaf, new_leaf) = old.leaves.get(&leaf).zip(new.leaves.get(&leaf))?;
        let is_untouched = |now: &Attribute| {
            let version = old_leaf.column_versions.get(&now.number);
            old.attribute(now.number).is_some_and(|was| was.column.pg_type == now.column.pg_type)
                && (version.is_none() || version == new_leaf.column_versions.get(&now.number))
        };
        let columns: Vec<usize> =
            (0..new.attributes.len()).filter(|&at| is_untouched(&new.attributes[at])).collect();
        (columns.len() < new.attributes.len()).then_some(columns)
    }
}

fn take_one(counts: &mut HashMap<Digest, u64>, digest: Digest) -> bool {
    counts.get_mut(&digest).filter(|count| **count > 0).map(|count| *count -= 1).is_some()
}
