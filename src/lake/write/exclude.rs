//! Writes a retired or behind table again without the columns that have been excluded.
//!
//! The table ends as a current one would: its last state, its live files and its description lack the columns, and
//! the files that have them expire with the history. The last state and the live files differ if the table has taken
//! changes since it was last right. Each is then rewritten for itself.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Writer;
use super::pending_commit::{PendingCommit, Placement};
use crate::lake::data_file::{FileCache, Projection};
use crate::lake::delta::{Contents, PublishedTable};
use crate::lake::exclusions::ExcludedColumns;
use crate::lake::file_metadata::Liveness;
use crate::lake::layout::Arrangement;
use crate::lake::{DataFile, FileKind, Header, SchemaVersion, Table, deletion_vector};
use crate::model::{ErrorKind, Lsn, Result};

impl Writer {
    /// Comes right after a commit, and another must follow. A table with other uncommitted work waits for that one.
    pub(super) fn exclude_from_halted_tables(&mut self) -> Result<()> {
        let state = &self.lake.state;
        for (&index, excluded) in &self.unapplied_exclusions {
            let pending_commit = &mut self.pending_commits[index];
            if pending_commit.is_dirty() || state.published[index].is_partial {
                continue;
            }
            let table = &state.tables[index];
            tracing::info!("rewriting {} without its excluded columns", table.header.name);
            pending_commit.drop_columns(table, &state.published[index], excluded).map_err(|error| {
                let error =
                    error.context(format!("cannot remove the excluded columns of {}", table.header.name));
                match error.kind() {
                    ErrorKind::Malformed => error.hint("To go on with those columns, lift their exclusion."),
                    _ => error,
                }
            })?;
        }
        Ok(())
    }
}

impl PendingCommit {
    /// `committed` is the table in the lake's state, which also has the files that only its last state needs.
    fn drop_columns(
        &mut self,
        committed: &Table,
        published: &PublishedTable,
        excluded: &ExcludedColumns,
    ) -> Result<()> {
        let shift = self.table.header.drop_columns(excluded);
        let current = self.table.header.current_schema_version();
        let is_last_state_live =
            published.has_files_of(committed) && published.schema_version + shift == current;
        let position = excluded.position.max(committed.past.changed).max(committed.past.carried);
        for (number, file) in committed.numbered().filter(|(_, file)| file.is_live()) {
            let has_excluded =
                committed.header.schema_version(file.schema_version)?.has_any_of(&excluded.ids);
            if (has_excluded || is_last_state_live)
                && self.carry(committed, file, current, position)?.is_some()
            {
                self.update_liveness(number, |liveness| liveness.retired = Some(position));
            }
        }
        if published.versions == 0 {
            return Ok(());
        }

        let schema_version = published.schema_version + shift;
        let files = if is_last_state_live {
            let live = self.table.numbered().filter(|(_, file)| file.is_live());
            live.map(|(number, file)| (number, file.liveness.clone())).collect()
        } else {
            self.carry_last_state(committed, published, schema_version, excluded.position)?
        };
        let header = &self.table.header;
        let narrowed = header.schema_version(schema_version)?;
        let before = header.schema_version(published.schema_version)?;
        let old_names = before.stored_names();
        let new_names = narrowed.stored_names();
        let renames = (0..new_names.len())
            .filter_map(|at| Some((&old_names[before.position_of(narrowed, at)?], &new_names[at])));
        self.last_state = Some(Contents {
            files,
            schema_version,
            arrangement: header.arrangement_for(published.arrangement, narrowed),
            description: published.description.project(renames),
        });
        Ok(())
    }

    /// Rewrites the files that Delta and Iceberg show. Only their readers use the new files, which are retired at once.
    fn carry_last_state(
        &mut self,
        committed: &Table,
        published: &PublishedTable,
        schema_version: usize,
        position: Lsn,
    ) -> Result<BTreeMap<u32, Liveness>> {
        let mut files = BTreeMap::new();
        for (&number, liveness) in &published.files {
            let file = DataFile { liveness: liveness.clone(), ..committed.file(number)?.clone() };
            let Some(carried) = self.carry(committed, &file, schema_version, position)? else {
                files.insert(number, file.liveness);
                continue;
            };
            for number in carried {
                files.insert(number, Liveness::default());
                self.update_liveness(number, |liveness| liveness.retired = Some(position));
            }
        }
        Ok(files)
    }

    /// Writes a file's live rows in the columns of a schema version, and returns the numbers of the new files.
    /// `None` if the file has been deleted: it has no values to remove, and readers must go on missing it.
    fn carry(
        &mut self,
        committed: &Table,
        file: &DataFile,
        schema_version: usize,
        position: Lsn,
    ) -> Result<Option<Range<u32>>> {
        let store = &self.run.store;
        if !store.exists(&file.object.path)? {
            return Ok(None);
        }
        let header = &self.table.header;
        let columns = header.schema_version(schema_version)?;
        let live = deletion_vector::read_live(store, committed, file)?;
        // What is damaged must not be carried into a file with a checksum of its own.
        let input = FileCache::new(store, true).open(committed, file)?;
        let written = self.spec(columns, FileKind::Carried).write(|write| {
            input.read_all(&Projection::all(columns), Some(&live), |batch| {
                self.run.write_options.stop.check()?;
                write(&batch)
            })
        })?;
        let partition =
            file.partition.clone().filter(|partition| header.can_partition(partition.spec, columns));
        let has_key = file.key.iter().all(|&id| columns.position(id).is_some());
        let placement = Placement {
            kind: FileKind::Carried,
            leaf: file.leaf,
            key: if has_key { file.key.clone() } else { Vec::new() },
            first: (position, 0),
            last: position,
        };
        let first = self.table.past.count + 1;
        self.add(written, &placement);
        for (_, carried) in self.table.files.range_mut(first..) {
            carried.schema_version = schema_version;
            carried.partition.clone_from(&partition);
        }
        Ok(Some(first..self.table.past.count + 1))
    }
}

impl Header {
    /// Repeats the schema versions from the last state's on, without the columns, since files name them by their
    /// places. Returns by how many places each copy follows its original.
    fn drop_columns(&mut self, excluded: &ExcludedColumns) -> usize {
        let originals = &self.schema_versions[excluded.first_schema_version..];
        let mut copies: Vec<_> = originals.iter().map(|version| version.without(&excluded.ids)).collect();
        for (at, copy) in copies.iter_mut().enumerate() {
            copy.since = if at == 0 { excluded.position } else { copy.since.max(excluded.position) };
        }
        if let Some(current) = copies.last() {
            self.description = self.description_in(current);
            self.arrangement = self.arrangement_for(self.arrangement, current);
        }
        let shift = copies.len();
        self.schema_versions.extend(copies);
        shift
    }

    /// A table is not partitioned once it has lost the column that it was partitioned by.
    fn arrangement_for(&self, arrangement: Arrangement, columns: &SchemaVersion) -> Arrangement {
        let spec = if self.can_partition(arrangement.spec, columns) { arrangement.spec } else { 0 };
        Arrangement { spec, ..arrangement }
    }

    fn can_partition(&self, spec: usize, columns: &SchemaVersion) -> bool {
        self.partitioning(spec).is_some_and(|by| columns.position(by.column).is_some())
    }
}
