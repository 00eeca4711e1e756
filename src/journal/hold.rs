//! A reader's claim on the segments that it still needs.
//!
//! It is a file with a position. The kernel unlocks it when its reader dies, and nobody ever waits for that lock.
//! A hold also tells a follower that someone needs its changes at once. A reader that may not write says only that, by a
//! shared lock on the folder.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use super::JournalFolder;
use crate::model::Lsn;

/// How long a new reader waits for a follower to bring the journal up to date, and how often it looks.
const CATCH_UP_WAIT: Duration = Duration::from_secs(3);
const CATCH_UP_POLL: Duration = Duration::from_millis(5);

/// Tells new readers to wait, until it is dropped: the follower reads in batches, and so the journal is seconds behind.
pub struct Lagging {
    path: PathBuf,
    _locked: File,
}

impl Drop for Lagging {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Keeps the segments after a position from being trimmed, until it is dropped.
pub enum Hold {
    Position(NamedTempFile),
    /// The locked folder of the holds. It keeps nothing: what its reader misses in the journal, that finds in the lake.
    Presence(File),
}

impl Hold {
    pub fn move_to(&self, position: Lsn) {
        if let Self::Position(file) = self {
            // A hold that stays behind only keeps more.
            let _ = file.as_file().write_all_at(&position.0.to_be_bytes(), 0);
        }
    }

    /// Whether it still counts. The writer can take it for a dead reader's in the moment before it is locked.
    pub fn is_in_force(&self) -> bool {
        match self {
            Self::Position(file) => file.path().exists(),
            Self::Presence(folder) => folder.metadata().is_ok_and(|folder| folder.nlink() > 0),
        }
    }
}

impl JournalFolder {
    pub(super) fn holds_path(&self) -> PathBuf {
        self.path().join("readers")
    }

    fn lagging_path(&self) -> PathBuf {
        self.holds_path().join("lagging")
    }

    /// `None` if that cannot be said now.
    pub fn announce_lag(&self) -> Option<Lagging> {
        let path = self.lagging_path();
        let file = File::create(&path).ok()?;
        file.try_lock().ok().map(|()| Lagging { path, _locked: file })
    }

    /// Returns when the journal is up to date, or after a few seconds. `None` if no hold can be had now.
    pub fn hold(&self, position: Lsn) -> Option<Hold> {
        let file =
            tempfile::Builder::new().prefix("hold-").make_in(self.holds_path(), |at| File::create_new(at));
        let hold = match file {
            Ok(file) => file.as_file().try_lock().ok().map(|()| Hold::Position(file))?,
            Err(_) => self.show_presence()?,
        };
        hold.move_to(position);
        let started = Instant::now();
        while is_locked(&self.lagging_path()) && started.elapsed() < CATCH_UP_WAIT {
            std::thread::sleep(CATCH_UP_POLL);
        }
        Some(hold)
    }

    pub(super) fn show_presence(&self) -> Option<Hold> {
        let folder = File::open(self.holds_path()).ok()?;
        folder.try_lock_shared().ok().map(|()| Hold::Presence(folder))
    }

    /// Whether some reader has a hold of either kind.
    pub fn has_readers(&self) -> bool {
        let is_shared = |folder: File| matches!(folder.try_lock(), Err(TryLockError::WouldBlock));
        self.held().is_some() || File::open(self.holds_path()).is_ok_and(is_shared)
    }

    /// The earliest position that a live reader holds. Dead readers' holds are removed.
    pub fn held(&self) -> Option<Lsn> {
        let position = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.starts_with("hold-").then_some(())?;
            let file = File::open(entry.path()).ok()?;
            if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
                let _ = fs::remove_file(entry.path());
                return None;
            }
            let mut position = [0; 8];
            let _ = file.read_exact_at(&mut position, 0);
            Some(Lsn(u64::from_be_bytes(position)))
        };
        fs::read_dir(self.holds_path()).ok()?.flatten().filter_map(position).min()
    }
}

fn is_locked(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
