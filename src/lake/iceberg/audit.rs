//! Reads the Iceberg tables back: every kept version must be whole, and the current one must show the lake's rows.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::deletes::{self, Positions};
use super::expire::first_version;
use super::folder::{Folder, HINT};
use super::manifest::{Content, Manifest, read_list};
use super::metadata::{self, Metadata, Snapshot};
use super::snapshot::{Target, entries};
use crate::lake::audit::{Auditor, Unpublished};
use crate::lake::mask;
use crate::lake::state::State;
use crate::model::{Error, Result};

/// How long a running sync may take from its commit to Iceberg's.
const PUBLISHING: Duration = Duration::from_secs(3);

/// To be called once the masks have been checked.
pub(in crate::lake) fn audit(auditor: &Auditor, state: &State, horizon: Option<&State>) -> Result<()> {
    if let Some(warning) = state.origin.formats.warning(&auditor.store) {
        tracing::warn!("{warning}");
    }
    let until = Instant::now() + PUBLISHING;
    (0..state.tables.len()).into_par_iter().try_for_each(|index| {
        let Some(target) = Target::new(&auditor.store, state, index) else { return Ok(()) };
        let first = horizon.map_or(0, |horizon| first_version(horizon, index));
        TableAudit { auditor, state, target, uuid: state.table_uuid(index), seen: HashSet::new() }
            .run(first, until)
    })
}

struct TableAudit<'a> {
    auditor: &'a Auditor,
    state: &'a State,
    target: Target<'a>,
    uuid: String,
    /// The paths of the manifests and delete files that have been checked.
    seen: HashSet<String>,
}

impl TableAudit<'_> {
    fn run(mut self, first: u64, until: Instant) -> Result<()> {
        let (auditor, Target { folder, version, shown, .. }) = (self.auditor, self.target);
        let (hint_key, must_be_there) = (folder.key(HINT), auditor.unpublished == Unpublished::Report);
        let is_last = self.state.version() == shown.commit.max(self.state.origin.formats.since);
        while must_be_there && is_last && Instant::now() < until && self.is_under_way() {
            std::thread::sleep(Duration::from_millis(20));
        }
        // The hint comes first, since it is written last.
        let hint = auditor.attempt(&hint_key, folder.hint())?.flatten();
        let mut versions =
            BTreeSet::from_iter(auditor.attempt(&folder.key(""), folder.versions())?.unwrap_or_default());
        let is_there = versions.contains(&version);
        if must_be_there && is_there && !hint.is_some_and(|hint| hint >= version && versions.contains(&hint))
        {
            auditor.blame(&hint_key, format!("does not name version {version}"));
        }
        versions.split_off(&(version + 1)).into_iter().try_for_each(|later| self.check_later(later))?;
        versions.extend(must_be_there.then_some(version));
        let mut listed = BTreeMap::new();
        while let Some(version) = versions.pop_last().filter(|&version| version >= first) {
            let snapshots = self.check_version(version, listed.remove(&version))?;
            for older in snapshots.into_iter().filter(|older| older.snapshot_id < version) {
                versions.insert(older.snapshot_id);
                listed.insert(older.snapshot_id, older);
            }
        }
        Ok(())
    }

    fn is_under_way(&self) -> bool {
        let Target { folder, version, .. } = self.target;
        folder.hint().is_ok_and(|hint| hint.is_none_or(|hint| hint < version))
    }

    fn check_later(&self, version: u64) -> Result<()> {
        let (auditor, folder) = (self.auditor, self.target.folder);
        let key = folder.metadata_key(version);
        let commit = Metadata::read(folder, version).ok().and_then(|later| later.snapshots.last()?.commit());
        // A move makes a version too, for the commit that the one before it shows.
        let entry = auditor.log.entry_key(self.state.version() + 1);
        match commit {
            // A running sync has gone on.
            Some(_) if auditor.store.exists(&entry)? => {}
            Some(commit) if commit > self.state.version() => auditor.blame(
                &auditor.log.entry_key(commit),
                format!("is missing, though {key} was written for it"),
            ),
            _ => auditor.blame(&key, "was written by another program"),
        }
        Ok(())
    }

    /// Gives its snapshots. `listed` is its own, as the next version has it.
    fn check_version(&mut self, version: u64, listed: Option<Snapshot>) -> Result<Vec<Snapshot>> {
        let (auditor, Target { folder, table, .. }) = (self.auditor, self.target);
        let key = folder.metadata_key(version);
        let read = folder.read(&key, |bytes| {
            let metadata = Metadata::parse(&bytes)?;
            let (lake, snapshots) = (metadata.lake(folder), metadata.snapshots.clone());
            let fits =
                |own: &Snapshot| own.snapshot_id == version && listed.is_none_or(|listed| listed == *own);
            match snapshots.last().is_some_and(fits)
                && metadata::encode(Folder { lake, ..folder }, &self.uuid, &table.header, &snapshots)?
                    == bytes
            {
                true => Ok((lake.to_owned(), snapshots)),
                false => Err(Error::malformed("it does not describe the table")),
            }
        });
        let Some((lake, snapshots)) = auditor.attempt(&key, read)? else { return Ok(Vec::new()) };
        let (folder, is_current) = (Folder { lake: &lake, ..folder }, version == self.target.version);
        if let [.., own] = &snapshots[..]
            && let Some(list) = auditor.attempt(&key, folder.key_of(&own.manifest_list))?
            && let Some((manifests, dead)) =
                self.check_files(folder, list, is_current)?.filter(|_| is_current)
        {
            let operation = own.summary.get("operation").map_or("", String::as_str);
            let mut expected =
                Snapshot::new(self.target, snapshots.iter().nth_back(1), operation, &manifests);
            // Its parent has expired.
            if snapshots.len() == 1 && own.parent_snapshot_id.is_some() {
                (expected.parent_snapshot_id, expected.timestamp_ms) =
                    (own.parent_snapshot_id, own.timestamp_ms);
            }
            if *own != expected {
                auditor.blame(&key, format!("does not show the lake's commit {}", self.target.shown.commit));
            }
            self.check_rows(list, &manifests, dead)?;
        }
        Ok(snapshots)
    }

    /// Reads what a manifest list leads to: all of it, or what has not been seen. `None` if some is damaged.
    fn check_files(
        &mut self,
        folder: Folder<'_>,
        list: &str,
        all: bool,
    ) -> Result<Option<(Vec<Manifest>, Positions)>> {
        let auditor = self.auditor;
        let Some(mut manifests) = auditor.attempt(list, read_list(folder, list))? else { return Ok(None) };
        let (mut dead, mut whole) = (Positions::new(), true);
        for manifest in manifests.iter_mut().filter(|manifest| self.seen.insert(manifest.path.clone()) || all)
        {
            let read = auditor
                .attempt(folder.key_of(&manifest.path).unwrap_or(list), manifest.read_entries(folder))?;
            whole &= read.is_some();
            manifest.entries = read.unwrap_or_default();
        }
        for entry in
            entries(&manifests, Content::Deletes).filter(|entry| self.seen.insert(entry.path.clone()) || all)
        {
            let key = folder.key_of(&entry.path).unwrap_or(list);
            let read = if all {
                deletes::read(folder, entry)
            } else {
                folder.read_named(key, |_| Ok(Positions::new()))
            };
            let read = auditor.attempt(key, read)?;
            whole &= read.is_some();
            deletes::unite(&mut dead, read.unwrap_or_default());
        }
        Ok(whole.then_some((manifests, dead)))
    }

    fn check_rows(&self, list: &str, manifests: &[Manifest], mut dead: Positions) -> Result<()> {
        let (auditor, target) = (self.auditor, self.target);
        let (all, spec, mut right) = (target.paths()?, target.spec()?, true);
        let mut lacking = all.clone();
        for entry in entries(manifests, Content::Data) {
            let expected =
                lacking.remove(&entry.path).map(|number| target.data_entry(number, entry.since, &spec));
            right &= expected.transpose()?.as_ref() == Some(entry);
        }
        if !right || !lacking.is_empty() {
            auditor.blame(list, "leads to other data files than the table's live ones");
        }
        let mut masks = target.shown.files.values().filter_map(|fate| fate.mask.as_ref());
        // A shared delete file can outlast some of its data files.
        dead.retain(|path, _| all.contains_key(path));
        if !masks.any(|mask| auditor.is_damaged(&mask::key(target.folder.table, mask.file)))
            && auditor.attempt(list, target.dead(None))?.is_some_and(|masked| masked != dead)
        {
            auditor.blame(list, "leads to other position deletes than the table's masks");
        }
        Ok(())
    }
}
