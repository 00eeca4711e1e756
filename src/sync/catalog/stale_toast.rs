//! Finds the changes whose TOAST values a rewrite may have changed unseen.
//!
//! An update leaves out the TOAST values that it has not touched, and the lake fills them in from the row before. A
//! rewrite sends no rows, so after one that row may be stale.

use crate::model::Lsn;
use crate::schema::{Leaf, SentColumn, SourceTable};
use crate::sync::lake_tables::LakeTables;

impl LakeTables<'_> {
    /// Gives the feed a hole where a rewrite between `old` and `new` may have come before such an update. The copy that
    /// follows must close it.
    pub fn note_stale_toast_values(&mut self, table: usize, old: &SourceTable, new: &SourceTable) {
        let stale = self.stale_columns(table, old, new);
        self.note_holes(table, stale);
    }

    /// The same for a table whose header has the new reading already.
    pub fn note_stale_toast_values_since(&mut self, table: usize, old: &SourceTable) {
        let stale =
            self.header(table).source.iter().flat_map(|new| self.stale_columns(table, old, new)).collect();
        self.note_holes(table, stale);
    }

    /// Each with the first update that may have been given a stale value.
    fn stale_columns(&self, table: usize, old: &SourceTable, new: &SourceTable) -> Vec<(String, Lsn)> {
        let untouched = self.applier.seen.get(&table).into_iter().flat_map(|seen| &seen.untouched_toast);
        let stale = untouched.filter(|(sent, _)| may_follow_rewrite(old, new, sent));
        stale
            .filter_map(|(sent, &first)| Some((new.attribute(sent.number)?.column.name.clone(), first)))
            .collect()
    }

    fn note_holes(&mut self, table: usize, columns: Vec<(String, Lsn)>) {
        for (column, first) in columns {
            let reason = "the column was rewritten, and an update left its TOAST value out";
            self.header_mut(table).note_hole(first, Some(&column), reason);
        }
    }
}

/// Whether a leaf has a new file, this very column has been altered, and the change need not be older than that.
fn may_follow_rewrite(old: &SourceTable, new: &SourceTable, sent: &SentColumn) -> bool {
    let Some((was, now)) = old.attribute(sent.number).zip(new.attribute(sent.number)) else { return false };
    let old_type = (was.type_oid, was.typmod);
    let has_new_type = old_type != (now.type_oid, now.typmod);
    // A `USING` can change the values and keep the type, so an earlier rewrite can hide behind the one that shows.
    let is_older = has_new_type && (sent.type_oid, sent.typmod) == old_type && !sent.is_redescribed;
    if old.oid != new.oid || is_older {
        return false;
    }
    let mut leaves = old.leaves.iter().filter_map(|(oid, was)| Some((was, new.leaves.get(oid)?)));
    leaves.any(|(was, now)| is_rewritten(was, now) && (has_new_type || may_be_altered(was, now, sent.number)))
}

fn is_rewritten(was: &Leaf, now: &Leaf) -> bool {
    // A root has no file of its own.
    if was.file == 0 { was.attachment != now.attachment } else { was.file != now.file }
}

/// Attaching a partition gives all its columns new versions. Then only its TOAST table tells `ALTER TABLE`, which
/// replaces that, from `TRUNCATE` and `VACUUM FULL`.
fn may_be_altered(was: &Leaf, now: &Leaf, column: i16) -> bool {
    let is_reattached = was.file != 0 && was.attachment != now.attachment;
    let version = was.column_versions.get(&column);
    let has_new_version = version.is_some() && version != now.column_versions.get(&column);
    has_new_version && !(is_reattached && was.toast == now.toast)
}
