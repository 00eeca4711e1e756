//! Gives each table its next Iceberg version, and makes up for what a dead run or another program has done.

use std::collections::BTreeSet;
use std::time::Instant;

use rayon::prelude::*;

use super::catalog::Catalog;
use super::changes::{Change, Changes};
use super::folder::{Folder, HINT};
use super::head::Head;
use super::manifest::Manifest;
use super::metadata::FULL_SNAPSHOTS;
use super::pace;
use super::snapshot::Target;
use super::versions::{Version, Versions};
use crate::lake::formats::ExpectedKey;
use crate::lake::{CatalogFaults, Lake, LakeMetadata};
use crate::model::{Error, ErrorKind, Result};
use crate::store::Store;

/// How often a table's next metadata file is tried while other writers keep taking its number.
const ATTEMPTS: usize = 10;
/// The tables that a writer has written to share this many snapshots in memory, about 500 bytes each. A table with
/// more than its share is parsed again for each commit.
const SNAPSHOTS_IN_MEMORY: usize = 32_000;
const LEAST_SHARE: usize = 2 * FULL_SNAPSHOTS;

/// A writer's knowledge of the lake's Iceberg tables.
#[derive(Default)]
pub struct Publisher {
    tables: Vec<TableCache>,
    /// The versions that readers have been given, once the writer has looked.
    given: Option<Versions>,
    /// The versions that the lake's record has, if it has a record.
    recorded: Option<Versions>,
    /// Commits wait until then, since a table that they have changed is resting.
    waits_until: Option<Instant>,
    catalog: Option<Catalog>,
    pub catalog_faults: CatalogFaults,
}

/// What the writer remembers of one table's folder.
#[derive(Default)]
struct TableCache {
    /// The version that is known to be there, and that the hint names.
    version: Option<Version>,
    /// That version's metadata, unless it lists too many snapshots to be kept in memory.
    head: Option<Head>,
    /// That version's manifests, where its metadata is not kept.
    manifests: Option<Vec<Manifest>>,
    rests_until: Option<Instant>,
    /// The id of the snapshot that readers had been given last.
    given_id: Option<u64>,
    /// The live files that another program has deleted. Its commit stays until the table has been copied again.
    lost_files: BTreeSet<u32>,
}

/// What one attempt to advance a table has come to.
enum Outcome {
    Unchanged,
    /// The version hint has been written.
    Hinted,
    /// The table needs more changes than it was given: those after this snapshot, which shows this lake commit.
    Behind {
        snapshot_id: u64,
        commit: u64,
    },
}

/// One pass over the tables that are due.
#[derive(Clone, Copy)]
struct Round<'a> {
    lake: &'a Lake,
    changes: &'a Changes,
    /// The changes are all that the log has.
    is_last: bool,
    /// How many snapshots of a table may stay in memory.
    memory_share: usize,
}

impl Publisher {
    /// `metadata` is what the writer's commits will say.
    pub fn new(store: &Store, metadata: &LakeMetadata) -> Result<Self> {
        let settings = metadata.formats.catalog.as_ref().filter(|_| !metadata.detached);
        let catalog_faults = CatalogFaults::default();
        let catalog =
            settings.map(|settings| Catalog::start(settings, store, &catalog_faults)).transpose()?;
        Ok(Self { catalog, catalog_faults, ..Self::default() })
    }

    /// Forgets all tables, for a writer that goes on from another's commit.
    pub fn reset(&mut self) {
        self.tables.clear();
        self.given = None;
        self.waits_until = None;
    }

    /// Brings these tables, and any that are behind, up to the lake's last commit.
    ///
    /// While one of them rests, all wait, so that the tables' newest snapshots belong together. It can be called at any
    /// time to end a wait that is over.
    pub fn publish(&mut self, lake: &Lake, tables: &BTreeSet<usize>) -> Result<()> {
        let state = &lake.state;
        let is_settings_commit = state.metadata.formats.since == state.version();
        if !state.metadata.formats.iceberg {
            let is_switched_off = is_settings_commit && !tables.is_empty();
            return if is_switched_off { Versions::remove_record(&lake.store) } else { Ok(()) };
        }
        let now = Instant::now();
        if tables.is_empty() && (self.is_current(lake) || self.waits_until > Some(now)) {
            return Ok(());
        }
        let given = self.given(lake)?.clone();
        let behind = given.behind(state);
        if is_settings_commit || lake.last_steps.iter().any(|step| step.new_schema) {
            // What has waited gets snapshots of its own, in the columns and the layout that it was written for.
            if !behind.is_empty() && given.commit + 1 < state.version() {
                let before = Lake {
                    state: lake.state_at(state.version() - 1)?,
                    last_steps: Vec::new(),
                    ..lake.clone()
                };
                self.publish_now(&before, &BTreeSet::new())?;
            }
        } else {
            self.waits_until = behind.iter().filter_map(|&table| self.tables.get(table)?.rests_until).max();
            if self.waits_until > Some(now) {
                // After a crash, the next run learns from the record which tables have waited.
                return match self.recorded.as_ref() == Some(&given) {
                    true => Ok(()),
                    false => self.record(&lake.store, given),
                };
            }
        }
        self.publish_now(lake, tables)?;
        self.announce(lake);
        Ok(())
    }

    fn is_current(&self, lake: &Lake) -> bool {
        self.given.as_ref().is_some_and(|given| given.commit == lake.state.version())
    }

    /// The keys by which a patrol tells that a table's folder ends where it should.
    pub(in crate::lake) fn expected_keys(&mut self, lake: &Lake, table: usize) -> Result<Vec<ExpectedKey>> {
        let Some(Target { folder, .. }) = Target::new(&lake.store, &lake.state, table) else {
            return Ok(Vec::new());
        };
        let Some(Version { file, .. }) = self.given(lake)?.get(table) else { return Ok(Vec::new()) };
        let next = file.saturating_add(1);
        let mut keys = vec![
            ExpectedKey::present(folder.metadata_key(file)),
            ExpectedKey::absent(folder.metadata_key(next)),
            ExpectedKey::absent(folder.compressed_metadata_key(next)),
        ];
        keys.extend((!lake.store.is_remote()).then(|| ExpectedKey::present(folder.key(HINT))));
        Ok(keys)
    }

    /// Restores the tables that a patrol has found disturbed, which ends any wait, and checks the record of versions.
    pub fn recheck(&mut self, lake: &Lake, tables: &BTreeSet<usize>) -> Result<()> {
        if !lake.state.metadata.formats.iceberg {
            return Ok(());
        }
        if self.is_current(lake) {
            // A slower writer may have put its older record over ours.
            self.given = None;
        } else if tables.is_empty() {
            return Ok(());
        }
        for &table in tables {
            if let Some(cache) = self.tables.get_mut(table) {
                *cache = TableCache::default();
            }
        }
        self.publish_now(lake, tables)?;
        self.announce(lake);
        Ok(())
    }

    fn given(&mut self, lake: &Lake) -> Result<&mut Versions> {
        let given = match self.given.take() {
            Some(given) => given,
            None => {
                self.recorded = match Versions::recorded(&lake.store) {
                    // Every table is then behind, and is looked at.
                    Err(error) if error.kind() == ErrorKind::Malformed => {
                        Some(Versions { commit: lake.state.version(), tables: Vec::new() })
                    }
                    other => other?,
                };
                self.recorded.clone().unwrap_or_else(|| Versions::implied(&lake.state))
            }
        };
        Ok(self.given.insert(given))
    }

    fn record(&mut self, store: &Store, given: Versions) -> Result<()> {
        given.record(store)?;
        self.recorded = Some(given);
        Ok(())
    }

    fn publish_now(&mut self, lake: &Lake, tables: &BTreeSet<usize>) -> Result<()> {
        let state = &lake.state;
        let mut given = self.given(lake)?.clone();
        self.waits_until = None;
        self.tables.resize_with(state.tables.len().max(self.tables.len()), TableCache::default);
        for (table, cache) in self.tables.iter_mut().enumerate() {
            cache.given_id = given.get(table).map(|version| version.snapshot_id);
        }
        let written =
            self.tables.iter().filter(|table| table.head.is_some() || table.manifests.is_some()).count();
        let memory_share = (SNAPSHOTS_IN_MEMORY / written.max(1)).max(LEAST_SHARE);
        let round = Round { lake, changes: &lake.changes_of_last_commit()?, is_last: false, memory_share };
        let mut outcomes = self.advance(round, &(tables | &given.behind(state)))?;

        let mut behind = BTreeSet::new();
        let mut from = state.version();
        for (table, outcome) in &outcomes {
            if let &Outcome::Behind { snapshot_id, commit } = outcome {
                let is_given = given.get(*table).is_some_and(|version| version.snapshot_id == snapshot_id);
                from = from.min(if is_given { given.commit } else { commit });
                behind.insert(*table);
            }
        }
        if !behind.is_empty() {
            let round = Round { changes: &lake.changes_after(from, &behind)?, is_last: true, ..round };
            outcomes.extend(self.advance(round, &behind)?);
        }

        outcomes.retain(|(_, outcome)| matches!(outcome, Outcome::Hinted));
        // If another writer has gone on meanwhile, our hints may have replaced its newer hints.
        if !outcomes.is_empty() && lake.has_later_commit()? {
            let hinted = outcomes.par_iter().filter_map(|(table, _)| Target::new(&lake.store, state, *table));
            hinted.try_for_each(|target| hint_at_newest(target.folder))?;
        }
        let newest = |(table, cache): (usize, &TableCache)| cache.version.or(given.get(table));
        given.tables = self.tables.iter().enumerate().map(newest).collect();
        given.commit = state.version();
        let is_news = match &self.recorded {
            Some(recorded) => recorded.tables != given.tables,
            None => given.tables.iter().flatten().any(|version| version.file != version.snapshot_id),
        };
        if is_news {
            self.record(&lake.store, given.clone())?;
        }
        self.given = Some(given);
        Ok(())
    }

    fn advance(&mut self, round: Round<'_>, tables: &BTreeSet<usize>) -> Result<Vec<(usize, Outcome)>> {
        if tables.is_empty() {
            return Ok(Vec::new());
        }
        let Lake { store, state, .. } = round.lake;
        let advance = |(index, cache): (usize, &mut TableCache)| {
            let target = tables.contains(&index).then(|| Target::new(store, state, index))??;
            Some(cache.advance(target, round).map(|outcome| (index, outcome)))
        };
        store.spread(|| self.tables.par_iter_mut().enumerate().filter_map(advance).collect())
    }

    pub fn has_lost_files(&self) -> bool {
        self.tables.iter().any(|cache| !cache.lost_files.is_empty())
    }

    /// The numbers of the table's live files that another program has deleted.
    pub fn lost_files(&self, table: usize) -> impl Iterator<Item = &u32> {
        self.tables.get(table).into_iter().flat_map(|cache| &cache.lost_files)
    }

    /// Has the catalog, if there is one, brought up to date.
    pub fn announce(&mut self, lake: &Lake) {
        if let (Some(catalog), Some(given)) = (&mut self.catalog, &self.given) {
            catalog.announce(lake, &given.tables);
        }
    }

    /// Gives Iceberg the commits that have waited.
    pub fn end_wait(&mut self, lake: &Lake) -> Result<()> {
        if self.waits_until.take().is_some() {
            self.tables.iter_mut().for_each(|table| table.rests_until = None);
            self.publish(lake, &BTreeSet::new())?;
        }
        Ok(())
    }

    /// Ends any wait, and then waits for the catalog, unless that is down.
    pub fn finish(&mut self, lake: &Lake) -> Result<()> {
        self.end_wait(lake)?;
        self.catalog.take().into_iter().for_each(Catalog::finish);
        Ok(())
    }
}

/// Sets the hint to the newest metadata file, and again if another appears meanwhile.
fn hint_at_newest(folder: Folder<'_>) -> Result<()> {
    let mut hinted = None;
    while let Some((newest, _)) =
        folder.metadata_files()?.pop_last().filter(|(newest, _)| Some(*newest) != hinted)
    {
        folder.set_hint(newest)?;
        hinted = Some(newest);
    }
    Ok(())
}

impl TableCache {
    fn advance(&mut self, target: Target<'_>, round: Round<'_>) -> Result<Outcome> {
        let Target { folder, index, .. } = target;
        let changes: &[Change] = round.changes.get(&index).map_or(&[], Vec::as_slice);
        if let Some(known) = self.version {
            // In a bucket a look is a request. There another program's file is met when its number is needed.
            if !folder.store.is_remote() && !folder.leads_to(known.file)? {
                self.head = None;
                self.manifests = None;
            } else if known.snapshot_id == target.version {
                return Ok(Outcome::Unchanged);
            } else if !round.is_last && known.snapshot_id + (changes.len() as u64) < target.version {
                return Ok(Outcome::Behind { snapshot_id: known.snapshot_id, commit: 0 });
            }
        }
        for _ in 0..ATTEMPTS {
            let mut head = self.head.take().map_or_else(|| self.find(target), Ok)?;
            self.lost_files = match head.harm() {
                Some(_) => target.state.lost_files(folder.store, index)?,
                None => BTreeSet::new(),
            };
            if !self.lost_files.is_empty() {
                return Ok(Outcome::Unchanged);
            }
            let formats = &target.state.metadata.formats;
            head.is_id_used = self.given_id == Some(target.version)
                && target.published.versions > 1
                && formats.since < target.state.version();
            let before = head.metadata.snapshot_id();
            let is_current = head.shows(target) && head.foreign.is_none();
            // What lies beyond the log's end is wrong, and is replaced. What a later writer has written is not.
            if is_current || (before > target.version && round.lake.has_later_commit()?) {
                let sets_hint = is_current && !head.is_hinted;
                if sets_hint {
                    folder.set_hint(head.file)?;
                }
                self.version = Some(head.version());
                // An unchanged table should take no memory. In a bucket few are read, and keeping them saves requests.
                if is_current && folder.store.is_remote() {
                    self.keep(head, round.memory_share);
                }
                return Ok(if sets_hint { Outcome::Hinted } else { Outcome::Unchanged });
            }
            let missing = usize::try_from(head.changes_missing(target)).unwrap_or(usize::MAX);
            let changes = changes.len().checked_sub(missing).map(|first| &changes[first..]);
            if let Some(parent) = head.parent(target).filter(|_| changes.is_none() && !round.is_last) {
                return Ok(Outcome::Behind { snapshot_id: before, commit: parent.summary.commit() });
            }
            if let Some(head) = head.advance(target, changes, round.lake.horizon.version)? {
                let snapshots = &head.metadata.snapshots;
                let added =
                    snapshots.iter().rev().take_while(|snapshot| snapshot.snapshot_id > before).count();
                let rest = pace::rest(target.state.metadata.keep, snapshots.len(), added as u32);
                self.rests_until = (!rest.is_zero()).then(|| Instant::now() + rest);
                self.version = Some(head.version());
                self.keep(head, round.memory_share);
                return Ok(Outcome::Hinted);
            }
        }
        Err(Error::refused(format!("another program keeps committing to {}", folder.location()))
            .hint("Only pg_arrow may write to a lake's tables. Stop that program, and run this again."))
    }

    fn find(&mut self, target: Target<'_>) -> Result<Head> {
        let mut head = Head::find(target.folder, &target.uuid())?;
        let is_known = self.version == Some(head.version()) && head.foreign.is_none();
        head.manifests = self.manifests.take().filter(|_| is_known);
        Ok(head)
    }

    fn keep(&mut self, head: Head, memory_share: usize) {
        if head.metadata.snapshots.len() <= memory_share {
            self.head = Some(head);
        } else {
            self.manifests = head.manifests;
        }
    }
}
