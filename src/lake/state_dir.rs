//! Where a lake's journal, scratch files and a running sync's vitals lie on this host.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::{Origin, PRIVATE};
use crate::journal::JournalFolder;
use crate::model::{Context, ErrorKind, Result, url_component};
use crate::server::SlotName;
use crate::store::Store;

const OWNER: &str = "lake";

#[derive(Clone)]
pub struct StateDir {
    pub path: PathBuf,
    pub journal: JournalFolder,
    /// What it is made with; none inside the lake, whose first commit makes it.
    mode: Option<u32>,
}

impl StateDir {
    /// `given` takes the place of what the lake remembers. Lakes can share it, since each has a folder in it.
    pub fn of(store: &Store, origin: &Origin, given: Option<&Path>) -> Self {
        let (chosen, own) = (given.or(origin.state_dir.as_deref().map(Path::new)), url_component(&origin.id));
        let (path, mode) = match (chosen, store.local_root()) {
            (Some(chosen), _) => (std::path::absolute(chosen).unwrap_or_default().join(own), Some(0o777)),
            (None, Some(root)) => (root.join(PRIVATE), None),
            (None, None) => (cache_folder().join("pg_arrow").join(own), Some(0o700)),
        };
        Self { journal: JournalFolder::new(&path, &origin.id), path, mode }
    }

    pub fn create(&self) -> Result<()> {
        let made =
            self.mode.map_or(Ok(()), |mode| DirBuilder::new().recursive(true).mode(mode).create(&self.path));
        made.context(|| format!("cannot make the state folder {}", self.path.display())).map_err(|error| {
            error.with_kind(ErrorKind::Refused).hint("Give a folder that can be written with --state-dir.")
        })
    }

    /// For temporary files. The folder that a lake remembers may be on another host.
    pub fn scratch(self) -> PathBuf {
        Some(self.path).filter(|path| path.is_dir()).unwrap_or_else(std::env::temp_dir)
    }

    pub fn is_inside_lake(&self) -> bool {
        self.mode.is_none()
    }

    /// Notes whose it is, for a run that finds no lake.
    pub fn sign(&self, store: &Store, origin: &Origin) {
        if !self.is_inside_lake() {
            let _ =
                fs::write(self.path.join(OWNER), format!("{}\n{}", origin.subscription.slot, place(store)));
        }
    }

    /// The other folders beside it that have been signed for a lake in the same place, each with that lake's slot.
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

pub fn cache_folder() -> PathBuf {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let below_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let home = || std::env::home_dir().filter(|home| home.is_dir() && home.parent().is_some());
    named.or_else(|| Some(home()?.join(below_home))).unwrap_or_else(std::env::temp_dir)
}
