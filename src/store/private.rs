//! Temporary and state files that hold rows, which only their owner may read.
//!
//! A file that needs no name should have none (`tempfile::tempfile`), since no kill can then leave it behind.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use super::parent;

const FOLDER_MODE: u32 = 0o700;
const FILE_MODE: u32 = 0o600;
const GROUP_AND_OTHERS: u32 = 0o077;
/// A younger folder may belong to a run that has yet to lock it.
const TIME_TO_LOCK: Duration = Duration::from_millis(100);

/// Makes a folder for its owner alone, or tightens one that exists. Missing parents get the usual mode.
pub fn make_folder(path: &Path) -> io::Result<()> {
    fs::create_dir_all(parent(path))?;
    DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(path)?;
    tighten(path);
    Ok(())
}

/// Fails if the file exists.
pub fn create_file(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(FILE_MODE).open(path)
}

/// Takes away the rights of other accounts. Not every file system has modes, and only the owner can change them.
pub fn tighten(path: &Path) {
    let mode = fs::metadata(path).map_or(0, |found| found.permissions().mode());
    if mode & GROUP_AND_OTHERS != 0 {
        let _ = fs::set_permissions(path, Permissions::from_mode(mode & !GROUP_AND_OTHERS));
    }
}

/// A private folder that is removed when dropped. It is locked while its run lives, so a later run can recognize
/// the folder of a crashed one.
pub struct ScratchFolder {
    folder: TempDir,
    _lock: File,
}

impl ScratchFolder {
    /// Also removes the folders of dead runs that have the same prefix.
    pub fn new(within: &Path, prefix: &str) -> io::Result<Self> {
        fs::create_dir_all(within)?;
        Self::sweep(within, prefix);
        let mode = Permissions::from_mode(FOLDER_MODE);
        let folder = tempfile::Builder::new().prefix(prefix).permissions(mode).tempdir_in(within)?;
        let lock = File::open(folder.path())?;
        // A file system without locks only keeps what dead runs left.
        let _ = lock.try_lock();
        Ok(Self { folder, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// Removes the folders with this prefix whose runs are dead.
    pub fn sweep(within: &Path, prefix: &str) {
        for entry in fs::read_dir(within).into_iter().flatten().flatten() {
            let is_old = || {
                let modified = entry.metadata().ok().filter(fs::Metadata::is_dir)?.modified().ok()?;
                Some(modified.elapsed().ok()? > TIME_TO_LOCK)
            };
            let is_empty = || fs::read_dir(entry.path()).is_ok_and(|mut inside| inside.next().is_none());
            // A run writes into its folder only once that is locked.
            if entry.file_name().to_string_lossy().starts_with(prefix)
                && is_old().is_some_and(|is_old| is_old || !is_empty())
                && File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok())
            {
                let _ = fs::remove_dir_all(entry.path());
            }
        }
    }
}
