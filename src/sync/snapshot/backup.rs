//! Takes a lake's initial snapshots from a physical backup, so that the source scans no table and holds no snapshot.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::job::{Copied, Job, Order, Piece};
use super::pages::{LeafPages, write_leaves};
use crate::archive::Archive;
use crate::archive::service::{ArchiveRequest, archive};
use crate::lake::{LakeMetadata, SchemaVersion, StateDir, Writer};
use crate::model::{Context, Lsn, Result, Selection, Stop};
use crate::physical::{DiskLeaf, DiskTable, TableOptions, Tables, View};
use crate::postgres::{CatalogSnapshot, WalSender};
use crate::schema::SourceTable;
use crate::source::physical::{ArchiveGoal, PhysicalSource, advance_archive};
use crate::source::server::backup_slot;
use crate::store::Store;
use crate::sync::request::BaseSource;

/// How long dropping the backup's slot may take, even after a signal.
const DROP_SLOT_TIMEOUT: Duration = Duration::from_secs(10);

/// Runs a job from a backup.
pub struct BackupCopy {
    source: BaseSource,
    metadata: LakeMetadata,
    state_dir: PathBuf,
}

/// An order, with its table as the server's catalog had it.
struct WantedTable<'a> {
    order: &'a Order,
    source: &'a SourceTable,
}

impl BackupCopy {
    pub fn new(source: &BaseSource, writer: &Writer) -> Self {
        let state_dir = StateDir::of(&writer.lake.store, &writer.metadata, None).path;
        Self { source: source.clone(), metadata: writer.metadata.clone(), state_dir }
    }

    /// `catalog` was read at `earliest`, the first position that will do. What is not sent is copied by a later job.
    pub fn copy(
        &self,
        job: &Job,
        catalog: &CatalogSnapshot,
        earliest: Lsn,
        send: &(dyn Fn(Copied) + Sync),
    ) -> Result<()> {
        let temporary;
        let archive = match &self.source {
            BaseSource::Archive(store) => {
                let LakeMetadata { system_id, timeline, .. } = &self.metadata;
                let goal = ArchiveGoal { system_id, timeline: Some(*timeline), position: earliest };
                advance_archive(store, &job.endpoint, &goal, &job.control)?
            }
            BaseSource::Backup(Some(kept)) => self.back_up(job, kept)?,
            BaseSource::Backup(None) => {
                temporary = StateDir::backup_folder(&self.state_dir)?;
                self.back_up(job, &Store::new(temporary.path()))?
            }
        };
        self.read(job, &wanted_tables(job, catalog), archive, earliest, send)
    }

    fn back_up(&self, job: &Job, store: &Store) -> Result<Archive> {
        let slot = backup_slot(&self.metadata)?;
        let request = ArchiveRequest {
            endpoint: job.endpoint.clone(),
            store: store.clone(),
            slot: Some(slot.clone()),
            follow: false,
            interval: Duration::from_secs(1),
            new_base: true,
            checkpoint: Default::default(),
            base_age: Default::default(),
            base_wal: Default::default(),
            keep: Default::default(),
            max_rate: job.control.max_rate.clone(),
        };
        let taken = archive(&request, &job.control.stop, &job.control.progress);
        // Nothing would move the slot on, so it goes even if the backup stays.
        let dropped =
            WalSender::connect(&job.endpoint, "pg_arrow", &Stop::default().within(DROP_SLOT_TIMEOUT))
                .and_then(|mut sender| sender.drop_slot(&slot));
        taken.context(|| "cannot take a physical backup").and(dropped).and_then(|_| Archive::open(store))
    }

    fn read(
        &self,
        job: &Job,
        wanted: &[WantedTable<'_>],
        archive: Archive,
        earliest: Lsn,
        send: &(dyn Fn(Copied) + Sync),
    ) -> Result<()> {
        let newest = archive.generations().last();
        let backup_end = newest.and_then(|generation| generation.bases.last()).map(|base| base.end);
        let position = earliest.max(backup_end.unwrap_or_default());
        let generation = newest.map(|generation| generation.number);
        let files = PhysicalSource::Archive { archive: archive.into(), generation };
        let (cluster, tables) =
            files.read(Some(position), &self.table_options(job, wanted)?, true, &job.control)?;

        let mut leaves = Vec::new();
        let mut owners = Vec::new();
        for &WantedTable { order, source } in wanted {
            let on_disk = match find_on_disk(&tables, source) {
                Ok(table) => table,
                Err(why) => {
                    tracing::warn!("{} is copied from the server instead: {why}", order.name);
                    continue;
                }
            };
            let source = Arc::new(source.clone());
            if order.is_whole {
                send(Copied {
                    table: order.table,
                    position,
                    source: Arc::clone(&source),
                    piece: Piece::Start,
                });
            }
            let is_ordered = |leaf: &&DiskLeaf| {
                order.leaves.contains(&leaf.oid) && !source.leaves[&leaf.oid].membership.is_empty()
            };
            for leaf in on_disk.leaves.iter().filter(is_ordered) {
                let schema_version =
                    SchemaVersion::for_snapshot(&order.schema_versions, &source.columns(), position);
                leaves.push(LeafPages { leaf, folder: &order.folder, schema_version });
                owners.push((order.table, Arc::clone(&source)));
            }
        }
        let view = View::new(&cluster, &tables.catalog);
        write_leaves(&view, &leaves, &job.run, job.max_file_bytes, &job.control, |at, copy| {
            let (table, source) = owners[at].clone();
            send(Copied { table, position, source, piece: Piece::Leaf { oid: leaves[at].leaf.oid, copy } });
        })
    }

    /// Selects the wanted tables, with the columns that the stream has.
    fn table_options(&self, job: &Job, wanted: &[WantedTable<'_>]) -> Result<TableOptions> {
        let include = wanted.iter().map(|table| table.order.name.sql().parse()).collect::<Result<_>>()?;
        // A publication's column list leaves columns out too.
        let unsent = wanted.iter().flat_map(|WantedTable { source, .. }| {
            let numbers = (1..=source.last_number).filter(|&number| source.attribute(number).is_none());
            numbers.map(|number| (source.oid, number))
        });
        Ok(TableOptions {
            database_oid: Some(self.metadata.database_oid),
            selection: Selection { include, exclude: job.subscription.selection.exclude.clone() },
            excluded: unsent.collect(),
            followed: job.subscription.followed.clone(),
            ..TableOptions::default()
        })
    }
}

fn wanted_tables<'a>(job: &'a Job, catalog: &'a CatalogSnapshot) -> Vec<WantedTable<'a>> {
    let wanted = |order: &'a Order| {
        let candidate = catalog.candidate(&order.name).filter(|candidate| candidate.unfit.is_none())?;
        Some(WantedTable { order, source: &candidate.source })
    };
    job.orders.iter().filter_map(wanted).collect()
}

/// The table as the pages have it, if that is as the server had it when the slot was made. Otherwise, why not.
fn find_on_disk<'a>(tables: &'a Tables, source: &SourceTable) -> Result<&'a DiskTable, String> {
    if let Some((_, error)) = tables.unfit.iter().find(|(name, _)| *name == source.name) {
        return Err(error.message().to_owned());
    }
    if source.leaves.values().any(|leaf| leaf.filter.is_some() || !leaf.heaps.is_empty()) {
        return Err("its publication has a row filter, or goes by way of the root".into());
    }
    let has_same_file =
        |leaf: &DiskLeaf| source.leaves.get(&leaf.oid).is_some_and(|was| was.file == leaf.file.file);
    let is_same = |table: &&DiskTable| {
        let streamed =
            source.attributes.iter().map(|one| (one.number, &one.column.name, one.column.pg_type.declared()));
        let on_disk =
            table.attributes.iter().map(|one| (one.number, &one.column.name, one.column.pg_type.clone()));
        table.oid == source.oid
            && table.leaves.len() == source.leaves.len()
            && table.leaves.iter().all(has_same_file)
            && on_disk.eq(streamed)
    };
    let found = tables.tables.iter().map(Arc::as_ref).find(is_same);
    found.ok_or_else(|| "it was altered while the backup was taken".into())
}
