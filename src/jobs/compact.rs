//! `compact`: merges a lake's small and partly dead files now, with or without a sync running.

use std::path::Path;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use super::Control;
use super::lake_tables::selected_tables;
use super::parallel::run_in_order;
use crate::lake::{Intake, Lake, Merged, StateDir, Writer};
use crate::model::{Error, ErrorKind, Result, Selection};
use crate::store::Store;

/// How often it starts again because a new sync has begun, which removes what other runs have not committed.
const MOST_STARTS: u32 = 3;
/// How often a commit is tried again because a running sync has come first.
const MOST_TRIES: u32 = 200;

#[derive(Default, Serialize, JsonSchema)]
pub struct CompactReport {
    /// The live data files of the selected tables, and their size.
    pub files_before: usize,
    pub bytes_before: u64,
    pub files_after: usize,
    pub bytes_after: u64,
}

pub fn compact(
    store: &Store,
    state_dir: Option<&Path>,
    selection: &Selection,
    control: &Control,
) -> Result<CompactReport> {
    for _ in 0..MOST_STARTS {
        let lake = Lake::open(store)?;
        lake.range()?;
        let (origin, (files_before, bytes_before)) = (lake.state.origin.clone(), size(&lake, selection)?);
        let state_dir = StateDir::of(store, &origin, state_dir);
        // The folder that the lake remembers may be on another host.
        let scratch = Some(state_dir.path).filter(|path| path.is_dir()).unwrap_or_else(std::env::temp_dir);
        let mut writer = Writer::open(lake, origin, Intake::default())?;
        if writer.origin != writer.lake.state.origin {
            return Err(Error::refused(format!("{store} has been moved or copied since its last commit"))
                .hint(
                    "Run sync on it once, which tells Iceberg readers of the new place; then compact it.",
                ));
        }
        writer.upkeep = true;
        match merge(&writer, selection, &scratch, control)
            .and_then(|merged| commit(&mut writer, merged, control))
        {
            Ok(true) => {
                writer.close()?;
                let (files_after, bytes_after) = size(&writer.lake, selection)?;
                return Ok(CompactReport { files_before, bytes_before, files_after, bytes_after });
            }
            Ok(false) => drop(writer.abandon()?),
            Err(error) => {
                let _ = writer.abandon();
                return Err(error);
            }
        }
    }
    Err(Error::refused(format!("other runs keep committing to {store} first"))
        .hint("Nothing has changed. A sync merges files by itself; to compact more, stop it for a moment."))
}

fn size(lake: &Lake, selection: &Selection) -> Result<(usize, u64)> {
    let tables = selected_tables(lake, selection)?;
    let live = tables.iter().flat_map(|(table, _)| table.files.values()).filter(|file| file.is_live());
    Ok(live.fold((0, 0), |(files, bytes), file| (files + 1, bytes + file.object.bytes)))
}

fn merge(writer: &Writer, selection: &Selection, scratch: &Path, control: &Control) -> Result<Vec<Merged>> {
    let (tables, mut merges) = (selected_tables(&writer.lake, selection)?, writer.merges(true, |_, _| false));
    merges.retain(|merge| {
        tables.iter().any(|(table, _)| std::ptr::eq(*table, &writer.lake.state.tables[merge.table]))
    });
    let phase = control.progress.begin("compacting", merges.iter().map(|merge| merge.bytes()).sum());
    let (count, waiting, merged, stop) =
        (merges.len(), Mutex::new(merges), Mutex::new(Vec::new()), control.stop.child());
    run_in_order(count, control.jobs, &stop, |_| {
        let Some(merge) = waiting.lock().pop() else { return Ok(()) };
        let _share = phase.share(merge.bytes());
        merge.run(scratch, &stop).map(|done| merged.lock().push(done))
    })?;
    Ok(merged.into_inner())
}

/// Says whether it has got through.
fn commit(writer: &mut Writer, merged: Vec<Merged>, control: &Control) -> Result<bool> {
    for _ in 0..MOST_TRIES {
        control.stop.check()?;
        if merged.is_empty() || !writer.rebase()? {
            return Ok(merged.is_empty());
        }
        let (reached, mut is_useful) = (writer.lake.state.reached(), false);
        for one in &merged {
            is_useful |= writer.drafts[one.merge.table].replace(one, reached.unwrap_or_default().lsn)?;
        }
        if !is_useful {
            return Ok(false);
        }
        match writer.commit(reached, &[]) {
            Err(error) if error.kind() == ErrorKind::Fenced => writer.take_back()?,
            other => return other.map(|_| true),
        }
    }
    Ok(false)
}
