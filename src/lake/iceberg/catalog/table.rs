//! Brings one table of a catalog up to a version of the lake's, one snapshot to a commit, and puts back what
//! another program has changed.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::CatalogSettings;
use super::client::{Answer, Client, encode};
use super::comments::describe;
use super::commit::{Commit, repeat};
use super::history::{History, Step, lacking};
use super::listed::{GC, Listed, OWNER, SHAPE, shape};
use super::location::LOCATED;
use crate::lake::iceberg::folder::Folder;
use crate::lake::iceberg::versions::Version;
use crate::model::{Error, Result, Time};
use crate::store::Store;

/// A catalog that still lacks a snapshot of this age has a fault.
const TOO_OLD: Duration = Duration::from_secs(300);
/// A table with more snapshots is read again before each turn, and takes no memory in between.
const SNAPSHOTS_IN_MEMORY: usize = 256;

/// A version that the lake has, and the catalog is to have.
#[derive(Clone)]
pub struct Due {
    /// The lake's location.
    pub lake: String,
    /// The table's folder, whose two parts name it in the catalog.
    pub folder: String,
    pub uuid: String,
    pub version: Version,
    /// The lake's oldest commit.
    pub horizon: u64,
}

/// What a run remembers of a table in the catalog.
#[derive(Default)]
pub struct Known {
    /// The table as the last commit has left it, unless that is large.
    pub listed: Option<Listed>,
    /// How many snapshots the catalog lists.
    pub snapshots: usize,
    /// The lake's snapshot that the catalog had when the table was last read or committed to.
    pub reached: Option<i64>,
    refused: Refused,
}

/// What the catalog has refused for a table, and is not asked for again in this run.
#[derive(Default)]
struct Refused {
    relocation: bool,
    spec_removal: bool,
    schema_removal: bool,
    /// Set once protection has been refused, with the fault if that is one.
    protection: Option<Option<Error>>,
}

/// How far a table's turn has got.
pub struct Progress {
    /// The catalog has every snapshot.
    pub is_done: bool,
    /// What is wrong with the table, though it takes commits.
    pub fault: Option<Error>,
}

/// One table of the catalog, and the version that it is to have.
pub struct Table<'a> {
    pub client: &'a Client,
    pub settings: &'a CatalogSettings,
    pub due: &'a Due,
    pub folder: Folder<'a>,
    pub namespace: Vec<String>,
    pub name: &'a str,
}

/// What a commit does with the lake's snapshot.
enum Action {
    /// Adds the snapshot, after the tip if it was built on that.
    Add,
    /// Repeats the snapshot, over another program's.
    Restore,
    /// Repeats the snapshot in place of all others. The lake lacks the tip, since it is from a backup or its metadata
    /// is new.
    Rewind,
    /// The snapshot is current already.
    Keep,
}

impl<'a> Table<'a> {
    pub fn new(client: &'a Client, settings: &'a CatalogSettings, store: &'a Store, due: &'a Due) -> Self {
        let (schema, name) = due.folder.split_once('/').unwrap_or_default();
        let folder = Folder { store, lake: &due.lake, table: &due.folder };
        Self { client, settings, due, folder, namespace: settings.namespace_of(schema), name }
    }

    pub fn full_name(&self) -> String {
        format!("{}.{}", self.namespace.join("."), self.name)
    }

    pub fn path(&self) -> String {
        format!("{}/tables/{}", self.client.namespace(&self.namespace), encode(self.name))
    }

    pub fn send(&self, commit: Commit<'_>) -> Result<Answer> {
        let request = commit.into_request(json!({"namespace": self.namespace, "name": self.name}));
        self.client.ask(&self.path(), Some(&request))
    }

    /// Commits the snapshots that the catalog lacks, and stops between two once it is past the `deadline`.
    ///
    /// After a failure the table is read again, which shows another program's commit, or a commit of ours whose reply
    /// was lost.
    pub fn catch_up(&self, known: &mut Known, deadline: Option<Instant>) -> Result<Progress> {
        let Known { listed: last, snapshots, reached, refused } = known;
        let mut listed = last.take().map_or_else(|| self.load(), Ok)?;
        *reached = listed.tip().map(|(_, tip)| tip.version);
        let is_current = self.check_owner(&listed)?;
        let foreign_changes = listed.foreign_changes();
        if self.is_misplaced(&listed) && !refused.relocation {
            listed = self.relocate(listed)?;
            refused.relocation = !self.is_in_place(&listed);
        }
        if self.is_unprotected(&listed) && refused.protection.is_none() {
            let fault = self.protect(&mut listed)?;
            refused.protection = self.is_unprotected(&listed).then_some(fault);
        }
        // Another program's spec may have the id that our next one needs.
        self.tidy(&mut listed, &mut refused.spec_removal, |commit| commit.remove_unused_specs())?;
        let progress = if is_current && foreign_changes.is_empty() && listed.property(SHAPE).is_some() {
            self.expire(&mut listed)?;
            Progress { is_done: true, fault: None }
        } else {
            self.add_snapshots(&mut listed, &foreign_changes, deadline)?
        };
        self.tidy(&mut listed, &mut refused.spec_removal, |commit| commit.remove_unused_specs())?;
        self.tidy(&mut listed, &mut refused.schema_removal, |commit| commit.remove_unused_schemas())?;
        let unprotected = refused.protection.clone().flatten().filter(|_| self.is_unprotected(&listed));
        let fault = progress.fault.or_else(|| self.misplacement(&listed)).or(unprotected);
        *snapshots = listed.snapshots().len();
        *last = (*snapshots <= SNAPSHOTS_IN_MEMORY).then_some(listed);
        Ok(Progress { fault, ..progress })
    }

    fn load(&self) -> Result<Listed> {
        match self.client.ask(&self.path(), None)? {
            absent if absent.status == 404 => {
                self.create(History::read(self.folder, self.due.version, None)?.metadata.format_version)
            }
            answer => answer.table(),
        }
    }

    /// Refuses a table that is not this lake's, and says whether it has the version that is due.
    fn check_owner(&self, listed: &Listed) -> Result<bool> {
        let metadata = self.folder.path(&self.folder.key(""));
        let tip = listed.tip();
        let is_from_here = tip.is_some_and(|(snapshot, _)| snapshot.manifest_list.starts_with(&metadata));
        if !listed.property(OWNER).map_or(is_from_here, |owner| owner == self.due.uuid) {
            return Err(Error::refused("the catalog has another table of that name")
                .hint("Drop that one from the catalog without purging its files, or choose another --catalog-namespace."));
        }
        let due = self.due.version.snapshot_id.cast_signed();
        match tip.map(|(_, tip)| tip.version).filter(|&reached| reached >= due) {
            Some(_) if !is_from_here => Err(Error::refused("the catalog has it from a copy of the lake in another place")
                .hint("Give each copy its own --catalog-namespace, or drop the table from the catalog without purging its files.")),
            // A later version is current only if the lake has it too.
            reached => Ok(reached == Some(due) && self.has_manifest_list(listed)?),
        }
    }

    /// Whether the tip's manifest list exists. It is gone if the lake's Iceberg metadata has been written anew, or
    /// another program has expired the tip.
    fn has_manifest_list(&self, listed: &Listed) -> Result<bool> {
        let key = listed.tip().and_then(|(tip, _)| self.folder.key_of(&tip.manifest_list).ok());
        key.map_or(Ok(true), |key| self.folder.store.exists(key))
    }

    fn add_snapshots(
        &self,
        listed: &mut Listed,
        foreign_changes: &[&str],
        deadline: Option<Instant>,
    ) -> Result<Progress> {
        let history = History::read(self.folder, self.due.version, listed.tip().map(|(_, tip)| tip.version))?;
        let ancestry = history.ancestry(self.due.horizon);
        let (Some(newest), Some(oldest)) = (ancestry.first(), ancestry.last()) else {
            return Err(Error::malformed("its Iceberg metadata in the lake has no snapshot of ours"));
        };
        let mut steps: Vec<_> = lacking(&ancestry, listed).iter().map(|step| (step, Action::Add)).collect();
        if listed.has_foreign_rows() || (steps.is_empty() && !self.has_manifest_list(listed)?) {
            newest.check_files(self.folder)?;
        }
        // The lake's snapshot that takes the place of a tip which the lake does not have.
        let rival = listed.tip().and_then(|(tip, ours)| {
            let step = ancestry.iter().find(|step| step.snapshot.id <= ours.version)?;
            (step.snapshot.manifest_list != tip.manifest_list).then_some(step)
        });
        if let Some(rival) = rival {
            tracing::warn!(
                "the catalog {} has snapshots of {} that the lake lacks; its history there starts again",
                self.settings.url,
                self.full_name()
            );
            steps.push((rival, Action::Rewind));
        } else if steps.is_empty() {
            steps.push((newest, if listed.has_foreign_rows() { Action::Restore } else { Action::Keep }));
        }
        let mut unreported = foreign_changes;
        while let Some((step, action)) = steps.pop() {
            let change = Change { lake: &history.metadata, step, action, oldest: oldest.snapshot.id };
            self.commit(listed, &change)?;
            if !unreported.is_empty() {
                tracing::warn!(
                    "another program has changed the {} of {} in the catalog {}; the lake's rows and columns are restored",
                    std::mem::take(&mut unreported).join(" and the "),
                    self.full_name(),
                    self.settings.url
                );
            }
            if let Some((next, _)) = steps.last().filter(|_| deadline.is_some_and(|end| Instant::now() > end))
            {
                let written =
                    next.to_json()?["timestamp-ms"].as_i64().unwrap_or_default().saturating_mul(1000);
                let fault = (written < Time::ago(TOO_OLD).0).then(|| {
                    Error::refused(format!(
                        "it still lacks snapshots from over {} minutes ago",
                        TOO_OLD.as_secs() / 60
                    ))
                    .hint("If that lasts, the catalog is slower than the lake: raise --interval.")
                });
                return Ok(Progress { is_done: false, fault });
            }
        }
        Ok(Progress { is_done: true, fault: None })
    }

    fn commit(&self, listed: &mut Listed, change: &Change<'_>) -> Result<()> {
        let commit = self.plan(listed, change, true)?;
        if commit.is_empty() {
            return Ok(());
        }
        let removes_specs = commit.removes_specs();
        let mut answer = self.send(commit)?;
        // A catalog that cannot remove a spec may not mind one that has lost its column.
        if removes_specs && answer.status == 400 {
            answer = self.send(self.plan(listed, change, false)?)?;
        }
        *listed = answer.table()?;
        match listed.tip().is_some_and(|(_, tip)| tip.version >= change.step.ours.version) {
            true => Ok(()),
            false => Err(Error::refused("it has accepted a snapshot, and does not list it")),
        }
    }

    fn plan<'l>(&self, listed: &'l Listed, change: &Change<'_>, removes_unfit: bool) -> Result<Commit<'l>> {
        let Change { lake, step, ref action, oldest } = *change;
        let snapshot = step.to_json()?;
        let is_last = Some(step.snapshot.id) == lake.main();
        let schema_id = snapshot["schema-id"].as_u64().filter(|_| !is_last).unwrap_or(lake.current_schema_id);
        let unpartitioned = json!({"spec-id": 0, "fields": []});
        let spec = if step.ours.spec == 0 { Some(&unpartitioned) } else { lake.spec(step.ours.spec) };
        let (schema, spec) =
            lake.schema(schema_id).filter(|schema| schema.is_object()).zip(spec).ok_or_else(|| {
                Error::malformed(format!(
                    "the lake lacks the schema or the spec of its snapshot {}",
                    step.snapshot.id
                ))
            })?;

        let mut commit = Commit::new(listed);
        commit.upgrade(if is_last || step.snapshot.has_row_ids { lake.format_version } else { 2 });
        let mut described = describe(listed, lake, schema);
        let own = [(OWNER, self.due.uuid.clone()), (GC, "false".into()), (SHAPE, shape(schema, spec))];
        let own = own.into_iter().chain(self.is_in_place(listed).then(|| (LOCATED, "true".into())));
        described.properties.extend(own.map(|(name, value)| (name.to_owned(), Some(value))));
        commit.set_properties(described.properties);
        let schema_id = commit.set_shape(described.schema, lake.last_column_id, spec, removes_unfit)?;

        let follows_tip = listed.tip().is_some_and(|(_, tip)| Some(tip.version) == step.snapshot.parent);
        let mut add = |snapshot: Value, parent| commit.add_snapshot(snapshot, parent, schema_id);
        let oldest = match action {
            Action::Add if follows_tip => {
                add(snapshot, listed.next_parent());
                oldest
            }
            // With a parent, an incremental read would miss the rows in between, or get the old ones again.
            Action::Add => {
                add(snapshot, None);
                step.snapshot.id
            }
            Action::Restore => {
                add(repeat(snapshot)?, listed.next_parent());
                oldest
            }
            Action::Rewind => {
                add(repeat(snapshot)?, None);
                i64::MAX
            }
            Action::Keep => oldest,
        };
        commit.remove_snapshots_before(oldest);
        Ok(commit)
    }

    /// Removes the snapshots before the snapshot that shows the lake's horizon.
    fn expire(&self, listed: &mut Listed) -> Result<()> {
        let passed =
            listed.ours().filter(|(_, ours)| ours.since.is_some_and(|since| since <= self.due.horizon));
        let Some(oldest) = passed.map(|(_, ours)| ours.version).max() else { return Ok(()) };
        let mut commit = Commit::new(listed);
        commit.remove_snapshots_before(oldest);
        if !commit.is_empty() {
            *listed = self.send(commit)?.table()?;
        }
        Ok(())
    }

    /// Removes what is unused, in a commit of its own. Older catalogs do not know these updates, and a refusal changes
    /// no result.
    fn tidy(
        &self,
        listed: &mut Listed,
        is_refused: &mut bool,
        remove: impl FnOnce(&mut Commit<'_>),
    ) -> Result<()> {
        let mut commit = Commit::new(listed);
        remove(&mut commit);
        if commit.is_empty() || *is_refused {
            return Ok(());
        }
        match self.send(commit)? {
            answer if answer.is_success() || answer.status == 409 => *listed = answer.table()?,
            _ => *is_refused = true,
        }
        Ok(())
    }
}

/// One commit that is due.
struct Change<'a> {
    lake: &'a Listed,
    step: &'a Step<'a>,
    action: Action,
    /// The lake's oldest snapshot.
    oldest: i64,
}
