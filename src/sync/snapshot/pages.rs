//! Writes leaves from their heap pages as snapshot files of a lake.

use std::sync::Arc;

use super::job::LeafCopy;
use crate::lake::{Run, SchemaVersion, SnapshotFiles};
use crate::model::{Control, Result, run_in_order};
use crate::physical::{DiskLeaf, View};
use crate::types::rescued;

/// One leaf to write.
pub struct LeafPages<'a> {
    pub leaf: &'a DiskLeaf,
    /// The table's folder in the lake, and the schema version that starts with this snapshot.
    pub folder: &'a str,
    pub schema_version: SchemaVersion,
}

/// `finish_leaf` gets each leaf's place among the `leaves` and its files, as soon as it is whole.
pub fn write_leaves(
    view: &View<'_>,
    leaves: &[LeafPages<'_>],
    run: &Arc<Run>,
    max_file_bytes: u64,
    control: &Control,
    finish_leaf: impl Fn(usize, LeafCopy) + Sync,
) -> Result<()> {
    let stop = control.stop.child();
    let mut files = Vec::new();
    let mut tasks = Vec::new();
    for (at, LeafPages { leaf, folder, schema_version }) in leaves.iter().enumerate() {
        let parts = view.parts(leaf)?;
        files.push(SnapshotFiles::new(run, folder, schema_version, parts.len(), max_file_bytes, &stop));
        tasks.extend(parts.into_iter().enumerate().map(|(part, blocks)| (at, part, blocks)));
    }
    let phase = control.progress.begin("copying", tasks.iter().map(|(.., blocks)| blocks.len() as u64).sum());
    run_in_order(tasks.len(), control.jobs, &stop, |task| {
        let (at, part, blocks) = tasks[task].clone();
        let LeafPages { leaf, schema_version, .. } = &leaves[at];
        let mut part = files[at].part(part);
        let mut share = phase.share(blocks.len() as u64);
        view.read(leaf, blocks, &schema_version.columns, &stop, |rows| {
            share.advance(0, rows.len as u64);
            if run.write_options.strict {
                rescued::refuse_unless_widened(&rows.rescued, &schema_version.columns, &leaf.name)?;
            }
            part.write(rows)
        })?;
        if let Some((files, rescued)) = part.finish()? {
            finish_leaf(at, LeafCopy { files, rescued });
        }
        Ok(())
    })
}
