//! Takes a lake's first bases from a physical backup, so that the source scans no table and holds no snapshot.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::copier::{Copied, Job, Piece};
use super::pages::{SnapshotUnit, write_snapshots};
use crate::archive::Archive;
use crate::archive::service::{ArchiveRequest, archive};
use crate::lake::{LakeMetadata, SchemaVersion, StateDir};
use crate::model::{Context, Error, Lsn, Result, Selection};
use crate::physical::{DiskTable, TableOptions, Tables, View};
use crate::postgres::{CatalogSnapshot, Sender, SlotName, SourceTable};
use crate::source::physical::PhysicalSource;
use crate::source::server::backup_slot;
use crate::store::Store;
use crate::types::ColumnRules;

/// How long a running archiver is given to get as far as the slot.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub enum BaseSource {
    /// A backup is taken, and kept there if a place is given.
    Backup(Option<Store>),
    Archive(Store),
}

pub struct PhysicalBase {
    pub source: BaseSource,
    pub metadata: LakeMetadata,
    pub state_dir: PathBuf,
}

impl PhysicalBase {
    /// `catalog_snapshot` is of the catalog at `least`, the earliest position that will do. What is not sent is copied by a later job.
    pub fn copy(
        &self,
        job: &Job,
        catalog_snapshot: &CatalogSnapshot,
        least: Lsn,
        send: impl Fn(Copied) + Sync,
    ) -> Result<()> {
        let temporary;
        let archive = match &self.source {
            BaseSource::Archive(store) => self.caught_up(job, store, least),
            BaseSource::Backup(Some(kept)) => self.back_up(job, kept),
            BaseSource::Backup(None) => {
                temporary = StateDir::backup_folder(&self.state_dir)?;
                self.back_up(job, &Store::new(temporary.path()))
            }
        };
        self.read(job, catalog_snapshot, archive?, least, send)
    }

    fn request(job: &Job, store: &Store, slot: Option<SlotName>) -> ArchiveRequest {
        let (follow, checkpoint, base_age, base_wal, keep) = Default::default();
        let (endpoint, interval, new_base) = (job.endpoint.clone(), Duration::from_secs(1), slot.is_some());
        ArchiveRequest {
            endpoint,
            store: store.clone(),
            slot,
            follow,
            interval,
            new_base,
            checkpoint,
            base_age,
            base_wal,
            keep,
        }
    }

    fn back_up(&self, job: &Job, store: &Store) -> Result<Archive> {
        let (slot, stop) = (backup_slot(&self.metadata)?, &job.control.stop);
        let taken = archive(&Self::request(job, store, Some(slot.clone())), stop, &job.control.progress);
        // Nothing would move it on, so it goes even if the backup stays.
        let patience = crate::model::Stop::default().within(Duration::from_secs(10));
        let dropped = Sender::connect(&job.endpoint, "pg_arrow", &patience)
            .and_then(|mut sender| sender.drop_slot(&slot));
        taken.context(|| "cannot take a physical backup").and(dropped).and_then(|_| Archive::open(store))
    }

    /// Waits for its archiver, or with none at work, does that work once.
    fn caught_up(&self, job: &Job, store: &Store, least: Lsn) -> Result<Archive> {
        let (started, stop, mut has_run) = (Instant::now(), &job.control.stop, false);
        loop {
            let found = Archive::open(store)?;
            let generation = found
                .generations()
                .last()
                .filter(|generation| generation.cluster.system == self.metadata.system_id);
            let generation = generation.ok_or_else(|| {
                Error::refused(format!("{store} is not an archive of {}", job.endpoint)).hint("Check --base.")
            })?;
            if generation.end >= least
                && generation.line.timeline == self.metadata.timeline
                && !generation.bases.is_empty()
            {
                return Ok(found);
            }
            let has_slot = || {
                found.state.settings.as_ref().map_or(Ok(false), |settings| {
                    Sender::connect(&job.endpoint, "pg_arrow", stop)?.has_slot(&settings.slot)
                })
            };
            match found.has_writer()? {
                true if started.elapsed() < PATIENCE => stop.sleep(Duration::from_millis(200))?,
                false if !std::mem::replace(&mut has_run, true) && has_slot()? => {
                    tracing::info!("no archiver is running on {store}, so its WAL is archived now");
                    archive(&Self::request(job, store, None), stop, &job.control.progress)?;
                }
                _ => {
                    return Err(Error::refused(format!(
                        "{store} ends at {}, and the lake's slot begins at {least}",
                        generation.end
                    ))
                    .hint("Keep `pg_arrow archive --follow` running on it, or give --base physical."));
                }
            }
        }
    }

    fn read(
        &self,
        job: &Job,
        catalog_snapshot: &CatalogSnapshot,
        archive: Archive,
        least: Lsn,
        send: impl Fn(Copied) + Sync,
    ) -> Result<()> {
        let generation = archive
            .generations()
            .last()
            .map(|generation| (generation.number, generation.bases.last().map(|base| base.end)));
        let (position, generation) = (
            least.max(generation.and_then(|(_, end)| end).unwrap_or_default()),
            generation.map(|(number, _)| number),
        );
        let wanted: Vec<_> = job
            .orders
            .iter()
            .filter_map(|order| {
                Some((order, catalog_snapshot.candidate(&order.name).filter(|one| one.unfit.is_none())?))
            })
            .collect();
        let include = wanted.iter().map(|(order, _)| order.name.sql().parse()).collect::<Result<Vec<_>>>()?;
        // A publication's column list leaves columns out too.
        let unsent = |source: &SourceTable| {
            (1..=source.last_number)
                .filter(|&number| source.attribute(number).is_none())
                .map(|number| (source.oid, number))
                .collect::<Vec<_>>()
        };
        let options = TableOptions {
            database_oid: Some(self.metadata.database_oid),
            selection: Selection { include, exclude: job.subscription.selection.exclude.clone() },
            excluded: wanted
                .iter()
                .flat_map(|(_, candidate)| unsent(&candidate.source))
                .collect::<BTreeSet<_>>(),
            followed: job.subscription.followed.clone(),
            rules: ColumnRules::default(),
            ..TableOptions::default()
        };
        let (cluster, tables) = PhysicalSource::Archive { archive: archive.into(), generation }.read(
            Some(position),
            &options,
            true,
            &job.control,
        )?;
        let (mut units, mut owners) = (Vec::new(), Vec::new());
        for (order, candidate) in wanted {
            let (source, table) = match on_disk(&tables, &candidate.source) {
                Ok(table) => (Arc::new(candidate.source.clone()), table),
                Err(why) => {
                    tracing::warn!("{} is copied from the server instead: {why}", order.name);
                    continue;
                }
            };
            order.whole.then(|| {
                send(Copied { table: order.table, position, source: Arc::clone(&source), what: Piece::Start })
            });
            for leaf in table.leaves.iter().filter(|leaf| {
                order.leaves.contains(&leaf.oid) && !source.leaves[&leaf.oid].membership.is_empty()
            }) {
                units.push(SnapshotUnit {
                    leaf,
                    folder: &order.folder,
                    schema_version: SchemaVersion::of_base(
                        &order.schema_versions,
                        &source.columns(),
                        position,
                    ),
                });
                owners.push((order.table, Arc::clone(&source)));
            }
        }
        write_snapshots(
            &View::new(&cluster, &tables.catalog),
            &units,
            (&job.run, job.max_file_bytes),
            &job.control,
            |at, files, rescued| {
                let ((table, source), oid) = (owners[at].clone(), units[at].leaf.oid);
                send(Copied { table, position, source, what: Piece::Leaf { oid, files, rescued } })
            },
        )
    }
}

/// The table as the pages have it, if that is as the server had it when the slot was made.
fn on_disk<'a>(tables: &'a Tables, source: &SourceTable) -> Result<&'a DiskTable, String> {
    if let Some((_, error)) = tables.unfit.iter().find(|(name, _)| *name == source.name) {
        return Err(error.message().to_owned());
    }
    if source.leaves.values().any(|leaf| leaf.filter.is_some() || !leaf.heaps.is_empty()) {
        return Err("its publication has a row filter, or goes by way of the root".into());
    }
    let is_same = |table: &&Arc<DiskTable>| {
        let columns =
            source.attributes.iter().map(|one| (one.number, &one.column.name, one.column.pg_type.declared()));
        let same_leaves = table
            .leaves
            .iter()
            .all(|leaf| source.leaves.get(&leaf.oid).is_some_and(|was| was.file == leaf.file.file));
        (table.oid, table.leaves.len()) == (source.oid, source.leaves.len())
            && same_leaves
            && table
                .attributes
                .iter()
                .map(|one| (one.number, &one.column.name, one.column.pg_type.clone()))
                .eq(columns)
    };
    tables
        .tables
        .iter()
        .find(is_same)
        .map(Arc::as_ref)
        .ok_or_else(|| "it was altered while the backup was taken".into())
}
