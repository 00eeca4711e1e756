//! `compact`: merges a lake's small and partly dead files now, with or without a sync running.

use std::path::Path;

use schemars::JsonSchema;
use serde::Serialize;

use super::rewrite::{Work, rearrange};
use crate::lake::Lake;
use crate::model::{Control, Result, Selection};
use crate::source::lake::{require_tables, selected_tables};
use crate::store::Store;

/// The report of `compact`.
#[derive(Default, Serialize, JsonSchema)]
pub struct CompactReport {
    /// The live data files of the selected tables, and their size.
    pub files_before: usize,
    pub bytes_before: u64,
    pub files_after: usize,
    pub bytes_after: u64,
}

/// Merges all that can be merged in the selected tables.
pub fn compact(
    store: &Store,
    state_dir: Option<&Path>,
    selection: &Selection,
    control: &Control,
) -> Result<CompactReport> {
    let (mut writer, (files_before, bytes_before)) = rearrange(store, state_dir, control, |writer| {
        require_tables(&writer.lake, selection, [].into_iter())?;
        let tables = selected_tables(&writer.lake, selection)?;
        let mut merges = writer.merges(true, |_, _| false);
        merges.retain(|merge| {
            tables.iter().any(|(table, _)| std::ptr::eq(*table, &writer.lake.state.tables[merge.table]))
        });
        Ok((Work { merges, insist: false }, size(&writer.lake, selection)?))
    })?;
    writer.close()?;
    let (files_after, bytes_after) = size(&writer.lake, selection)?;
    Ok(CompactReport { files_before, bytes_before, files_after, bytes_after })
}

fn size(lake: &Lake, selection: &Selection) -> Result<(usize, u64)> {
    let tables = selected_tables(lake, selection)?;
    let live = tables.iter().flat_map(|(table, _)| table.files.values()).filter(|file| file.is_live());
    Ok(live.fold((0, 0), |(files, bytes), file| (files + 1, bytes + file.object.bytes)))
}
