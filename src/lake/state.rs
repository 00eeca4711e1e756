//! The entries of a lake's log, and the state that they add up to.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::deletion_vector::uuid_text;
use super::delta::{Cause, Foreign, Protection, Shown, Step};
use super::table::Fate;
use super::transactions::TransactionFile;
use super::{DataFile, Fault, Formats, Header, LayoutRules, Table};
use crate::model::{Error, Keep, Lsn, Result, Time};
use crate::postgres::{Subscription, Watermark};

const DEFAULT_FILE_BYTES: u64 = 256 << 20;

/// One commit of a lake.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    #[serde(flatten)]
    pub commit: Commit,
    /// Present in the first entry, and whenever it changes.
    #[serde(rename = "origin")]
    pub metadata: Option<LakeMetadata>,
    pub tables: Vec<TableUpdate>,
    /// The tables whose Delta logs have been restored since the entry before, by their place in the lake.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub restored: Vec<(usize, Foreign)>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Commit {
    /// The writer's epoch, which is higher than that of every writer before it.
    pub epoch: u32,
    /// Tells apart writers that started with the same epoch, of which only one can commit.
    pub nonce: u32,
    /// When it was written, by the writer's clock.
    pub written: Time,
    /// The position reached, and a time on the source's clock up to which everything committed is within it.
    /// Null until the slot has been created.
    pub reached: Option<Watermark>,
    pub transactions: Option<TransactionFile>,
    /// How many rows of bases it adds.
    pub rows_copied: u64,
    /// How many rows of change files it adds.
    pub changes: u64,
    pub totals: Totals,
    /// It only rearranges files, and fences no sync for good.
    #[serde(rename = "upkeep")]
    pub compaction: bool,
    /// How many files its writer had begun, and the numbers of those that no commit names so far.
    pub begun: (u64, Vec<u64>),
}

/// Of a commit and all before it. They never fall, so the log can be binary-searched.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    /// The latest of their own times and their transactions'.
    pub time: Time,
    /// The greatest transaction id.
    pub xid: u64,
    pub rows_copied: u64,
    pub changes: u64,
    /// How many copied and changed rows have had a `_rescued` value.
    pub rescued_rows: u64,
}

/// Where a lake's rows come from, and the settings that it remembers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LakeMetadata {
    /// Made up when the lake is created.
    pub id: String,
    /// The server's address when it was last read, without any password.
    pub server: String,
    /// For a lake that is fed from an archive, whose place `server` then is: the generation that was last read.
    pub generation: Option<u32>,
    pub system_id: String,
    pub timeline: u32,
    /// The server's version, as `server_version_num`.
    pub server_version: u32,
    /// The server was a standby.
    pub standby: bool,
    pub database: String,
    pub database_oid: u32,
    pub subscription: Subscription,
    pub max_file_bytes: u64,
    pub formats: Formats,
    pub layout: LayoutRules,
    /// How long history is kept.
    pub keep: Keep,
    /// Where the slot was created, which is where history starts until some has expired.
    pub start: Option<Watermark>,
    /// The slot has been dropped on purpose.
    pub detached: bool,
    /// `--state-dir`, as an absolute path.
    pub state_dir: Option<String>,
    /// Set while a follower may have shown readers, or confirmed, more than the log has.
    pub journal: Option<Confirm>,
    /// The stretches whose changes could not be had, oldest first.
    pub gaps: Vec<Gap>,
    /// The selected tables that are not current, unless the user has accepted that.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<Fault>,
    /// `--deletes` has been given, so the lake's path does not decide it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub deletes_stated: bool,
    /// The first copy was taken without `--base`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub scanned: bool,
    /// Its Delta tables keep other writers out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub protected: bool,
}

impl LakeMetadata {
    /// That of a new lake, with a new id. The caller says what the source is.
    pub fn new(subscription: Subscription) -> Result<Self> {
        Ok(Self {
            id: format!("{:016x}", getrandom::u64().map_err(Error::refused)?),
            server: String::new(),
            generation: None,
            system_id: String::new(),
            timeline: 0,
            server_version: 0,
            standby: false,
            database: String::new(),
            database_oid: 0,
            subscription,
            max_file_bytes: DEFAULT_FILE_BYTES,
            formats: Formats::default(),
            layout: LayoutRules::default(),
            keep: Keep::default(),
            start: None,
            detached: false,
            state_dir: None,
            journal: None,
            gaps: Vec::new(),
            faults: Vec::new(),
            deletes_stated: false,
            scanned: false,
            protected: true,
        })
    }
}

/// What must have a transaction before the server is told that it may forget it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Confirm {
    /// What is in the lake, so that losing the journal loses nothing
    #[default]
    Lake,
    /// What is in the journal, so that an outage of the lake makes the server keep no WAL
    Journal,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Gap {
    /// The last moment before it.
    pub after: Watermark,
    /// Where the slot was created anew.
    pub until: Watermark,
    pub reason: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct TableUpdate {
    /// The table's place in the lake, counted from 0 in the order of first mention.
    pub table: usize,
    /// Present when it changes.
    pub header: Option<Header>,
    /// They take the table's next file numbers, which count from 1.
    pub added: Vec<DataFile>,
    /// What has become of older files, by their number.
    pub fates: Vec<(u32, Fate)>,
    /// But for the files that are withheld, it only moves rows from some files to others.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_compaction: bool,
    /// The numbers of the files with new rows, if it also rewrites the old ones. Delta and Iceberg get them with the
    /// next entry.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub withheld: BTreeSet<u32>,
}

/// The sum of a lake's log up to an entry, as checkpoints and horizons store it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct LakeState {
    #[serde(rename = "origin")]
    pub metadata: LakeMetadata,
    /// The first commit has version 1.
    version: u64,
    pub last: Option<Commit>,
    /// The position before the last commit. From there on the tables have all the files that a reader needs.
    pub(super) before: Lsn,
    pub(super) created: Time,
    /// The epoch and nonce of the last commit that was not upkeep.
    pub writer: (u32, u32),
    pub tables: Vec<Table>,
    /// What each table's Delta log shows.
    pub(super) shown: Vec<Shown>,
}

impl LakeState {
    pub(super) fn new(metadata: LakeMetadata) -> Self {
        let (version, last, before, created, writer, tables, shown) = Default::default();
        Self { metadata, version, last, before, created, writer, tables, shown }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn reached(&self) -> Option<Watermark> {
        self.last.as_ref()?.reached
    }

    pub fn totals(&self) -> Totals {
        self.last.as_ref().map(|last| last.totals).unwrap_or_default()
    }

    pub fn position(&self) -> Lsn {
        self.reached().map(|reached| reached.lsn).unwrap_or_default()
    }

    /// The files of a table's last right state, each with its number of live rows. Before it has one, those
    /// that have been copied so far.
    pub fn shown_files(&self, table: usize) -> Vec<(&DataFile, u32)> {
        if self.shown[table].versions == 0 {
            let live = self.tables[table].files.values().filter(|file| file.is_live());
            return live.map(|file| (file, file.rows - file.fate.dead)).collect();
        }
        let files = self.shown[table]
            .files
            .iter()
            .filter_map(|(&number, fate)| Some((self.tables[table].file(number).ok()?, fate)));
        files.map(|(file, fate)| (file, file.rows.saturating_sub(fate.dead))).collect()
    }

    pub fn delta_version(&self, table: usize) -> Option<u64> {
        self.shown.get(table)?.delta_version().filter(|_| self.metadata.formats.delta)
    }

    /// The number of its metadata file, which is the id of its snapshot too.
    pub fn iceberg_version(&self, table: usize) -> Option<u64> {
        let (versions, formats) = (self.shown.get(table)?.versions, &self.metadata.formats);
        (formats.iceberg && versions > 0).then_some(versions + formats.moves)
    }

    /// Whether Delta and Iceberg lack rows that the next entry gives them, whatever it says.
    pub fn has_withheld_rows(&self) -> bool {
        self.shown.iter().any(|shown| shown.is_partial)
    }

    /// What both formats know the table by.
    pub(super) fn table_uuid(&self, table: usize) -> String {
        let lake = u64::from_str_radix(&self.metadata.id, 16).unwrap_or_default();
        uuid_text((u128::from(lake) << 64 | table as u128).to_be_bytes())
    }

    /// Lets go of the files that only history needs, so that the state does not grow with it.
    pub(super) fn forget(&mut self, mut each: impl FnMut(usize, u32, DataFile)) {
        for (index, (table, shown)) in self.tables.iter_mut().zip(&self.shown).enumerate() {
            let dead = table
                .files
                .extract_if(.., |number, file| !file.is_live() && !shown.files.contains_key(number));
            dead.for_each(|(number, file)| each(index, number, file));
        }
    }

    /// Returns the Delta commits that follow from the entry.
    pub(super) fn apply(&mut self, entry: Entry) -> Result<Vec<Step>> {
        let (before, version) = (self.position(), self.version() + 1);
        let misfit =
            || Error::malformed(format!("entry {version} of the lake's log does not fit those before it"));
        self.forget(|_, _, _| {});
        (self.version, self.before, self.last) = (version, before, Some(entry.commit.clone()));
        if version == 1 {
            self.created = entry.commit.written;
        }
        if !entry.commit.compaction {
            self.writer = (entry.commit.epoch, entry.commit.nonce);
        }
        let has_new_metadata = entry.metadata.is_some();
        if let Some(metadata) = entry.metadata {
            self.metadata = metadata;
        }
        for (table, foreign) in entry.restored {
            self.shown.get_mut(table).ok_or_else(misfit)?.foreign = foreign;
        }
        let cause = Cause {
            commit: version,
            position: self.position(),
            written: entry.commit.written,
            protection: self.metadata.protected.then(|| Protection::new(self.metadata.keep)),
            is_compaction: false,
            withheld: &BTreeSet::new(),
        };
        let mut steps = Vec::new();
        for (index, (shown, table)) in self.shown.iter_mut().zip(&self.tables).enumerate() {
            let shows_it = |update: &TableUpdate| {
                update.table == index && update.header.as_ref().unwrap_or(&table.header).is_shown(before)
            };
            if shown.is_partial && !entry.tables.iter().any(shows_it) {
                steps.extend(shown.advance(index, table, &Cause { position: before, ..cause }));
            }
        }
        for update in entry.tables {
            let known = self.shown.get(update.table).zip(self.tables.get(update.table));
            let is_rewrite = known.is_some_and(|(shown, table)| shown.is_rewritten_by(&update, table));
            // What was committed while a table was behind is shown together with its next update.
            let is_caught_up = known.is_some_and(|(shown, table)| shown.has_files_of(table));
            let is_compaction = update.is_compaction && is_caught_up;
            let withheld = if is_caught_up { &update.withheld } else { cause.withheld };
            match (update.header, self.tables.get_mut(update.table)) {
                (Some(header), Some(table)) => table.header = header,
                (Some(header), None) => {
                    self.tables.push(Table::new(header));
                    self.shown.push(Shown::default());
                }
                (None, _) => {}
            }
            let table = self.tables.get_mut(update.table).ok_or_else(misfit)?;
            update.added.into_iter().for_each(|file| _ = table.push(file));
            for (number, fate) in update.fates {
                table.files.get_mut(&number).ok_or_else(misfit)?.fate = fate;
            }
            let shown = &mut self.shown[update.table];
            let position = match table.header.is_shown(before) {
                true if withheld.is_empty() => cause.position,
                // Its rows are as of the same position as before.
                true => shown.position,
                false if is_rewrite => shown.position,
                false => continue,
            };
            steps.extend(shown.advance(
                update.table,
                table,
                &Cause { position, is_compaction, withheld, ..cause },
            ));
        }
        for (index, shown) in self.shown.iter_mut().enumerate().take_while(|_| has_new_metadata) {
            steps.extend(shown.protect(index, &Cause { position: shown.position, ..cause }));
        }
        Ok(steps)
    }
}
