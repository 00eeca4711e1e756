//! Reads the Iceberg tables back: every kept version must be whole, and the current one must show the lake's rows.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::deletes::{self, Positions};
use super::expire::first_version;
use super::folder::{Folder, HINT};
use super::head::Head;
use super::manifest::{Content, Entry, Manifest, entries, read_list};
use super::metadata::{Metadata, Snapshot};
use super::snapshot::Target;
use super::summary::Summary;
use super::versions::{self, Versions};
use super::{schema, vectors};
use crate::lake::audit::{Auditor, Unpublished};
use crate::lake::state::LakeState;
use crate::lake::{Lake, deletion_vector};
use crate::model::Result;

/// How long a running sync may take from its commit to Iceberg's.
const PUBLISHING: Duration = Duration::from_secs(3);

/// Checks every table. The lake's deletion vectors must have been checked before.
pub fn audit(auditor: &Auditor, state: &LakeState, horizon: Option<&LakeState>) -> Result<()> {
    if let Some(warning) = state.metadata.formats.warning(&auditor.store) {
        tracing::warn!("{warning}");
    }
    let waiting = auditor.try_read(&versions::key(), state_while_waiting(auditor, state))?.flatten();
    let state = waiting.as_ref().unwrap_or(state);
    let until = Instant::now() + PUBLISHING;
    (0..state.tables.len()).into_par_iter().try_for_each(|index| {
        let Some(target) = Target::new(&auditor.store, state, index) else { return Ok(()) };
        let first = horizon.map_or(0, |horizon| first_version(horizon, index));
        TableAudit { auditor, target, seen: HashSet::new(), listed: BTreeMap::new() }.run(first, until)
    })
}

/// The earlier state that Iceberg is to show while a running sync lets a table rest.
fn state_while_waiting(auditor: &Auditor, state: &LakeState) -> Result<Option<LakeState>> {
    let recorded = state.metadata.formats.iceberg.then(|| Versions::recorded(&auditor.store)).transpose()?;
    let Some(given) = recorded.flatten().filter(|given| !given.behind(state).is_empty()) else {
        return Ok(None);
    };
    let lake = Lake::open(&auditor.store)?;
    (lake.writers()? > 0).then(|| lake.state_at(given.commit.min(state.version()))).transpose()
}

/// The check of one table.
struct TableAudit<'a> {
    auditor: &'a Auditor,
    target: Target<'a>,
    /// The paths of the lists, manifests and delete files that have been checked.
    seen: HashSet<String>,
    /// The snapshots of the metadata files so far, by id, without their totals.
    listed: BTreeMap<u64, Snapshot>,
}

impl TableAudit<'_> {
    fn run(mut self, first: u64, until: Instant) -> Result<()> {
        let auditor = self.auditor;
        let Target { folder, state, published, .. } = self.target;
        let find = || auditor.try_read(&folder.key(HINT), Head::find(folder, &self.target.uuid()));
        let Some(mut head) = find()? else { return Ok(()) };
        if auditor.unpublished == Unpublished::Report {
            let may_be_under_way = state.version() == published.commit.max(state.metadata.formats.since)
                || auditor.store.exists(&auditor.log.entry_key(state.version() + 1))?;
            let is_there = |head: &Head| head.is_hinted && head.metadata.snapshot_id() >= self.target.version;
            while may_be_under_way && !is_there(&head) && head.foreign.is_none() && Instant::now() < until {
                std::thread::sleep(Duration::from_millis(20));
                head = find()?.unwrap_or(head);
            }
            self.check_head(&head);
        }
        self.check_later(&head)?;

        let Head { mut file, mut metadata, .. } = head;
        while metadata.snapshot_id() >= first.max(1) {
            self.check_metadata(file, &metadata, first)?;
            // The snapshots that one file brings show the same commit.
            let commit = metadata.snapshots.last().map(|last| last.summary.commit());
            let mut older = self.listed.range(first..metadata.snapshot_id());
            let is_needed = older.any(|(_, snapshot)| Some(snapshot.summary.commit()) != commit);
            let previous = metadata.previous_file(file).min(file.saturating_sub(1));
            let key = folder.metadata_key(previous);
            match auditor.try_read(&key, Metadata::read(folder, previous))?.flatten() {
                Some(earlier) if previous < file => (file, metadata) = (previous, earlier),
                _ if is_needed => {
                    auditor.report_damage(
                        &key,
                        if folder.store.exists(&key)? { "is damaged" } else { "is missing" },
                    );
                    break;
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Checks that readers come to the table's current version.
    fn check_head(&self, head: &Head) {
        let Target { folder, version, .. } = self.target;
        if let Some((key, harm)) = head.harm() {
            self.auditor.report_damage(key, harm);
        } else if head.metadata.snapshot_id() < version {
            let file = if head.newest == 0 { version } else { head.newest.saturating_add(1) };
            self.auditor.report_damage(&folder.metadata_key(file), "is missing");
        } else if !head.is_hinted {
            self.auditor.report_damage(&folder.key(HINT), format!("does not name version {}", head.newest));
        }
    }

    fn check_later(&self, head: &Head) -> Result<()> {
        let Self { auditor, target, .. } = *self;
        let Some(later) = head.metadata.snapshots.last().filter(|last| last.snapshot_id > target.version)
        else {
            return Ok(());
        };
        // Unless a running sync has gone on. A move makes a version too, for the commit that the one before it shows.
        let next = target.state.version() + 1;
        if !auditor.store.exists(&auditor.log.entry_key(next))? {
            let key = target.folder.metadata_key(head.file);
            auditor.report_damage(
                &auditor.log.entry_key(later.summary.commit().max(next)),
                format!("is missing, though {key} was written for it"),
            );
        }
        Ok(())
    }

    fn check_metadata(&mut self, file: u64, metadata: &Metadata, first: u64) -> Result<()> {
        let Self { auditor, target, .. } = *self;
        let key = target.folder.metadata_key(file);
        let folder = metadata.folder(target.folder);
        // What lies before a history that has started again is no part of it.
        let starts_at =
            self.listed.first_key_value().filter(|(_, oldest)| oldest.parent_snapshot_id.is_none());
        let first = first.max(starts_at.map_or(0, |(&id, _)| id));
        for snapshot in metadata.snapshots.iter().rev().take_while(|snapshot| snapshot.snapshot_id >= first) {
            let mut short = snapshot.clone();
            short.summary.drop_totals()?;
            let listed = self.listed.entry(snapshot.snapshot_id).or_insert_with(|| short.clone());
            if *listed != short && listed.parent_snapshot_id.is_some() {
                auditor.report_damage(&key, "is damaged: it does not describe the table");
            }
            // An append that has no metadata file of its own expires with its parent.
            let is_kept =
                snapshot.snapshot_id == metadata.snapshot_id() || snapshot.parent_snapshot_id >= Some(first);
            if !is_kept || !self.seen.insert(snapshot.manifest_list.clone()) {
                continue;
            }
            let is_current = snapshot.snapshot_id == target.version && *listed == short;
            if let Some(list) = auditor.try_read(&key, folder.key_of(&snapshot.manifest_list))?
                && let Some((manifests, dead)) = self.check_files(folder, list, is_current)?
                && is_current
            {
                if !self.is_described(metadata, snapshot, &manifests)? {
                    auditor.report_damage(
                        &key,
                        format!("does not show the lake's commit {}", target.published.commit),
                    );
                }
                self.check_rows(list, &manifests, dead)?;
            }
        }
        Ok(())
    }

    /// Whether the current snapshot has the lake's position and columns, and counts what its manifests hold.
    fn is_described(&self, metadata: &Metadata, current: &Snapshot, manifests: &[Manifest]) -> Result<bool> {
        let target = self.target;
        let found = &current.summary;
        let expected =
            Summary::new(target.published, target.version, found.operation(), found.since(), manifests)?;
        let schema = metadata.schemas.iter().find(|schema| schema["schema-id"] == current.schema_id);
        let columns = schema::columns(&target.table.header, target.published.schema_version)?;
        // Each row of version 3 has an id of its own, among those that have been given out.
        let ids = entries(manifests, Content::Data).map(|entry| Some((entry.first_row_id?, entry.rows)));
        let mut ids = ids.collect::<Option<Vec<_>>>();
        ids.iter_mut().for_each(|ids| ids.sort_unstable());
        let after =
            |free: u64, (first, rows): (u64, u64)| (free <= first).then(|| first.saturating_add(rows));
        let free = ids.and_then(|ids| ids.into_iter().try_fold(0, after));
        Ok(current.shows(target)
            && found.is_part_of(&expected)
            && schema.is_some_and(|schema| schema::are_alike(schema::columns_of(schema), &columns))
            && (target.format_version() == 2 || (free.is_some() && free <= metadata.next_row_id)))
    }

    /// Reads what a manifest list leads to: all of it, or what has not been seen. `None` if some is damaged.
    fn check_files(
        &mut self,
        folder: Folder<'_>,
        list: &str,
        all: bool,
    ) -> Result<Option<(Vec<Manifest>, Positions)>> {
        let auditor = self.auditor;
        let Some(mut manifests) = auditor.try_read(list, read_list(folder, list))? else { return Ok(None) };
        let mut is_whole = true;
        for manifest in manifests.iter_mut().filter(|manifest| self.seen.insert(manifest.path.clone()) || all)
        {
            let read = auditor
                .try_read(folder.key_of(&manifest.path).unwrap_or(list), manifest.read_entries(folder))?;
            is_whole &= read.is_some();
            manifest.entries = read.unwrap_or_default();
        }
        let mut by_file = BTreeMap::<&String, Vec<&Entry>>::new();
        for entry in entries(&manifests, Content::Deletes) {
            by_file.entry(&entry.path).or_default().push(entry);
        }
        let mut dead = Positions::new();
        for (path, entries) in by_file.into_iter().filter(|&(path, _)| self.seen.insert(path.clone()) || all)
        {
            let key = folder.key_of(path).unwrap_or(list);
            let read = match entries[0] {
                _ if !all => folder.read_named(key, |_| Ok(Positions::new())),
                entry if entry.blob.is_none() => deletes::read(folder, entry),
                _ => vectors::read(folder, key, &entries),
            };
            let read = auditor.try_read(key, read)?;
            is_whole &= read.is_some();
            deletes::unite(&mut dead, read.unwrap_or_default());
        }
        Ok(is_whole.then_some((manifests, dead)))
    }

    fn check_rows(&self, list: &str, manifests: &[Manifest], mut dead: Positions) -> Result<()> {
        let Self { auditor, target, .. } = *self;
        let all = target.paths()?;
        let spec = target.spec()?;
        let mut lacking = all.clone();
        let mut is_right = true;
        for entry in entries(manifests, Content::Data) {
            let Some(number) = lacking.remove(&entry.path) else {
                is_right = false;
                continue;
            };
            let mut expected = target.data_entry(target.table.file(number)?, entry.since, &spec)?;
            expected.first_row_id = entry.first_row_id;
            is_right &= expected == *entry;
        }
        if !is_right || !lacking.is_empty() {
            auditor.report_damage(list, "leads to other data files than the table's live ones");
        }
        let mut deletion_vectors =
            target.published.files.values().filter_map(|liveness| liveness.deletion_vector.as_ref());
        // A shared delete file can outlast some of its data files.
        dead.retain(|path, _| all.contains_key(path));
        // Version 3 allows a data file one deletion vector, and readers take only one.
        let is_v3 = target.format_version() == 3;
        let has_too_many = is_v3 && entries(manifests, Content::Deletes).count() > dead.len();
        if !deletion_vectors.any(|deletion_vector| {
            auditor.is_damaged(&deletion_vector::key(target.folder.table, deletion_vector.file))
        }) && auditor
            .try_read(list, target.dead(|_| true))?
            .is_some_and(|masked| masked != dead || has_too_many)
        {
            let what = if is_v3 { "deletion vectors" } else { "position deletes" };
            auditor.report_damage(list, format!("leads to other {what} than the table's dead rows"));
        }
        Ok(())
    }
}
