//! Where a lake's journal, scratch files and a running sync's vitals lie on this host.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::{Origin, PRIVATE};
use crate::journal::JournalFolder;
use crate::model::{Context, ErrorKind, Result, url_component};
use crate::store::Store;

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
            (Some(chosen), _) => (chosen.join(own), Some(0o777)),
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
}

fn cache_folder() -> PathBuf {
    let named = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let below_home = if cfg!(target_os = "macos") { "Library/Caches" } else { ".cache" };
    let home = || std::env::home_dir().filter(|home| home.is_dir() && home.parent().is_some());
    named.or_else(|| Some(home()?.join(below_home))).unwrap_or_else(std::env::temp_dir)
}
