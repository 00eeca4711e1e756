//! The folder on this host for a lake's journal, key index, scratch files and follower status.

use std::fs;
use std::path::{Path, PathBuf};

use super::{LakeMetadata, PRIVATE};
use crate::journal::JournalFolder;
use crate::model::{Context, ErrorKind, Result, url_component};
use crate::schema::SlotName;
use crate::store::private::{self, ScratchFolder};
use crate::store::{Store, cache_folder};

/// The file that names the lake and the slot that a state folder belongs to.
const OWNER: &str = "lake";
/// Starts the name of a folder with a physical backup.
const BACKUP: &str = "backup";

/// A lake's state folder.
#[derive(Clone)]
pub struct StateDir {
    pub path: PathBuf,
    pub journal: JournalFolder,
    /// It is the lake's own private folder, which the first commit makes and every reader needs.
    is_inside_lake: bool,
}

impl StateDir {
    pub const KEY_INDEX: &str = "keys";

    /// Whether the folder has the private folder that every local lake has.
    pub fn is_lake(folder: &Path) -> bool {
        folder.join(PRIVATE).is_dir()
    }

    /// The state folder of a lake. `given` takes the place of the `--state-dir` that the lake remembers. Lakes can
    /// share that folder, since each has its own in it.
    pub fn of(store: &Store, metadata: &LakeMetadata, given: Option<&Path>) -> Self {
        let chosen = given.or(metadata.state_dir.as_deref().map(Path::new));
        let own = url_component(&metadata.id);
        let path = match (chosen, store.local_root()) {
            (Some(chosen), _) => std::path::absolute(chosen).unwrap_or_default().join(own),
            (None, Some(root)) => root.join(PRIVATE),
            (None, None) => cache_folder().join("pg_arrow").join(own),
        };
        let is_inside_lake = chosen.is_none() && store.local_root().is_some();
        Self { journal: JournalFolder::new(&path, &metadata.id), path, is_inside_lake }
    }

    /// Creates the folder, makes all in it that can hold rows private, and removes the backups that killed runs have
    /// left.
    pub fn create(&self) -> Result<()> {
        if !self.is_inside_lake {
            // A folder that the user names may be shared by several accounts' lakes, and the cache is one account's.
            let cache = self.path.parent().filter(|up| *up == cache_folder().join("pg_arrow"));
            let made = cache.into_iter().chain([&*self.path]).try_for_each(private::make_folder);
            made.context(|| format!("cannot make the state folder {}", self.path.display())).map_err(
                |error| {
                    error
                        .with_kind(ErrorKind::Refused)
                        .hint("Give a folder that can be written with --state-dir.")
                },
            )?;
        }
        private::tighten(self.journal.path());
        private::tighten(&self.path.join(Self::KEY_INDEX));
        ScratchFolder::sweep(&self.path, BACKUP);
        Ok(())
    }

    /// A place for a physical backup, in the state folder at `path`.
    pub fn backup_folder(path: &Path) -> Result<ScratchFolder> {
        ScratchFolder::new(path, BACKUP).context(|| format!("cannot make a folder in {}", path.display()))
    }

    /// A folder for temporary files: this one, or the system's if this one is on another host.
    pub fn scratch(self) -> PathBuf {
        Some(self.path).filter(|path| path.is_dir()).unwrap_or_else(std::env::temp_dir)
    }

    pub fn is_inside_lake(&self) -> bool {
        self.is_inside_lake
    }

    /// Notes which lake and slot the folder belongs to, for a run that finds the lake deleted.
    pub fn sign(&self, store: &Store, metadata: &LakeMetadata) {
        if let Some(slot) = metadata.subscription.slot().ok().filter(|_| !self.is_inside_lake) {
            let _ = fs::write(self.path.join(OWNER), format!("{slot}\n{}", place(store)));
        }
    }

    /// The state folders beside this one that belong to a lake in the same place, each with that lake's slot.
    pub fn predecessors(&self, store: &Store) -> Vec<(PathBuf, SlotName)> {
        let folders =
            self.path.parent().filter(|_| !self.is_inside_lake()).and_then(|up| fs::read_dir(up).ok());
        let owner = |folder: PathBuf| {
            let signed = fs::read_to_string(folder.join(OWNER)).ok()?;
            let (slot, _) = signed.split_once('\n').filter(|(_, lake)| *lake == place(store))?;
            Some((folder, slot.parse().ok()?))
        };
        folders.into_iter().flatten().flatten().filter_map(|entry| owner(entry.path())).collect()
    }
}

fn place(store: &Store) -> String {
    let absolute = store.local_root().and_then(|root| std::path::absolute(root).ok());
    absolute.map_or_else(
        || store.to_string(),
        |root| root.components().collect::<PathBuf>().display().to_string(),
    )
}
