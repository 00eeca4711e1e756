//! A folder used as an object store: whole objects, created once, durable when the call returns.

use std::fs::{self, File};
use std::io::{self, ErrorKind as Io, Write};
use std::path::{Component, Path, PathBuf};
use std::sync::OnceLock;

use crate::model::{Context, Error, Result};

const STAGED: &str = ".pg_arrow-staged-";

/// A store in a local or mounted folder.
pub struct Folder {
    pub root: PathBuf,
    /// A folder whose absence means that the store is out of reach, not empty.
    pub anchor: OnceLock<PathBuf>,
}

impl Folder {
    fn check_anchor(&self) -> io::Result<()> {
        match self.anchor.get() {
            Some(anchor) if !anchor.is_dir() => {
                Err(io::Error::other(format!("{} has gone", anchor.display())))
            }
            _ => Ok(()),
        }
    }

    fn absent_is_none<T>(&self, result: io::Result<T>) -> io::Result<Option<T>> {
        match result {
            Err(error) if error.kind() == Io::NotFound => self.check_anchor().map(|()| None),
            other => other.map(Some),
        }
    }

    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        if folder.is_dir() { Ok(()) } else { self.check_anchor().and_then(|()| make_folder(folder)) }
    }

    /// Keys come from files on disk too, so one that leaves the root is refused.
    pub fn path(&self, key: &str) -> Result<PathBuf> {
        match Path::new(key).components().all(|part| matches!(part, Component::Normal(_))) {
            true => Ok(self.root.join(key)),
            false => Err(Error::malformed(format!("the path {key:?} leads out of {}", self.root.display()))),
        }
    }

    fn failed(&self, verb: &str, key: &str) -> impl FnOnce() -> String {
        move || format!("cannot {verb} {}", self.root.join(key).display())
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.absent_is_none(fs::read(self.path(key)?)).context(self.failed("read", key))
    }

    pub fn exists(&self, key: &str) -> Result<bool> {
        self.path(key)?.try_exists().context(self.failed("read", key))
    }

    pub fn open(&self, key: &str) -> Result<Option<(File, u64)>> {
        let opened = File::open(self.path(key)?).and_then(|file| Ok((file.metadata()?.len(), file)));
        let opened = self.absent_is_none(opened).context(self.failed("read", key))?;
        Ok(opened.map(|(length, file)| (file, length)))
    }

    pub fn list(&self, folder: &str) -> Result<Vec<String>> {
        let read = |entries: fs::ReadDir| -> io::Result<Vec<String>> {
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        };
        let names = self.absent_is_none(fs::read_dir(self.path(folder)?).and_then(read));
        let mut names = names.context(self.failed("list", folder))?.unwrap_or_default();
        names.sort_unstable();
        Ok(names)
    }

    /// Links are not followed.
    pub fn walk(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let mut keys = Vec::new();
        for name in self.list(folder)? {
            let key = if folder.is_empty() { name } else { format!("{folder}/{name}") };
            match fs::symlink_metadata(self.path(&key)?) {
                // `lost+found` is not ours to enter.
                Ok(found) if found.is_dir() => keys.extend(self.walk(&key).unwrap_or_default()),
                Ok(found) => keys.push((key, found.len())),
                Err(_) => {}
            }
        }
        Ok(keys)
    }

    pub fn create(&self, key: &str) -> Result<(File, PathBuf)> {
        let path = self.path(key)?;
        let create = || self.make_folder(parent(&path)).and_then(|()| File::create_new(&path));
        // Another writer's sweep can remove the folder in between.
        let file = create().or_else(|error| if error.kind() == Io::NotFound { create() } else { Err(error) });
        Ok((file.context(self.failed("write", key))?, path))
    }

    pub fn put_if_absent(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        match self.put_through(key, bytes, |staged, path| staged.persist_noclobber(path)) {
            Err(error) if error.kind() == Io::AlreadyExists => Ok(false),
            other => other.map(|()| true).context(self.failed("write", key)),
        }
    }

    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.put_through(key, bytes, |staged, path| staged.persist(path)).context(self.failed("write", key))
    }

    fn put_through(
        &self,
        key: &str,
        bytes: &[u8],
        place: impl Fn(tempfile::NamedTempFile, &Path) -> Result<File, tempfile::PersistError>,
    ) -> io::Result<()> {
        let path = self.path(key).map_err(io::Error::other)?;
        let attempt = || {
            self.make_folder(parent(&path))?;
            let mut staged =
                tempfile::Builder::new().prefix(STAGED).make_in(parent(&path), |at| File::create_new(at))?;
            let _ = staged.as_file().try_lock();
            staged.write_all(bytes)?;
            staged.as_file().sync_all()?;
            Ok::<_, io::Error>(place(staged, &path)?)
        };
        // In the moment before the file is locked, a sweep can mistake it for a crashed program's and remove it.
        attempt().or_else(|error| if error.kind() == Io::NotFound { attempt() } else { Err(error) })?;
        File::open(parent(&path))?.sync_all()
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        let old = self.path(from)?;
        let new = self.path(to)?;
        let moved = self.make_folder(parent(&new)).and_then(|()| fs::rename(old, &new));
        moved.and_then(|()| File::open(parent(&new))?.sync_all()).context(self.failed("move", from))
    }

    pub fn is_stale_put(&self, key: &str) -> bool {
        key.rsplit('/').next().is_some_and(|name| name.starts_with(STAGED))
            && File::open(self.root.join(key)).is_ok_and(|file| file.try_lock().is_ok())
    }

    pub fn remove(&self, key: &str) -> Result<()> {
        self.absent_is_none(fs::remove_file(self.path(key)?)).map(drop).context(self.failed("remove", key))
    }

    pub fn prune(&self, folder: &str) {
        let _ = self.path(folder).map(fs::remove_dir);
    }

    pub fn remove_folder(&self, key: &str) -> Result<()> {
        self.absent_is_none(fs::remove_dir_all(self.path(key)?)).map(drop).context(self.failed("remove", key))
    }
}

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file is only as durable as the folders that lead to it.
fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    make_folder(parent(folder))?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != Io::AlreadyExists => Err(error),
        _ => File::open(parent(folder))?.sync_all(),
    }
}
