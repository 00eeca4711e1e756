//! What a run remembers of its lake from one session to the next.

use crate::lake::{Lake, Writer};
use crate::model::{Error, ErrorKind, Result};
use crate::store::Store;

/// How many writers of earlier sessions are remembered.
const MOST_WRITERS: usize = 16;

/// A writer's epoch and nonce.
pub(super) type WriterId = (u32, u32);

/// Tells this run's commits from those of another run that has taken the lake over.
#[derive(Default)]
pub(super) struct KnownLake {
    /// The lake as the last session left it.
    pub lake: Option<Lake>,
    /// The writers whose commit may be the lake's last without this run having been fenced.
    writers: Vec<WriterId>,
}

impl KnownLake {
    /// Whether a session has opened the lake, which shows that the command and its rights were right once.
    pub fn was_opened(&self) -> bool {
        !self.writers.is_empty()
    }

    pub fn holds_anything(&self) -> bool {
        self.lake.as_ref().is_some_and(Lake::holds_anything)
    }

    /// Accepts the lake's last commit, and those that `writer` will make.
    pub fn accept_writer(&mut self, writer: &Writer) {
        self.writers.drain(..self.writers.len().saturating_sub(MOST_WRITERS));
        self.writers.extend([writer.lake.state.writer, writer.id()]);
    }

    /// A run that has been fenced stays fenced, even if the run that took over has ended.
    pub fn refuse_if_taken_over(&self, lake: &Lake) -> Result<()> {
        let is_ours = !self.was_opened() || self.writers.contains(&lake.state.writer);
        if is_ours { Ok(()) } else { Err(lake.taken_over()) }
    }

    /// See [`has_lost_race`].
    pub fn has_lost_race(&self, error: &Error) -> bool {
        let Some(Lake { store, state, .. }) = &self.lake else { return false };
        has_lost_race(store, error, state.version(), &[&self.writers[..], &[state.writer]].concat())
    }
}

/// Whether an error only means that a commit has followed `version` which leaves the lake with one of the `writers`.
///
/// A `compact` takes the number of a commit but not the lake, as does a commit of our own that arrives late. Its sweep
/// removes the files that we have not committed, which then seem to be missing.
pub(super) fn has_lost_race(store: &Store, error: &Error, version: u64, writers: &[WriterId]) -> bool {
    matches!(error.kind(), ErrorKind::Fenced | ErrorKind::Malformed)
        && Lake::open(store)
            .is_ok_and(|lake| lake.state.version() > version && writers.contains(&lake.state.writer))
}
