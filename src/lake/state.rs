//! The state that the entries of a lake's log add up to.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::deletion_vector::uuid_text;
use super::delta::{CommitContext, Protection, PublishedTable, Step};
use super::entry::TableUpdate;
use super::{Commit, DataFile, Entry, LakeMetadata, Table, Totals};
use crate::model::{Error, Lsn, Result, Time};
use crate::schema::Watermark;

/// The sum of a lake's log up to an entry, as checkpoints and horizons store it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LakeState {
    #[serde(rename = "origin")]
    pub metadata: LakeMetadata,
    /// The first commit has version 1.
    version: u64,
    /// The last commit. Null before the first.
    pub last: Option<Commit>,
    /// The position before the last commit. From there on, the tables have all the files that a reader needs.
    pub(super) before: Lsn,
    /// When the first commit was written.
    pub(super) created: Time,
    /// The epoch and nonce of the last commit that was not a compaction.
    pub writer: (u32, u32),
    pub tables: Vec<Table>,
    /// For each table, what Delta and Iceberg show.
    #[serde(rename = "shown")]
    pub(super) published: Vec<PublishedTable>,
}

impl LakeState {
    pub(super) fn new(metadata: LakeMetadata) -> Self {
        Self {
            metadata,
            version: 0,
            last: None,
            before: Lsn::default(),
            created: Time::default(),
            writer: (0, 0),
            tables: Vec::new(),
            published: Vec::new(),
        }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// The last commit's position and time. `None` until the first sync has a position.
    pub fn reached(&self) -> Option<Watermark> {
        self.last.as_ref()?.reached
    }

    pub fn totals(&self) -> Totals {
        self.last.as_ref().map(|last| last.totals).unwrap_or_default()
    }

    pub fn position(&self) -> Lsn {
        self.reached().map(|reached| reached.lsn).unwrap_or_default()
    }

    /// The files of a table's last right state, each with its number of live rows. For a table that has had no such
    /// state, the files that have been copied so far.
    pub fn published_files(&self, table: usize) -> Vec<(&DataFile, u32)> {
        if self.published[table].versions == 0 {
            let live = self.tables[table].files.values().filter(|file| file.is_live());
            return live.map(|file| (file, file.rows - file.liveness.dead)).collect();
        }
        let files = self.published[table]
            .files
            .iter()
            .filter_map(|(&number, liveness)| Some((self.tables[table].file(number).ok()?, liveness)));
        files.map(|(file, liveness)| (file, file.rows.saturating_sub(liveness.dead))).collect()
    }

    /// The table's newest Delta version. `None` if it has none, or Delta is switched off.
    pub fn delta_version(&self, table: usize) -> Option<u64> {
        self.published.get(table)?.delta_version().filter(|_| self.metadata.formats.delta)
    }

    /// The id of the Iceberg snapshot for the table's newest version.
    pub fn iceberg_version(&self, table: usize) -> Option<u64> {
        let versions = self.published.get(table)?.versions;
        let formats = &self.metadata.formats;
        (formats.iceberg && versions > 0).then_some(versions + formats.moves)
    }

    /// Whether Delta and Iceberg lack rows that the next entry gives them, whatever else it changes.
    pub fn has_withheld_rows(&self) -> bool {
        self.published.iter().any(|published| published.is_partial)
    }

    /// The table's id in both formats.
    pub(super) fn table_uuid(&self, table: usize) -> String {
        let lake = u64::from_str_radix(&self.metadata.id, 16).unwrap_or_default();
        uuid_text((u128::from(lake) << 64 | table as u128).to_be_bytes())
    }

    /// Removes the files that only history needs, so that the state does not grow with it, and hands each to `each`.
    pub(super) fn drop_dead_files(&mut self, mut each: impl FnMut(usize, u32, DataFile)) {
        for (index, (table, published)) in self.tables.iter_mut().zip(&self.published).enumerate() {
            let dead = table
                .files
                .extract_if(.., |number, file| !file.is_live() && !published.files.contains_key(number));
            dead.for_each(|(number, file)| each(index, number, file));
        }
    }

    /// Adds the next entry, and returns the versions of Delta and Iceberg tables that follow from it.
    pub(super) fn apply(&mut self, entry: Entry) -> Result<Vec<Step>> {
        self.drop_dead_files(|_, _, _| {});
        self.before = self.position();
        self.version += 1;
        if self.version == 1 {
            self.created = entry.commit.written;
        }
        if !entry.commit.compaction {
            self.writer = (entry.commit.epoch, entry.commit.nonce);
        }
        let written = entry.commit.written;
        self.last = Some(entry.commit);
        let has_new_metadata = entry.metadata.is_some();
        if let Some(metadata) = entry.metadata {
            self.metadata = metadata;
        }
        for (index, foreign) in entry.restored {
            let known = self.published.get_mut(index).zip(self.tables.get(index));
            let (published, table) = known.ok_or_else(|| misfit(self.version))?;
            published.record_foreign(foreign, &table.header);
        }
        let context = CommitContext {
            commit: self.version,
            position: self.position(),
            written,
            protection: self.metadata.protected.then(|| Protection::new(self.metadata.keep)),
            is_compaction: false,
            withheld: &BTreeSet::new(),
        };
        let mut steps = self.release_withheld_rows(&entry.tables, &context);
        for update in entry.tables {
            steps.extend(self.apply_update(update, &context)?);
        }
        if has_new_metadata {
            for (index, published) in self.published.iter_mut().enumerate() {
                steps.extend(
                    published.protect(index, &CommitContext { position: published.position, ..context }),
                );
            }
        }
        Ok(steps)
    }

    /// Shows the rows that the entry before has withheld, unless one of the `updates` is about to.
    fn release_withheld_rows(&mut self, updates: &[TableUpdate], context: &CommitContext<'_>) -> Vec<Step> {
        let before = self.before;
        let mut steps = Vec::new();
        for (index, (published, table)) in self.published.iter_mut().zip(&self.tables).enumerate() {
            let shows_table = |update: &TableUpdate| {
                update.table == index && update.header.as_ref().unwrap_or(&table.header).is_published(before)
            };
            if published.is_partial && !updates.iter().any(shows_table) {
                steps.extend(published.advance(
                    index,
                    table,
                    &CommitContext { position: before, ..*context },
                ));
            }
        }
        steps
    }

    fn apply_update(&mut self, update: TableUpdate, context: &CommitContext<'_>) -> Result<Option<Step>> {
        let index = update.table;
        let known = self.published.get(index).zip(self.tables.get(index));
        let is_rewrite = known.is_some_and(|(published, table)| published.is_rewritten_by(&update, table));
        // What was committed while a table was behind is shown together with its next update.
        let is_caught_up = known.is_some_and(|(published, table)| published.has_files_of(table));
        match (update.header, self.tables.get_mut(index)) {
            (Some(header), Some(table)) => table.header = header,
            (Some(header), None) => {
                self.tables.push(Table::new(header));
                self.published.push(PublishedTable::default());
            }
            (None, _) => {}
        }
        let table = self.tables.get_mut(index).ok_or_else(|| misfit(self.version))?;
        table.update_chunks(update.chunks);
        for file in update.added {
            table.push(file);
        }
        for (number, liveness) in update.liveness_changes {
            table.files.get_mut(&number).ok_or_else(|| misfit(self.version))?.liveness = liveness;
        }

        let published = &mut self.published[index];
        if let Some(contents) = update.last_state {
            let context = CommitContext { position: published.position, is_compaction: true, ..*context };
            return Ok(published.replace_contents(index, &table.header, contents, &context));
        }
        let withheld = if is_caught_up { &update.withheld } else { context.withheld };
        let position = match table.header.is_published(self.before) {
            true if withheld.is_empty() => context.position,
            // The rows are as of the same position as before.
            true => published.position,
            false if is_rewrite => published.position,
            false => return Ok(None),
        };
        let is_compaction = update.is_compaction && is_caught_up;
        Ok(published.advance(index, table, &CommitContext { position, is_compaction, withheld, ..*context }))
    }
}

fn misfit(version: u64) -> Error {
    Error::malformed(format!("entry {version} of the lake's log does not fit those before it"))
}
