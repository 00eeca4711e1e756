//! Commits merged files to a lake, with or without a sync running.

use std::path::Path;

use parking_lot::Mutex;

use crate::lake::{Lake, Merge, Merged, StateDir, WriteOptions, Writer};
use crate::model::{Control, Error, ErrorKind, Result, run_in_order};
use crate::store::Store;

/// How often the work starts again because a new sync has begun, which removes what other runs have not committed.
const MOST_STARTS: u32 = 3;
/// How often a commit is tried again because a running sync has come first.
const MOST_TRIES: u32 = 200;

/// What a command wants committed.
pub(super) struct Work {
    pub merges: Vec<Merge>,
    /// A commit is wanted even if it changes no table.
    pub insist: bool,
}

/// Runs and commits the merges that `plan` chooses. Returns the writer, which is still to be closed, and the second
/// part of the plan that got through.
pub(super) fn rearrange<T>(
    store: &Store,
    state_dir: Option<&Path>,
    control: &Control,
    plan: impl Fn(&Writer) -> Result<(Work, T)>,
) -> Result<(Writer, T)> {
    for _ in 0..MOST_STARTS {
        let lake = Lake::open(store)?;
        lake.range()?;
        let metadata = lake.state.metadata.clone();
        if metadata.formats.catalog.is_some() && metadata.formats.warning(store).is_some() {
            return Err(Error::refused(format!("{store} has been moved or copied since its last commit"))
                .hint(
                    "Run sync on it once, which tells its catalog of the new place, or with --catalog none.",
                ));
        }
        let scratch = StateDir::of(store, &metadata, state_dir).scratch();
        let mut writer = match Writer::open(
            lake,
            metadata,
            WriteOptions { stop: control.stop.clone(), ..WriteOptions::default() },
        ) {
            // An expiry has passed the state that was read.
            Err(error) if error.kind() == ErrorKind::Fenced => continue,
            other => other?,
        };
        writer.compaction = true;
        let (Work { merges, insist }, rest) = plan(&writer)?;
        match merge(merges, &scratch, control)
            .and_then(|merged| commit(&mut writer, &merged, insist, control))
        {
            Ok(true) => return Ok((writer, rest)),
            Ok(false) => drop(writer.abandon()?),
            Err(error) => {
                // A new writer's sweep takes the files that this one has not committed.
                let is_swept = |lake: Lake| {
                    lake.state
                        .last
                        .is_some_and(|last| last.epoch >= writer.id().0 && last.nonce != writer.id().1)
                };
                if !(writer.abandon().is_ok_and(|lake| lake.is_some_and(is_swept))
                    && matches!(error.kind(), ErrorKind::Malformed | ErrorKind::Io))
                {
                    return Err(error);
                }
            }
        }
    }
    Err(Error::refused(format!("other runs keep committing to {store} first")).hint(
        "Nothing has changed. A sync looks after its lake by itself; to do more, stop it for a moment.",
    ))
}

fn merge(merges: Vec<Merge>, scratch: &Path, control: &Control) -> Result<Vec<Merged>> {
    let phase = control.progress.begin("rewriting files", merges.iter().map(|merge| merge.bytes()).sum());
    let count = merges.len();
    let waiting = Mutex::new(merges);
    let merged = Mutex::new(Vec::new());
    let stop = control.stop.child();
    run_in_order(count, control.jobs, &stop, |_| {
        let Some(merge) = waiting.lock().pop() else { return Ok(()) };
        let _share = phase.share(merge.bytes());
        merge.run(scratch, &stop).map(|done| merged.lock().push(done))
    })?;
    Ok(merged.into_inner())
}

/// Commits the merged files, and says whether that has got through.
fn commit(writer: &mut Writer, merged: &[Merged], insist: bool, control: &Control) -> Result<bool> {
    if merged.is_empty() && !insist && !writer.has_restored() {
        return Ok(true);
    }
    for _ in 0..MOST_TRIES {
        control.stop.check()?;
        if !writer.rebase()? {
            return Ok(false);
        }
        let reached = writer.lake.state.reached();
        // Rows that another writer has withheld get a version before the merged files do.
        let must_wait = writer.lake.state.has_withheld_rows();
        let mut is_useful = merged.is_empty() || must_wait;
        for one in merged.iter().filter(|_| !must_wait) {
            is_useful |=
                writer.pending_commits[one.merge.table].replace(one, reached.unwrap_or_default().lsn)?;
        }
        if !is_useful {
            return Ok(false);
        }
        match writer.commit(reached, &[]) {
            Err(error) if error.kind() == ErrorKind::Fenced => writer.undo_refused_commit()?,
            Ok(_) if must_wait && !merged.is_empty() => {}
            other => return other.map(|_| true),
        }
    }
    Ok(false)
}
