//! Writes tables from their pages as the bases of a lake.

use std::sync::Arc;

use crate::lake::{NewFile, Run, SchemaVersion, SnapshotFiles};
use crate::model::{Control, Result, run_in_order};
use crate::physical::{DiskLeaf, View};
use crate::types::rescued;

pub struct SnapshotUnit<'a> {
    pub leaf: &'a DiskLeaf,
    /// The table's folder in the lake, and the schema version that starts with this base.
    pub folder: &'a str,
    pub schema_version: SchemaVersion,
}

/// `done` is given each unit's place, its files, and how many values were rescued.
pub fn write_snapshots(
    view: &View<'_>,
    units: &[SnapshotUnit<'_>],
    (run, max_file_bytes): (&Arc<Run>, u64),
    control: &Control,
    done: impl Fn(usize, Vec<NewFile>, u64) + Sync,
) -> Result<()> {
    let (stop, mut bases, mut tasks) = (control.stop.child(), Vec::new(), Vec::new());
    for (at, unit) in units.iter().enumerate() {
        let parts = view.parts(unit.leaf)?;
        bases.push(SnapshotFiles::new(
            run,
            unit.folder,
            &unit.schema_version,
            parts.len(),
            max_file_bytes,
            &stop,
        ));
        tasks.extend(parts.into_iter().enumerate().map(|(part, blocks)| (at, part, blocks)));
    }
    let phase = control.progress.begin("copying", tasks.iter().map(|(.., blocks)| blocks.len() as u64).sum());
    run_in_order(tasks.len(), control.jobs, &stop, |task| {
        let (at, index, blocks) = tasks[task].clone();
        let (unit, mut part, mut share) =
            (&units[at], bases[at].part(index), phase.share(blocks.len() as u64));
        view.read(unit.leaf, blocks, &unit.schema_version.columns, &stop, |rows| {
            share.advance(0, rows.len as u64);
            if run.write_options.strict {
                rescued::refuse_unless_widened(&rows.rescued, &unit.schema_version.columns, &unit.leaf.name)?;
            }
            part.write(rows)
        })?;
        part.finish()?.into_iter().for_each(|(files, rescued)| done(at, files, rescued));
        Ok(())
    })
}
