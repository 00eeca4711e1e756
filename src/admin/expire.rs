//! `expire`: removes the history that a lake no longer keeps, and with it the bytes of deleted rows.

use std::path::Path;

use schemars::JsonSchema;
use serde::Serialize;

use super::rewrite::{Work, rearrange};
use crate::lake::{Expiry, Lake, Table, Writer};
use crate::model::{Control, Keep, Result};
use crate::schema::Watermark;
use crate::store::Store;

/// The report of `expire`.
#[derive(Serialize, JsonSchema)]
pub struct ExpireReport {
    /// Nothing was changed. The report says what would be, apart from the files that a rewrite frees.
    pub dry_run: bool,
    /// Where the kept history starts.
    pub history_from: Watermark,
    /// The live files that were written again without their dead rows.
    pub files_rewritten: usize,
    pub files_removed: usize,
    pub bytes_removed: u64,
    /// In a dry run, the files that would be removed, below the lake's root.
    pub paths: Vec<String>,
    /// A running program still needs some of what was to go.
    pub held: bool,
    /// The tables that have been dropped or have left the selection. Their last rows never expire.
    pub retired: Vec<KeptTable>,
    /// The tables that await a copy. Their last rows stay until it is done.
    pub behind: Vec<KeptTable>,
}

/// A table whose rows stay, whatever has become of them at the source.
#[derive(Serialize, JsonSchema)]
pub struct KeptTable {
    pub name: String,
    pub rows: u64,
}

/// What is to be done, by one reading of the lake.
struct Plan {
    keep: Keep,
    /// The commit with which history is to start.
    target: u64,
    rewritten: usize,
    orphans: Vec<(String, u64)>,
}

/// Purges dead rows and removes the history that is older than `keep`, or else than the lake's own `--keep`.
pub fn expire(
    store: &Store,
    state_dir: Option<&Path>,
    keep: Option<Keep>,
    dry_run: bool,
    control: &Control,
) -> Result<ExpireReport> {
    let (lake, plan, mut expiry) = if dry_run {
        let lake = Lake::open(store)?;
        let (_, plan) = plan(&Writer::in_memory(&lake)?, keep, lake.writers()?)?;
        let expiry = lake.expire(plan.target, true, &control.stop)?;
        (lake, plan, expiry)
    } else {
        let plan = |writer: &Writer| plan(writer, keep, writer.lake.writers()?.saturating_sub(1));
        let (mut writer, plan) = rearrange(store, state_dir, control, plan)?;
        let expiry = remove(&mut writer, &plan, control)?;
        writer.close()?;
        (writer.lake, plan, expiry)
    };
    let own = lake.state.metadata.keep;
    if own.duration().is_some_and(|own| plan.keep.duration().is_none_or(|given| given > own)) {
        tracing::warn!(
            "a sync keeps this lake's history for only {own}; to change that, give it --keep {}",
            plan.keep
        );
    }
    expiry.removed.extend(plan.orphans);
    expiry.removed.sort_unstable();
    expiry.removed.dedup();
    Ok(ExpireReport {
        dry_run,
        history_from: if expiry.horizon.version > 0 { expiry.horizon.moment } else { lake.range()?.0 },
        files_rewritten: plan.rewritten,
        files_removed: expiry.removed.len(),
        bytes_removed: expiry.removed.iter().map(|(_, bytes)| bytes).sum(),
        paths: expiry.removed.into_iter().filter(|_| dry_run).map(|(key, _)| key).collect(),
        held: expiry.held,
        retired: halted_tables(&lake, true),
        behind: halted_tables(&lake, false),
    })
}

fn halted_tables(lake: &Lake, retired: bool) -> Vec<KeptTable> {
    let kept = |(index, table): (usize, &Table)| {
        table.header.halt.as_ref().filter(|halt| halt.retired == retired)?;
        let rows = lake.state.published_files(index).iter().map(|&(_, rows)| u64::from(rows)).sum();
        Some(KeptTable { name: table.header.name.to_string(), rows })
    };
    lake.state.tables.iter().enumerate().filter_map(kept).collect()
}

fn plan(writer: &Writer, keep: Option<Keep>, other_writers: usize) -> Result<(Work, Plan)> {
    let lake = &writer.lake;
    let keep = keep.unwrap_or(writer.metadata.keep);
    let target = lake.expirable(keep)?;
    let merges = keep.since().map(|since| writer.purges(since, |_, _| false)).unwrap_or_default();
    // A running writer's files only look like orphans. A dead writer's go once a commit has fenced that writer.
    let orphans = if other_writers == 0 { lake.orphans()? } else { Vec::new() };
    // The horizon's own entry stays, and has the bounds of the files that it added.
    let insist = (target == lake.state.version() && lake.has_added_dead_file()?) || !orphans.is_empty();
    let rewritten = merges.iter().map(|merge| merge.files().len()).sum();
    Ok((Work { merges, insist }, Plan { keep, target, rewritten, orphans }))
}

fn remove(writer: &mut Writer, plan: &Plan, control: &Control) -> Result<Expiry> {
    writer.end_iceberg_wait()?;
    let lake = &writer.lake;
    let stale: Vec<_> =
        plan.orphans.iter().map(|(key, _)| key.clone()).filter(|key| lake.store.is_stale_put(key)).collect();
    lake.store.remove_many(&stale)?;
    writer.renew_pin();
    let expiry = lake.expire(lake.expirable(plan.keep)?.max(plan.target), false, &control.stop)?;
    writer.expired(expiry.horizon)?;
    Ok(expiry)
}
