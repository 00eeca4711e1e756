//! Compares a lake with the archive that feeds it.
//!
//! The archive's side is read from its pages, replayed to the lake's position. The lake's rows came from the changes
//! on the way there, so a change that was lost, doubled or misapplied shows.

use std::sync::Arc;

use super::catch_up::{CatchUp, SyncFrom, is_fed_by_archive};
use super::compare::{PartTask, SourceLines, SourcePart, WantedRows, compare_tables};
use super::lines::LinePrinter;
use super::plan::{Plan, SourceEntry};
use super::run::Comparison;
use crate::archive::Archive;
use crate::lake::{Lake, LakeMetadata};
use crate::model::{Control, Error, Result, Selection};
use crate::physical::{DiskTable, TableOptions};
use crate::schema::{Attribute, Subscription};
use crate::source::physical::{PageReader, PhysicalSource};
use crate::source::scan::{Split, SplitReader};
use crate::store::Store;
use crate::types::Column;

/// Reads the archive's rows from their pages, and prints them as PostgreSQL would.
struct PageLines {
    reader: PageReader,
    /// For each part, with its table's columns before any cast.
    splits: Vec<(Split, Arc<[Column]>)>,
}

pub(super) fn compare(
    store: &Store,
    mut lake: Lake,
    selection: &Selection,
    catch_up: &CatchUp<'_>,
) -> Result<Comparison> {
    let control = catch_up.control;
    let archive = Archive::open(store)?;
    require_feeding(&archive, &lake)?;
    // An archive can be read at any position, so there is no need to wait for a running sync.
    if lake.writers()? == 0 {
        let end = archive.generations().last().map(|newest| newest.end).unwrap_or_default();
        lake = catch_up.sync(lake, SyncFrom::Archive(store), end)?;
    }
    drop(archive);

    let position = lake.state.position();
    let metadata = &lake.state.metadata;
    let archive = Archive::open(store)?;
    let generation = Some(generation_at_position(&archive, &lake)?);
    let source = PhysicalSource::Archive { archive: archive.into(), generation };
    let mut reader = PageReader::replay(source, Some(position), &table_options(metadata), control)?;

    let tables = reader.tables();
    let readable = tables.tables.clone();
    let entries = readable.iter().map(|table| source_entry(table, &metadata.subscription));
    let mut entries = entries.collect::<Result<Vec<_>>>()?;
    entries.extend(tables.unfit.iter().map(|(name, error)| SourceEntry::unreadable(name, error.message())));
    let plan = Plan::new(&lake, &entries, tables.catalog.relations.names(), selection, position)?;

    let mut parts = Vec::new();
    let mut splits = Vec::new();
    for (place, pair) in plan.pairs.iter().enumerate() {
        let Some(table) = readable.get(pair.entry) else { continue };
        let columns: Arc<[Column]> = table.columns().into();
        for split in reader.add_splits(table)? {
            parts.push(SourcePart { pair: place, weight: split.weight });
            splits.push((split, Arc::clone(&columns)));
        }
    }
    let tables = compare_tables(&lake, plan, &mut PageLines { reader, splits }, parts, control)?;
    Ok(Comparison { position, tables })
}

fn require_feeding(archive: &Archive, lake: &Lake) -> Result<()> {
    let LakeMetadata { server, system_id, .. } = &lake.state.metadata;
    let why = if !is_fed_by_archive(lake) {
        format!("is fed from the server {server}, not from an archive")
    } else if archive.generations().iter().all(|generation| generation.cluster.system != *system_id) {
        format!("is fed from {server}, and {} is the archive of another server", archive.store)
    } else {
        return Ok(());
    };
    Err(Error::refused(format!("{} {why}", lake.store)).hint("Give that SOURCE."))
}

/// The newest generation in which the lake's position can be read, on the lake's timeline.
fn generation_at_position(archive: &Archive, lake: &Lake) -> Result<u32> {
    let metadata = &lake.state.metadata;
    let position = lake.state.position().record_boundary();
    for generation in archive.generations().iter().rev() {
        let has_base = generation.bases.first().is_some_and(|base| base.end <= position);
        if generation.cluster.system == metadata.system_id
            && has_base
            && position <= generation.end
            && generation.history()?.timeline_at(position.previous()) == metadata.timeline
        {
            return Ok(generation.number);
        }
    }
    Err(Error::refused(format!(
        "{} cannot be read at {position}, where {} stands",
        archive.store, lake.store
    ))
    .hint(
        "`pg_arrow status` shows the history of each. A sync from the archive says whether there is a gap.",
    ))
}

/// The tables and columns that the lake takes.
fn table_options(metadata: &LakeMetadata) -> TableOptions {
    let subscription = &metadata.subscription;
    TableOptions {
        database_oid: Some(metadata.database_oid),
        selection: subscription.selection.clone(),
        rules: subscription.columns.clone(),
        excluded: subscription.excluded.clone(),
        followed: subscription.followed.clone(),
        ..TableOptions::default()
    }
}

fn source_entry(table: &DiskTable, subscription: &Subscription) -> Result<SourceEntry> {
    let keys = || table.leaves.iter().map(|leaf| leaf.decoder.key());
    let stored = |(place, attribute): (usize, &Attribute)| {
        subscription.stored_column(table.oid, &table.name, attribute, keys().any(|key| key.contains(&place)))
    };
    Ok(SourceEntry {
        name: table.name.clone(),
        columns: table.attributes.iter().enumerate().map(stored).collect::<Result<_>>()?,
        key: keys().find(|key| !key.is_empty()).unwrap_or_default().to_vec(),
        append_only: false,
        obstacle: None,
    })
}

impl SourceLines for PageLines {
    fn read(&mut self, wanted: &[WantedRows<'_>], control: &Control, task: PartTask<'_>) -> Result<()> {
        let planned = &self.splits;
        let splits: Vec<Split> = wanted.iter().map(|wanted| planned[wanted.part as usize].0).collect();
        self.reader.read(&splits, control, &|place, read| {
            let WantedRows { part, rows } = wanted[place];
            let mut printer = LinePrinter::new(&planned[part as usize].1, rows);
            task(part, &mut |lines| read(&mut |batch| printer.print_batch(&batch.columns, &mut *lines)))
        })
    }
}
