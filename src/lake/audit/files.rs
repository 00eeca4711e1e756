//! Compares what is in the files with what the log and the other files say of it.

use std::collections::{BTreeMap, HashMap};

use arrow_array::cast::AsArray;
use roaring::RoaringBitmap;

use super::Auditor;
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::table::Address;
use crate::lake::{Commit, DataFile, FileKind, Table, deletion_vector, links};
use crate::model::change::after;
use crate::model::{Error, Lsn, Op, Result};

impl Auditor {
    /// Checks the deletion vectors that commit `version` wrote for the table. Older Delta versions still use them.
    pub(super) fn check_new_deletion_vectors(&self, table: &Table, version: u64) -> Result<()> {
        let mut lengths: BTreeMap<String, u64> = BTreeMap::new();
        for file in table.files.values() {
            let Some(deletion_vector) = file
                .liveness
                .deletion_vector
                .as_ref()
                .filter(|deletion_vector| deletion_vector.file.version() == version)
            else {
                continue;
            };
            let key = deletion_vector::key(&table.header.folder, deletion_vector.file);
            let length = lengths.entry(key.clone()).or_default();
            *length = deletion_vector.byte_range().end.max(*length);
            self.try_read(&key, deletion_vector::check_framing(&self.store, &key, deletion_vector))?;
            if let Some(dead) = self.try_read(&key, deletion_vector::read(&self.store, table, file))?
                && (dead.len() != u64::from(file.liveness.dead) || dead.max() >= Some(file.rows))
            {
                self.report_damage(
                    &key,
                    format!("does not have {} dead rows of {}", file.liveness.dead, file.object.path),
                );
            }
        }
        for (key, length) in lengths {
            if self.store.open(&key).is_ok_and(|object| object.length() > length) {
                self.report_damage(&key, "is longer than its deletion vectors");
            }
        }
        Ok(())
    }

    pub(super) fn check_transactions(&self, commit: &Commit) -> Result<()> {
        let Some(file) = &commit.transactions else { return Ok(()) };
        let end = commit.reached.unwrap_or_default().lsn;
        if let Some(listed) = self.try_read(&file.object.path, commit.read_transactions(&self.store))?
            && !(listed.len() as u64 == file.count
                && listed.iter().map(|transaction| transaction.lsn).chain([end]).is_sorted())
        {
            self.report_damage(
                &file.object.path,
                format!("does not list {} transactions up to {end}", file.count),
            );
        }
        Ok(())
    }

    /// Checks that a row is dead exactly if it is a delete, one later change links to it, or it was dead when its file
    /// came into view.
    pub(super) fn check_table(
        &self,
        table: &Table,
        with_initially_dead_rows: &HashMap<String, DataFile>,
    ) -> Result<()> {
        let file_cache = FileCache::new(&self.store, false);
        let replaced = self.replaced(table)?;
        for (number, file) in table.numbered().filter(|(_, file)| !self.is_damaged(&file.object.path)) {
            let Some(deletes) = self.try_read(&file.object.path, deletes(&file_cache, table, file))? else {
                continue;
            };
            // A file that was taken back before its commit has never counted.
            let Some(replaced) = replaced.as_ref().filter(|_| file.liveness.retired != Some(Lsn::default()))
            else {
                continue;
            };
            let key = match &file.liveness.deletion_vector {
                Some(deletion_vector) => deletion_vector::key(&table.header.folder, deletion_vector.file),
                None => file.object.path.clone(),
            };
            let Some(masked) = self.try_read(&key, deletion_vector::read(&self.store, table, file))? else {
                continue;
            };
            let initially_dead = with_initially_dead_rows
                .get(&file.object.path)
                .map(|file| deletion_vector::read(&self.store, table, file))
                .transpose();
            // An unreadable deletion vector has been reported already.
            let Ok(initially_dead) = initially_dead else { continue };
            let Some(superseded) = self.try_read(&file.object.path, file.superseded_rows(&self.store))?
            else {
                continue;
            };
            let dead =
                deletes | superseded | initially_dead.unwrap_or_default() | &replaced[number as usize - 1];
            if masked != dead {
                let path = &file.object.path;
                let visible = dead.difference_len(&masked);
                let hidden = masked.difference_len(&dead);
                self.report_damage(
                    &key,
                    format!("disagrees with the changes: of {path}, {visible} dead rows show and {hidden} live rows are hidden"),
                );
            }
        }
        Ok(())
    }

    /// For each file, the rows that are linked to; `None` if some links are damaged.
    fn replaced(&self, table: &Table) -> Result<Option<Vec<RoaringBitmap>>> {
        let mut replaced = vec![RoaringBitmap::new(); table.past.count as usize];
        let mut whole = true;
        for (number, file) in table.numbered() {
            let Some(key) = file.links.as_ref().map(|links| &links.path) else { continue };
            let links = self.try_read(key, links::read(&self.store, file))?.unwrap_or_default();
            for (row, link) in (0..).zip(links).filter(|(_, link)| *link != Address::NONE) {
                let exists =
                    table.file(link.file).is_ok_and(|old| link.row < old.rows && old.leaf == file.leaf);
                if !exists || link >= (Address { file: number, row }) {
                    self.report_damage(key, "links a change to a row that did not come before it");
                } else if !replaced[link.file as usize - 1].insert(link.row) {
                    self.report_damage(key, "links a change to a row that another has replaced");
                }
            }
            whole &= !self.is_damaged(key);
        }
        Ok(whole.then_some(replaced))
    }
}

/// The rows of a change file that are deletes or truncations. Opening the file checks its count of rows and columns.
fn deletes(file_cache: &FileCache, table: &Table, file: &DataFile) -> Result<RoaringBitmap> {
    let open = file_cache.open(table, file)?;
    let schema_version = table.header.schema_version(file.schema_version)?;
    let mut deletes = RoaringBitmap::new();
    let mut rows = 0..;
    if file.kind == FileKind::Changes {
        open.read_all(
            &Projection::new(schema_version, [schema_version.change_column(after::OP)])?,
            None,
            |batch| {
                for (letter, row) in batch.column(0).as_string::<i32>().iter().zip(&mut rows) {
                    let op = letter.and_then(Op::from_letter).ok_or_else(|| {
                        Error::malformed(format!(
                            "{} in {} has an unknown _op",
                            file.object.path, file_cache.store
                        ))
                    })?;
                    deletes.extend((!op.is_row()).then_some(row));
                }
                Ok(())
            },
        )?;
    }
    Ok(deletes)
}
