//! A reader's claim on the segments that it still needs.
//!
//! It is a file with a position. The kernel unlocks it when its reader dies, and nobody ever waits for that lock.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use tempfile::NamedTempFile;

use super::JournalFolder;
use crate::model::Lsn;

/// Keeps the segments after a position from being trimmed, until it is dropped.
pub struct Hold(NamedTempFile);

impl Hold {
    pub fn move_to(&self, position: Lsn) {
        // A hold that stays behind only keeps more.
        let _ = self.0.as_file().write_all_at(&position.0.to_be_bytes(), 0);
    }

    /// Whether it still counts. The writer can take it for a dead reader's in the moment before it is locked.
    pub fn is_in_force(&self) -> bool {
        self.0.path().exists()
    }
}

impl JournalFolder {
    pub(super) fn holds_path(&self) -> PathBuf {
        self.path().join("readers")
    }

    /// `None` for a reader that may not write there. What it then misses in the journal, it finds in the lake.
    pub fn hold(&self, position: Lsn) -> Option<Hold> {
        let file =
            tempfile::Builder::new().prefix("hold-").make_in(self.holds_path(), |at| File::create_new(at));
        let hold = Hold(file.ok()?);
        hold.0.as_file().try_lock().ok()?;
        hold.move_to(position);
        Some(hold)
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
