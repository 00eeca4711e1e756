//! Keeps two writers from both committing, and cleans up after the one that has lost.
//!
//! A commit creates the next log entry only if it is absent. A writer that finds its number taken is fenced.

use super::Writer;
use super::sweep::sweep;
use crate::lake::horizon::{WRITER, pins};
use crate::lake::{Entry, Lake, deletion_vector};
use crate::model::{Error, ErrorKind, Result};
use crate::store::Pin;

impl Writer {
    /// Makes the entry durable as commit `version` and returns it, or fails with `Fenced`.
    pub(super) fn append_to_log(&mut self, version: u64, entry: Entry) -> Result<Entry> {
        let appended = self.lake.log.append(version, &entry);
        let is_unanswered = |error: &Error| matches!(error.kind(), ErrorKind::Io | ErrorKind::Interrupted);
        if self.lake.store.is_remote() && appended.as_ref().is_err_and(is_unanswered) {
            self.in_doubt = Some(version);
        }
        if !appended? {
            self.refused = Some(entry);
            return Err(self.lake.taken_over());
        }
        if !self.pin.as_ref().is_some_and(Pin::has_stood) {
            self.pin = Pin::acquire(&self.lake.store, &pins(), WRITER, version - 1);
            // The number may have been free only because its entry had expired.
            if self.lake.newest_horizon()? > version {
                return Err(self.lake.taken_over());
            }
        }
        Ok(entry)
    }

    /// Comes before an expiry, so that a bucket learns at once how far the pin has moved.
    pub fn renew_pin(&self) {
        self.pin.iter().for_each(Pin::renew);
    }

    /// Undoes a commit that has lost its race: removes its deletion vectors, and counts its files as uncommitted.
    pub fn undo_refused_commit(&mut self) -> Result<()> {
        let vector_file = self.run.id.vector_file(self.lake.state.version() + 1);
        for update in self.refused.take().into_iter().flat_map(|entry| entry.tables) {
            update.added.iter().for_each(|file| self.run.note_uncommitted(&file.object.path));
            let folder = &self.pending_commits[update.table].table.header.folder;
            self.lake.store.remove(&deletion_vector::key(folder, vector_file))?;
        }
        Ok(())
    }

    /// Starts again from the lake's newest commit. Returns false if a writer that began after this one has made it.
    /// The files that no pending commit has taken stay good.
    pub fn rebase(&mut self) -> Result<bool> {
        if self.lake.refresh()? {
            self.publish_for_other_writer()?;
        }
        let Lake { state, store, .. } = &self.lake;
        self.metadata.clone_from(&state.metadata);
        self.metadata.protected = true;
        self.metadata.formats.prepare_commit(&state.metadata.formats, store, state.version() + 1)?;
        self.unapplied_exclusions = state.excluded_columns_of_halted_tables();
        self.reset_pending_commits();
        let last = self.lake.state.last.as_ref();
        Ok(last.is_none_or(|last| last.epoch < self.run.id.epoch || (last.epoch, last.nonce) == self.id()))
    }

    /// Removes what this run wrote and did not commit, and returns the lake as it is. The log is read again, since a
    /// commit that reported a failure may have arrived all the same.
    pub fn abandon(&self) -> Result<Option<Lake>> {
        let lake = Lake::find(&self.lake.store)?;
        if self.in_doubt > Some(lake.as_ref().map_or(0, |lake| lake.state.version())) {
            // That commit's files must stay. The next run takes its number first, and then sweeps.
            return Err(Error::new(ErrorKind::Io, format!("a commit may yet reach {}", self.lake.store)));
        }
        if let Some(lake) = &lake {
            self.run.restore_marks()?;
            sweep(lake, |run| run == self.run.id)?;
        }
        Ok(lake)
    }
}

impl Lake {
    /// Shows that a writer is running. Fails if an expiry has already passed the state that was read.
    pub fn pin_writer(&self) -> Result<Option<Pin>> {
        let pin = Pin::acquire(&self.store, &pins(), WRITER, self.state.version());
        if self.newest_horizon()? > self.state.version() { Err(self.taken_over()) } else { Ok(pin) }
    }

    /// The error of a writer that is fenced.
    pub fn taken_over(&self) -> Error {
        Error::new(ErrorKind::Fenced, format!("another pg_arrow has taken over {}", self.store)).hint(
            "This one is fenced and has stopped, and nothing is lost. Run one sync at a time on a lake.",
        )
    }
}
